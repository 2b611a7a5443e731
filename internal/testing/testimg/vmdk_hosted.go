package testimg

import (
	"bytes"
	"cmp"
	"compress/zlib"
	"math"
)

// Hosted describes a hosted sparse extent.
type Hosted struct {
	Data, Below []byte
	// Descriptor, if any, is embedded. Without extents it is given this one.
	Descriptor   *Descriptor
	GrainSectors int    // 0 is 128
	TableEntries int    // 0 is 512
	Version      uint32 // 0 is 1, or 2 with ZeroedGrains
	ZeroedGrains bool   // an entry of 1 stands for a grain of zeros
	NoRedundant  bool   // there is one directory and one set of tables
	AbsentTables bool   // empty tables are left out
	Footer       bool   // only a footer, as a stream has, gives the directory's offset
	Shuffle      uint64 // seeds the order of the grains; 0 is ascending
}

// Build lays the extent out: header, descriptor, the redundant directory and
// its tables, the directory and its tables, grains.
func (h Hosted) Build() *File {
	f, grainBytes := h.begin()
	grains := differing(h.Data, h.Below, grainBytes, h.Shuffle)
	used := make([]bool, len(f.Tables))
	for _, g := range grains {
		used[g/h.TableEntries] = true
	}
	metadata := func() (Span, []Span) {
		directory, tables := f.reserve(4*len(used)), make([]Span, len(used))
		for i := range tables {
			if used[i] || !h.AbsentTables {
				tables[i] = f.reserve(4 * h.TableEntries)
				f.put32(directory, i, tables[i].sector())
			}
		}
		return directory, tables
	}
	flags, version := uint32(1), uint32(1)
	if !h.NoRedundant {
		flags |= 2
		f.RedundantDirectory, f.RedundantTables = metadata()
	}
	if h.ZeroedGrains {
		flags, version = flags|4, 2
	}
	f.Directory, f.Tables = metadata()
	f.align(grainBytes)
	overheadBytes := len(f.Bytes)
	copy(f.Bytes, h.header(f, version, flags, uint64(f.Directory.sector()), overheadBytes))
	for _, g := range grains {
		entry := uint32(1)
		if data := window(h.Data, g*grainBytes, grainBytes); !h.ZeroedGrains || !blank(data) {
			f.Grains[g] = f.add(data)
			entry = f.Grains[g].sector()
		}
		f.put32(f.Tables[g/h.TableEntries], g%h.TableEntries, entry)
		if !h.NoRedundant {
			f.put32(f.RedundantTables[g/h.TableEntries], g%h.TableEntries, entry)
		}
	}
	if h.Footer {
		f.Footer = f.addMarked(3, sectorBytes)
		copy(f.At(f.Footer), f.At(f.Header))
		copy(f.Bytes, h.header(f, version, flags, math.MaxUint64, overheadBytes))
		f.reserve(sectorBytes) // the end-of-stream marker
	}
	return f
}

// addMarked appends a marker of a kind, and size bytes after it.
func (f *File) addMarked(kind uint32, size int) Span {
	f.add(vhdxPack(sectorBytes, uint64(unitsIn(size, sectorBytes)), uint32(0), kind))
	return f.reserve(size)
}

// begin fills in the defaults and lays out the header and the descriptor.
func (h *Hosted) begin() (f *File, grainBytes int) {
	h.GrainSectors, h.TableEntries = cmp.Or(h.GrainSectors, 128), cmp.Or(h.TableEntries, 512)
	grainBytes = h.GrainSectors * sectorBytes
	f = &File{Grains: make([]Span, unitsIn(len(h.Data), grainBytes))}
	f.Tables = make([]Span, unitsIn(len(f.Grains), h.TableEntries))
	f.Header = f.reserve(sectorBytes)
	if h.Descriptor != nil {
		d := *h.Descriptor
		if d.Extents == nil {
			d.Extents = []ExtentLine{{Sectors: len(h.Data) / sectorBytes, Type: "SPARSE", File: "original.vmdk"}}
		}
		f.Descriptor = f.add(window([]byte(d.String()), 0, 20*sectorBytes))
	}
	return f, grainBytes
}

func (h Hosted) header(f *File, version, flags uint32, directorySector uint64, overheadBytes int) []byte {
	return vhdxPack(sectorBytes, "KDMV", cmp.Or(h.Version, version), flags, uint64(len(h.Data)/sectorBytes), uint64(h.GrainSectors),
		uint64(f.Descriptor.sector()), f.Descriptor.Length/sectorBytes, uint32(h.TableEntries),
		uint64(f.RedundantDirectory.sector()), directorySector, uint64(overheadBytes/sectorBytes), false, "\n \r\n", uint16(flags>>16&1))
}

// Stream describes a stream-optimized extent. The fields are as in [Hosted].
type Stream struct {
	Data, Below  []byte
	Descriptor   *Descriptor
	GrainSectors int
	TableEntries int
	// DirectoryFirst puts the directory and tables before the grains, with no
	// footer. Otherwise each table follows its grains, and the footer has the
	// directory's offset.
	DirectoryFirst bool
	// TablesLast is Xen Orchestra's layout. The grains follow the descriptor at once,
	// all tables and the directory come twice after them, their markers give no size,
	// and the footer's overhead counts them although they are at the end.
	TablesLast bool
}

// Build lays the stream out. The last grain inflates to what is left of the disk.
func (s Stream) Build() *File {
	const flags = 1 | 1<<16 | 1<<17
	h := Hosted{Data: s.Data, GrainSectors: s.GrainSectors, TableEntries: s.TableEntries}
	if s.Descriptor != nil {
		d := *s.Descriptor
		d.CreateType, h.Descriptor = cmp.Or(d.CreateType, "streamOptimized"), &d
	}
	f, grainBytes := h.begin()
	directorySector := uint64(math.MaxUint64)
	if s.DirectoryFirst {
		f.Directory = f.reserve(4 * len(f.Tables))
		directorySector = uint64(f.Directory.sector())
		for i := range f.Tables {
			f.Tables[i] = f.reserve(4 * h.TableEntries)
		}
	}
	if !s.TablesLast {
		f.align(grainBytes)
	}
	overheadBytes := len(f.Bytes)
	copy(f.Bytes, h.header(f, 3, flags, directorySector, overheadBytes))

	var packed bytes.Buffer
	deflater, _ := zlib.NewWriterLevel(&packed, zlib.BestSpeed) // the level is valid
	grains := differing(s.Data, s.Below, grainBytes, 0)
	for i, g := range grains {
		packed.Reset()
		deflater.Reset(&packed)
		_, _ = deflater.Write(s.Data[g*grainBytes : min((g+1)*grainBytes, len(s.Data))]) // a Buffer never fails
		_ = deflater.Close()
		f.Grains[g] = f.add(vhdxPack(0, uint64(g*h.GrainSectors), uint32(packed.Len()), packed.Bytes()))
		if table := g / h.TableEntries; !s.DirectoryFirst && !s.TablesLast && (i+1 == len(grains) || grains[i+1]/h.TableEntries != table) {
			f.Tables[table] = f.addMarked(1, 4*h.TableEntries)
		}
	}
	footerFlags := uint32(flags)
	if s.TablesLast {
		f.RedundantDirectory, f.RedundantTables = f.addAllTables(h.TableEntries)
		f.Directory, f.Tables = f.addAllTables(h.TableEntries)
		footerFlags, overheadBytes = flags|2, overheadBytes+sectorBytes+len(f.Tables)*4*h.TableEntries
	} else if !s.DirectoryFirst {
		f.Directory = f.addMarked(2, 4*len(f.Tables))
	}
	if !s.DirectoryFirst {
		f.Footer = f.addMarked(3, sectorBytes)
		copy(f.At(f.Footer), h.header(f, 3, footerFlags, uint64(f.Directory.sector()), overheadBytes))
	}
	f.reserve(sectorBytes) // the end-of-stream marker
	for i, table := range f.Tables {
		f.put32(f.Directory, i, table.sector())
	}
	for _, g := range grains {
		f.put32(f.Tables[g/h.TableEntries], g%h.TableEntries, f.Grains[g].sector())
	}
	for i, table := range f.RedundantTables {
		copy(f.At(table), f.At(f.Tables[i]))
		f.put32(f.RedundantDirectory, i, table.sector())
	}
	return f
}

// addAllTables appends room for every table, and then for their directory.
func (f *File) addAllTables(entries int) (directory Span, tables []Span) {
	f.addMarked(1, 0)
	for range f.Tables {
		tables = append(tables, f.reserve(4*entries))
	}
	f.addMarked(2, 0)
	return f.reserve(4 * len(tables)), tables
}
