package vhdx

import (
	"sync"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

const (
	batEntryBytes = 8

	bitmapBlockBytes = mib
	sectorsPerChunk  = 8 * bitmapBlockBytes

	bitmapPageBytes = 4 * kib
	bitsPerPage     = 8 * bitmapPageBytes
)

// batEntry is a state in bits 0 to 2, and a file offset in MiB from bit 20.
type batEntry uint64

// The states of a block. A sector bitmap block is not present or fully present.
const (
	notPresent       = 0
	undefined        = 1
	zero             = 2
	unmapped         = 3
	unmappedDraft    = 5 // the number that version 0.95 of the format gave to unmapped
	fullyPresent     = 6
	partiallyPresent = 7
)

// state includes the reserved bits, so that garbage matches no state.
func (e batEntry) state() uint64 { return uint64(e) % mib }
func (e batEntry) offset() int64 { return layer.Offset(uint64(e) - e.state()) }

// empty reports whether the entry is valid and gives its block no content. The
// offset of such an entry may be stale.
func (e batEntry) empty() bool {
	switch e.state() {
	case notPresent, undefined, zero, unmapped, unmappedDraft:
		return true
	}
	return false
}

// geometry says how a disk's blocks are numbered in its BAT.
type geometry struct {
	blocks     int64
	chunkRatio int64 // payload blocks in a chunk
}

func geometryOf(p parameters) geometry {
	return geometry{layer.CeilDiv(p.diskBytes, p.blockBytes), sectorsPerChunk * p.sectorBytes / p.blockBytes}
}

func (g geometry) payloadIndex(block int64) int64 { return block + block/g.chunkRatio }
func (g geometry) bitmapIndex(chunk int64) int64  { return (chunk+1)*(g.chunkRatio+1) - 1 }
func (g geometry) chunks() int64                  { return layer.CeilDiv(g.blocks, g.chunkRatio) }

// batEntries returns how many entries the BAT needs.
func (g geometry) batEntries(differencing bool) int64 {
	if differencing {
		return g.bitmapIndex(g.chunks()-1) + 1
	}
	return g.payloadIndex(g.blocks-1) + 1
}

// disk is the layer.
type disk struct {
	*structure
	geometry
	info layer.Info

	// reserved is where no payload may lie: the regions and the bitmap blocks.
	reserved layer.Regions

	mu      sync.RWMutex // guards the changed pages of bat and bitmaps
	bat     *layer.Array
	bitmaps layer.Pages // numbered by their place in the file

	// changed says that the file has been given a new DataWriteGuid.
	changed bool
	free    *freeSpace // nil until the first allocation
}

func newDisk(s *structure, cache *blockcache.Cache) (*disk, error) {
	d := &disk{
		structure: s,
		info:      s.describe(),
		geometry:  geometryOf(s.params),
		bitmaps:   layer.NewPages(cache, s.file),
	}
	bat, entries := s.regions.bat, d.batEntries(s.parent != nil)
	room := (bat.End - bat.Start) / batEntryBytes
	if room < entries {
		if err := s.salvageable(layer.ErrorAt(s.file, regionTableOffset, "the BAT has room for %d entries, but the disk needs %d", room, entries)); err != nil {
			return nil, err
		}
	}
	d.bat = layer.NewArray(cache, s.file, bat.Start, room, layer.LittleEndian64)

	reserved := append([]layer.Span(nil), s.regions.all...)
	for chunk := range d.bitmapChunks() {
		at, present, err := d.bitmapBlock(chunk)
		if layer.FromHost(err) {
			return nil, err
		}
		if present {
			reserved = append(reserved, layer.Span{Start: at, End: at + bitmapBlockBytes})
		}
	}
	d.reserved = layer.NewRegions(reserved...)
	return d, nil
}

func (d *disk) Info() *layer.Info { return &d.info }

// bitmapChunks returns how many chunks may have a sector bitmap.
func (d *disk) bitmapChunks() int64 {
	if d.parent == nil {
		return 0
	}
	return d.chunks()
}

// usedBytes returns how much of a block is part of the disk.
func (d *disk) usedBytes(block int64) int64 {
	return min(d.params.blockBytes, d.params.diskBytes-block*d.params.blockBytes)
}

// lookUp returns a block's entry, and the end of the blocks from there, up to
// last, that are known to have the same entry or error.
func (d *disk) lookUp(block, last int64) (e batEntry, end int64, err error) {
	index := d.payloadIndex(block)
	value, count, err := d.bat.Run(index, d.payloadIndex(last)-index+1)
	index += count
	return batEntry(value), index - index/(d.chunkRatio+1), err
}

// Map implements [layer.Layer].
func (d *disk) Map(off, length int64) layer.Run {
	d.mu.RLock()
	defer d.mu.RUnlock()
	blockBytes := d.params.blockBytes
	block := off / blockBytes
	e, end, err := d.lookUp(block, (off+length-1)/blockBytes)
	length = min(length, end*blockBytes-off)
	if err != nil {
		return layer.Unreadable(length, err)
	}
	if e.state() == notPresent {
		return layer.Run{Kind: layer.Absent, Length: length}
	}
	if e.empty() {
		// Only a block that is not present shows the parent. Zeros are the one
		// reading that MS-VHDX allows for all the other empty states.
		return layer.Run{Kind: layer.Zero, Undefined: e.state() != zero, Length: length}
	}
	within := off % blockBytes
	length = min(length, blockBytes-within)
	if err := d.vetPayload(block, e); err != nil {
		return layer.Unreadable(length, err)
	}
	if e.state() == partiallyPresent {
		var present bool
		if present, length, err = d.sectorRun(off, length); err != nil {
			return layer.Unreadable(length, err)
		}
		if !present {
			return layer.Run{Kind: layer.Absent, Length: length}
		}
	}
	return d.file.run(e.offset()+within, length)
}

// vetPayload judges the entry of a block that is not empty.
func (d *disk) vetPayload(block int64, e batEntry) error {
	at := d.bat.Offset(d.payloadIndex(block))
	switch {
	case e.state() == partiallyPresent && d.parent == nil:
		return layer.Damaged(d.file, at, "block %d is partially present, but the disk has no parent", block)
	case e.state() != fullyPresent && e.state() != partiallyPresent:
		return layer.Damaged(d.file, at, "block %d has the invalid BAT entry %#x", block, uint64(e))
	case d.reserved.Overlaps(e.offset(), d.usedBytes(block)):
		return layer.Damaged(d.file, at, "block %d points into metadata, at byte %d", block, e.offset())
	}
	return nil
}

// bitmapBlock returns where a chunk's sector bitmap is, if it has one.
func (d *disk) bitmapBlock(chunk int64) (off int64, present bool, err error) {
	index := d.bitmapIndex(chunk)
	value, err := d.bat.At(index)
	switch e := batEntry(value); {
	case err != nil || e.state() == notPresent:
		return 0, false, err
	case e.state() != fullyPresent:
		return 0, false, layer.Damaged(d.file, d.bat.Offset(index), "sector bitmap %d has the invalid BAT entry %#x", chunk, value)
	case d.regions.all.Overlaps(e.offset(), bitmapBlockBytes):
		return 0, false, layer.Damaged(d.file, d.bat.Offset(index), "sector bitmap %d points into metadata, at byte %d", chunk, e.offset())
	default:
		return e.offset(), true, nil
	}
}

// neededBitmap is bitmapBlock for a chunk that has a partially present block.
func (d *disk) neededBitmap(chunk int64) (int64, error) {
	off, present, err := d.bitmapBlock(chunk)
	if err == nil && !present {
		err = layer.Damaged(d.file, d.bat.Offset(d.bitmapIndex(chunk)), "sector bitmap %d is missing, although partially present blocks need it", chunk)
	}
	return off, err
}

// bitOf returns where the page with a sector's bit is, given where its chunk's
// bitmap is, and the bit's number in that page.
func bitOf(bitmap, sector int64) (home, bit int64) {
	return bitmap + sector%sectorsPerChunk/bitsPerPage*bitmapPageBytes, sector % bitsPerPage
}

// sectorRun reports whether the file holds the sector at off, and for how many
// bytes, at most length, the answer or the error is the same.
func (d *disk) sectorRun(off, length int64) (present bool, n int64, err error) {
	sectorBytes := d.params.sectorBytes
	sector := off / sectorBytes
	bitmap, err := d.neededBitmap(sector / sectorsPerChunk)
	if err != nil {
		return false, length, err
	}
	home, bit := bitOf(bitmap, sector)
	sectors := min(layer.CeilDiv(off+length, sectorBytes)-sector, bitsPerPage-bit)
	page, err := d.bitmaps.View(home/bitmapPageBytes, bitmapPageBytes, func(b []byte) error { return layer.Read(d.file, b, home) })
	if err == nil {
		present, sectors = layer.LowBitFirst.Run(page.B, bit, sectors)
		page.Release()
	}
	return present, min(length, (sector+sectors)*sectorBytes-off), err
}
