package btrfs

import (
	"bytes"
	"io"
	"math"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The layout of a file extent item. An inline one has its data in place of the last four fields.
const (
	extentDecodedBytes  = 8
	extentCompression   = 16
	extentEncryption    = 17
	extentOtherEncoding = 18
	extentType          = 20
	extentInlineData    = 21
	extentAddress       = 21
	extentStoredBytes   = 29
	extentSkip          = 37
	extentLength        = 45
	extentItemBytes     = 53
)

type extentKind uint8

const (
	extentInline extentKind = iota
	extentRegular
	extentPreallocated
)

// extent says where a range of a file lies. Files share stored data, and use any
// part of it, by pointing to the whole and skipping into it.
type extent struct {
	start, end  uint64 // in the file, on sector boundaries
	kind        extentKind
	compression compression
	encrypted   bool

	inline                    []byte
	address                   uint64 // 0 for a hole
	storedBytes, decodedBytes uint64
	skip                      uint64 // in the decoded bytes
}

func (f *fileSystem) parseExtent(it item) (extent, error) {
	b := it.data
	if len(b) < extentInlineData {
		return extent{}, it.malformed("file extent")
	}
	e := extent{
		start: it.offset, kind: extentKind(b[extentType]), compression: compression(b[extentCompression]),
		encrypted: b[extentEncryption] != 0 || le.Uint16(b[extentOtherEncoding:]) != 0, decodedBytes: le.Uint64(b[extentDecodedBytes:]),
	}
	var length uint64
	switch {
	case e.kind == extentInline:
		if e.inline = b[extentInlineData:]; e.compression == uncompressed {
			e.decodedBytes = uint64(len(e.inline))
		}
		length = f.roundUp(e.decodedBytes)
	case e.kind <= extentPreallocated && len(b) >= extentItemBytes:
		e.address, e.storedBytes = le.Uint64(b[extentAddress:]), le.Uint64(b[extentStoredBytes:])
		e.skip, length = le.Uint64(b[extentSkip:]), le.Uint64(b[extentLength:])
	default:
		return extent{}, it.malformed("file extent")
	}
	e.end = e.start + length
	if e.end < e.start || !f.sectorAligned(e.start|length|e.address|e.storedBytes) || !e.keepsToItsData() {
		return extent{}, it.malformed("file extent")
	}
	return e, nil
}

func (e *extent) isHole() bool { return e.kind != extentInline && e.address == 0 }

func (e *extent) keepsToItsData() bool {
	if e.isHole() {
		return true
	}
	available := e.storedBytes
	if e.compression != uncompressed {
		if available = e.decodedBytes; max(e.storedBytes, e.decodedBytes) > maxCompressedExtentBytes {
			return false
		}
	}
	return e.kind == extentInline || max(e.address, available) <= maxAddress && e.skip <= available && e.end-e.start <= available-e.skip
}

// findExtent returns the extent that holds off. If there is none, it returns the
// gap up to the next one as a hole.
func (t tree) findExtent(inode, off uint64) (e extent, found bool, err error) {
	k := key{inode, typeExtentData, off}
	at, err := t.seek(k)
	if err != nil {
		return extent{}, false, err
	}
	gap := extent{start: off, end: maxOffset, kind: extentRegular}
	if next := at.nextKey(); next.sameSeries(k) {
		gap.end = next.offset
	}
	it, found := at.item(k)
	if !found {
		return gap, false, nil
	}
	if e, err = t.fs.parseExtent(it); err != nil {
		return extent{}, false, err
	}
	if e.end > gap.end {
		return extent{}, false, filesystem.Damaged("two extents of inode %d claim byte %d", inode, gap.end)
	}
	if e.end <= off {
		return gap, false, nil
	}
	return e, true, nil
}

// extentAt lays the log's extents over the committed ones.
func (n *inode) extentAt(off uint64) (extent, error) {
	nextLogged := uint64(maxOffset)
	if n.logged() {
		e, found, err := n.subvolume.replayed.log.findExtent(n.number, off)
		if found || err != nil {
			return e, err
		}
		nextLogged = e.end
	}
	e, _, err := n.subvolume.findExtent(n.number, off)
	e.end = min(e.end, nextLogged)
	return e, err
}

// Map implements [rangemap.Mapper].
func (n *inode) Map(off, _ int64) (rangemap.Run, error) {
	e, err := n.extentAt(uint64(off))
	if err != nil {
		return rangemap.Run{}, err
	}
	f := n.subvolume.fs
	length, skip := int64(min(e.end, math.MaxInt64))-off, int64(e.skip)+off-int64(e.start)
	switch {
	case e.isHole() || e.kind == extentPreallocated:
		return rangemap.Hole(length), nil
	case e.encrypted:
		return rangemap.Run{}, filesystem.Unsupported("the file is encrypted")
	case e.kind == extentInline:
		return f.mapInline(&e, skip, length)
	case f.super.flags&flagMetadump != 0:
		return rangemap.Run{}, filesystem.Unsupported("the volume was restored by btrfs-image, which keeps no file's data")
	case e.compression != uncompressed:
		return rangemap.At(f.compressedExtent(n.data(), &e), skip, length), nil
	}
	address := int64(e.address) + skip
	if n.item.noDataSum {
		if p, err := f.chunks.locate(uint64(address)); err == nil {
			return p.mapUnverified(n.data(), address, min(length, p.length)), nil
		}
	}
	return rangemap.At(n.data(), address, length), nil
}

// mapUnverified maps data that has no checksums, and lies at p.
func (p *placement) mapUnverified(data io.ReaderAt, address, length int64) rangemap.Run {
	// With nothing to verify and no other copy to turn to, the bytes can be spliced.
	if p.count == 1 {
		return rangemap.At(p.copies[0].From, p.copies[0].Offset, length)
	}
	run := rangemap.Examine(p.copies[0].From, p.copies[0].Offset, length)
	if !run.IsLost() {
		return rangemap.At(data, address, run.Length)
	}
	for i := 1; i < p.count && run.IsLost(); i++ {
		run = rangemap.Examine(p.copies[i].From, p.copies[i].Offset, run.Length)
	}
	return run
}

func (f *fileSystem) mapInline(e *extent, skip, length int64) (rangemap.Run, error) {
	if skip >= int64(e.decodedBytes) {
		return rangemap.Hole(length), nil
	}
	data := e.inline
	if e.compression != uncompressed {
		data = make([]byte, e.decodedBytes)
		if err := e.compression.decode(data, e.inline, f.super.sectorBytes); err != nil {
			return rangemap.Run{}, err
		}
	}
	return rangemap.At(bytes.NewReader(data), skip, min(length, int64(len(data))-skip)), nil
}
