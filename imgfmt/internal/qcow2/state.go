package qcow2

import (
	"slices"
	"sync"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// l2SliceBytes is how much of an L2 table is read and cached at a time.
const l2SliceBytes = 4096

// state is the disk as one L1 table shows it: now, or at a snapshot. It is the layer.
type state struct {
	*image
	info  layer.Info
	table l1Table
	l1    *layer.Array
	// layout waits for the first read, as a mount opens every snapshot to list it.
	layout func() layout
}

// layout is what tells an entry that points to the wrong place.
type layout struct {
	// fixed is where no L2 table may lie, and metadata where no data may.
	fixed, metadata layer.Regions
	// contested holds, sorted, the L2 tables that several L1 entries point to.
	contested []int64
}

func (im *image) newState(table l1Table, info layer.Info) *state {
	s := &state{image: im, info: info, table: table, l1: layer.NewArray(im.cache, im.file, table.offset, table.entries, layer.BigEndian64)}
	s.layout = sync.OnceValue(s.findLayout)
	return s
}

func (s *state) Info() *layer.Info { return &s.info }

func (s *state) findLayout() (l layout) {
	fixed := []layer.Span{s.clusterAt(0), s.table.span(), s.snapshotTable}
	// Entries that cannot be read claim nothing.
	if refcounts, valid := s.refcountTable(); valid {
		fixed = append(fixed, refcounts)
		_ = s.eachEntry(refcounts, func(_ int64, entry uint64) {
			if off, valid := s.clusterOffset(entry, 0); valid {
				fixed = append(fixed, s.clusterAt(off))
			}
		})
	}
	l.fixed = layer.NewRegions(fixed...)
	var l2Tables []int64
	_ = s.eachEntry(s.table.span(), func(_ int64, entry uint64) {
		if off, valid := s.clusterOffset(entry, copiedFlag); valid && off != 0 && off < s.file.Size() {
			l2Tables = append(l2Tables, off)
		}
	})
	slices.Sort(l2Tables)
	spans := slices.Clone(l.fixed)
	for i, off := range l2Tables {
		if i > 0 && off == l2Tables[i-1] {
			l.contested = append(l.contested, off)
		} else {
			spans = append(spans, s.clusterAt(off))
		}
	}
	l.metadata = layer.NewRegions(spans...)
	return l
}

// Map implements [layer.Layer].
func (s *state) Map(off, length int64) layer.Run {
	reach := s.l2Reach()
	index, skip := off/reach, off%reach
	// The disk may have grown since a snapshot that does not record its size.
	if index >= s.table.entries {
		return layer.Run{Length: length}
	}
	entry, alike, err := s.l1.Run(index, min(layer.CeilDiv(skip+length, reach), s.table.entries-index))
	length = min(length, alike*reach-skip)
	if err != nil {
		return layer.Unreadable(length, err)
	}
	l2Table, valid := s.clusterOffset(entry, copiedFlag)
	if valid && l2Table == 0 {
		return layer.Run{Length: length}
	}
	l := s.layout()
	if _, contested := slices.BinarySearch(l.contested, l2Table); !valid || contested || l.fixed.Overlaps(l2Table, s.clusterBytes()) {
		return layer.Unreadable(length, s.badL1(s.table))
	}
	run := s.mapL2(l2Table, off, min(length, reach-skip))
	if run.Kind == layer.Stored && run.File == s.file {
		if run.Length = l.metadata.Clear(run.Offset, run.Length); run.Length == 0 {
			return layer.Unreadable(min(length, s.clusterBytes()-off%s.clusterBytes()), s.badL2(l2Table))
		}
	}
	return run
}

// The errors name a table and not an entry, so that one full of noise is one fault.

func (im *image) badL1(t l1Table) error {
	return layer.Damaged(im.file, t.offset, "the L1 table has an entry that is invalid, or points to another table's place")
}

func (im *image) badL2(table int64) error {
	return layer.Damaged(im.file, table, "an L2 table has an entry that is invalid, or points into metadata")
}

// mapL2 maps a range that lies within the reach of the L2 table at an offset.
func (im *image) mapL2(table, off, length int64) layer.Run {
	width := im.l2EntryBytes()
	entryAt := table + (off>>im.ClusterBits*width)&(im.clusterBytes()-1)
	if entryAt+width > im.file.Size() {
		return layer.Unreadable(length, layer.CutOff(im.file))
	}
	sliceBytes := min(l2SliceBytes, im.clusterBytes())
	sliceAt := entryAt &^ (sliceBytes - 1)
	view, err := im.l2Slices.View(sliceAt, int(min(sliceBytes, im.file.Size()-sliceAt)), func(b []byte) error { return layer.Read(im.file, b, sliceAt) })
	if err != nil {
		return layer.Unreadable(min(length, im.clusterBytes()-off%im.clusterBytes()), err)
	}
	defer view.Release()

	entries := view.B[entryAt-sliceAt:]
	first := im.decodeL2(entries)
	s := im.stretchAt(first, off)
	for s.kind != layer.Compressed && s.length < length && im.aligned(off+s.length) && int64(len(entries)) >= 2*width {
		entries = entries[width:]
		next := im.stretchAt(im.decodeL2(entries), off+s.length)
		if next.kind != s.kind || s.kind == layer.Stored && next.host != s.host+s.length {
			break
		}
		s.length += next.length
	}
	length = min(length, s.length)

	switch {
	case s.kind == layer.Bad:
		return layer.Unreadable(length, im.badL2(table))
	case s.kind == layer.Compressed:
		return im.compressedRun(first.descriptor, off, length)
	case s.kind != layer.Stored:
		return layer.Run{Kind: s.kind, Length: length}
	case im.data == nil:
		return layer.Unreadable(length, im.dataLost)
	}
	return layer.StoredRun(im.data, s.host, length)
}

func (im *image) compressedRun(descriptor uint64, off, length int64) layer.Run {
	packed := im.packedSpan(descriptor)
	if packed.Start >= im.file.Size() {
		return layer.Unreadable(length, layer.CutOff(im.file))
	}
	return layer.Run{Kind: layer.Compressed, Length: length, File: im.file, Offset: packed.Start, Grain: layer.Grain{
		Source: im, Key: blockcache.Key{Owner: im.grainOwner, Index: int64(descriptor &^ copiedFlag)},
		Size: int32(im.clusterBytes()), Skip: int32(off % im.clusterBytes()), Packed: int32(packed.End - packed.Start),
	}}
}
