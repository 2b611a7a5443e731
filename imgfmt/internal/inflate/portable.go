package inflate

import "hash/adler32"

func (d *decoder) bulk(c *codes) { d.bulkGo(c) }

func checksum(b []byte) uint32 { return adler32.Checksum(b) }
