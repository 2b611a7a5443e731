package testimg

import "cmp"

// COWD describes an ESXi sparse extent. A [Descriptor] names it as VMFSSPARSE,
// with the createType vmfsSparse.
type COWD struct {
	Data, Below  []byte
	GrainSectors int    // 0 is 1
	Shuffle      uint64 // seeds the order of the grains; 0 is ascending
}

// Build lays the extent out. Each table comes before the first of its grains.
func (c COWD) Build() *File {
	const tableEntries = 4096
	grainBytes := cmp.Or(c.GrainSectors, 1) * sectorBytes
	f := &File{Grains: make([]Span, unitsIn(len(c.Data), grainBytes))}
	f.Tables = make([]Span, unitsIn(len(f.Grains), tableEntries))
	f.Header = f.reserve(4 * sectorBytes)
	f.Directory = f.reserve(4 * len(f.Tables))
	for _, g := range differing(c.Data, c.Below, grainBytes, c.Shuffle) {
		table := &f.Tables[g/tableEntries]
		if table.Length == 0 {
			*table = f.reserve(4 * tableEntries)
			f.put32(f.Directory, g/tableEntries, table.sector())
		}
		f.Grains[g] = f.add(window(c.Data, g*grainBytes, grainBytes))
		f.put32(*table, g%tableEntries, f.Grains[g].sector())
	}
	copy(f.Bytes, vhdxPack(0, "COWD", []uint32{1, 3, uint32(len(c.Data) / sectorBytes), uint32(grainBytes / sectorBytes),
		f.Directory.sector(), uint32(len(f.Tables)), uint32(len(f.Bytes) / sectorBytes)}))
	return f
}
