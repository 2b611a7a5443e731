package testimg

import "encoding/binary"

// SESparse describes a space-efficient sparse extent. A [Descriptor] names it as
// SESPARSE, with the createType seSparse.
type SESparse struct {
	Data, Below []byte
	Shuffle     uint64 // seeds the order of the grains and tables; 0 is ascending
	Replay      bool   // the journal is marked as needing a replay
}

// Build lays the extent out. Grains of zeros are by turns unmapped and zero.
func (s SESparse) Build() *File {
	const grainBytes, tableEntries, tableBytes = 4096, 4096, 8 * 4096
	f := &File{Grains: make([]Span, unitsIn(len(s.Data), grainBytes))}
	f.Tables = make([]Span, unitsIn(len(f.Grains), tableEntries))
	f.Header = f.reserve(sectorBytes)
	volatile, journalHeader, journal := f.reserve(sectorBytes), f.reserve(2*sectorBytes), f.reserve(grainBytes)
	f.Directory = f.reserve(unitsIn(8*len(f.Tables), sectorBytes) * sectorBytes)
	tables, freeBitmap, backMap := f.reserve(len(f.Tables)*tableBytes), f.reserve(grainBytes), f.reserve(grainBytes)
	f.align(grainBytes)
	grains := Span{int64(len(f.Bytes)), int64(len(f.Grains) * grainBytes)}

	var nextTable, nextGrain uint64
	for _, g := range differing(s.Data, s.Below, grainBytes, s.Shuffle) {
		table := &f.Tables[g/tableEntries]
		if table.Length == 0 {
			*table = Span{tables.Offset + int64(nextTable)*tableBytes, tableBytes}
			binary.LittleEndian.PutUint64(f.At(f.Directory)[g/tableEntries*8:], 1<<60|nextTable)
			nextTable++
		}
		entry := uint64(1+g%2) << 60
		if data := window(s.Data, g*grainBytes, grainBytes); !blank(data) {
			f.Grains[g], entry = f.add(data), 3<<60|nextGrain&0xfff<<48|nextGrain>>12
			nextGrain++
		}
		binary.LittleEndian.PutUint64(f.At(*table)[g%tableEntries*8:], entry)
	}
	fields := []int64{0xcafebabe, 0x200000001, int64(len(s.Data) / sectorBytes), grainBytes / sectorBytes, tableBytes / sectorBytes, 0, 0, 0, 0, 0}
	for _, area := range []Span{volatile, journalHeader, journal, f.Directory, tables, freeBitmap, backMap, grains} {
		fields = append(fields, area.Offset/sectorBytes, area.Length/sectorBytes)
	}
	copy(f.Bytes, vhdxPack(0, fields))
	copy(f.At(volatile), vhdxPack(0, uint64(0xcafecafe), nextTable, uint64(1), s.Replay))
	return f
}
