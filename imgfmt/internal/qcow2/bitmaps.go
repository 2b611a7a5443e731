package qcow2

import (
	"encoding/binary"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Bitmaps record changes for incremental backups. They do not affect what the
// disk holds, but a check must know their clusters from leaked ones.

const (
	// bitmapsValid is the autoclear feature that a writer which knows no bitmaps clears.
	bitmapsValid = 1
	// These limits are QEMU's too.
	maxBitmapDirectoryBytes = 64 << 20
	maxBitmapTableEntries   = 1 << 27
)

// bitmapsFields is the header extension.
type bitmapsFields struct {
	NbBitmaps, _                   uint32
	DirectorySize, DirectoryOffset uint64
}

// bitmapFields starts an entry of the directory. Extra data and the name follow,
// padded to 8 bytes.
type bitmapFields struct {
	TableOffset           uint64
	TableSize, Flags      uint32
	Type, GranularityBits uint8
	NameSize              uint16
	ExtraDataSize         uint32
}

func (a *audit) countBitmaps() {
	if a.bitmaps == nil || a.AutoclearFeatures&bitmapsValid == 0 {
		return
	}
	damaged := layer.Errorf(a.file.Name(), "the directory of its bitmaps is damaged")
	var fields bitmapsFields
	if _, err := binary.Decode(a.bitmaps, be, &fields); err != nil || fields.DirectorySize > maxBitmapDirectoryBytes {
		a.report(damaged)
		return
	}
	start, size := layer.Offset(fields.DirectoryOffset), int64(fields.DirectorySize)
	if !a.claim(layer.Span{Start: start, End: start + size}) {
		return
	}
	directory := make([]byte, size)
	if err := layer.Read(a.file, directory, start); err != nil {
		a.report(err)
		return
	}
	for at, left := int64(0), fields.NbBitmaps; left > 0; left-- {
		var bitmap bitmapFields
		n, err := binary.Decode(directory[min(at, size):], be, &bitmap)
		if err != nil || bitmap.TableSize > maxBitmapTableEntries {
			a.report(damaged)
			return
		}
		at += layer.RoundUp(int64(n)+int64(bitmap.ExtraDataSize)+int64(bitmap.NameSize), 8)
		a.countBitmap(layer.Offset(bitmap.TableOffset), int64(bitmap.TableSize))
	}
}

func (a *audit) countBitmap(tableAt, entries int64) {
	if table := (layer.Span{Start: tableAt, End: tableAt + entries*entryBytes}); a.claim(table) {
		a.report(a.eachEntry(table, func(_ int64, entry uint64) {
			if off := int64(entry & offsetMask); off != 0 {
				a.use(a.clusterAt(off), 1)
			}
		}))
	}
}
