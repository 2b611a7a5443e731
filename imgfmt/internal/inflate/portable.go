//go:build !amd64 || purego

package inflate

// useAssembly has nothing to switch on here. Tests read it to learn which paths there are.
var useAssembly = false

type asmTables struct{}

func (*asmTables) prepare([]entry) {}

func (d *decoder) bulk(c *codes) { d.bulkGo(c) }

func sums(b []byte) (plain, weighted uint32) { return sumsGo(b) }
