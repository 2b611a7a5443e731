// Package vmdk maps one link of a VMware virtual disk. [Open] takes the file
// that holds the link's descriptor, and opens the extents that it lists.
//
// A link is extents laid end to end:
//
//	descriptor    CID=…  parentCID=…  parentFileNameHint="…"
//	              RW 4192256 SPARSE "disk-s001.vmdk"
//	              RW 1048576 FLAT "disk-f002.vmdk" 0
//	              ddb.adapterType = "ide"
//
// A flat extent is a range of a file. The sparse kinds have a grain directory
// that points to grain tables that point to grains:
//
//	hosted    | header | descriptor | redundant directory, tables | directory, tables | grain | grain |
//	stream    | header | descriptor | marker+grain … marker, table | marker, directory | marker, footer | end |
//	COWD      | header | directory | table | grain | grain | table | grain |
//	SESparse  | header | volatile header | journal | directory | tables | bitmap | back map | grains |
//
// The first three share a grainMap. Where it has two copies of a table, a referee
// settles their differences; where it has one, a markerAudit holds that against
// the stream's markers.
//
// Offsets on disk are in sectors, and all numbers are little-endian.
package vmdk

import "encoding/binary"

var le = binary.LittleEndian
