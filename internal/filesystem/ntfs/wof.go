package ntfs

import (
	"io"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/filesystem/ntfs/lzx"
	"github.com/diskfuse/diskfuse/internal/filesystem/ntfs/xpress"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The reparse data of the Windows Overlay Filter.
const (
	wofVersion         = 0x00
	wofProvider        = 0x04
	wofProviderVersion = 0x08
	wofAlgorithm       = 0x0c
	wofBytes           = 0x10

	providerWIM  = 1
	providerFile = 2

	// wofUnitBytes is how much is decompressed at once, so that small chunks do
	// not each cost two reads and an entry of the cache.
	wofUnitBytes = 64 << 10
	minWOFChunk  = 4 << 10
)

var wofStreamName = mustName("WofCompressedData")

type wofFormat struct {
	chunkBytes int64
	decompress func(out, in []byte) error
}

// wofFormats is indexed by the number of the algorithm.
var wofFormats = [...]wofFormat{
	{minWOFChunk, xpress.Decompress}, {lzx.ChunkBytes, lzx.Decompress},
	{8 << 10, xpress.Decompress}, {16 << 10, xpress.Decompress},
}

// wof maps a file that compact.exe or Windows's setup has compressed. Its unnamed
// stream is a hole of the right size, and the stream WofCompressedData has:
//
//	| where each chunk but the first starts, counted from the first | chunks |
//
// A chunk that did not shrink is stored as it is.
type wof struct {
	wofFormat
	file               *file
	stored             *rangemap.View
	size               int64
	chunks, entryBytes int64
}

func (n *inode) wofContent() (rangemap.Mapper, error) {
	data := n.reparse.data
	if len(data) < wofBytes {
		return nil, n.damaged("its WOF reparse point is cut short")
	}
	provider, algorithm := le.Uint32(data[wofProvider:]), le.Uint32(data[wofAlgorithm:])
	switch {
	case provider == providerWIM:
		return nil, filesystem.Unsupported("the file's data is in a WIM archive (WIMBoot)")
	case provider != providerFile || le.Uint32(data[wofVersion:]) != 1 || le.Uint32(data[wofProviderVersion:]) != 1:
		return nil, filesystem.Unsupported("the file's data is kept by an unknown version or provider of WOF")
	case algorithm >= uint32(len(wofFormats)):
		return nil, filesystem.Unsupported("the file is compressed by the unknown WOF algorithm %d", algorithm)
	}
	head, err := n.find(kindData, wofStreamName)
	if err != nil {
		return nil, err
	}
	if head == nil {
		return nil, n.damaged("its stream %v is missing", wofStreamName)
	}
	stored, err := n.content(head)
	if err != nil {
		return nil, err
	}
	w := &wof{
		wofFormat: wofFormats[algorithm], file: &n.file, stored: rangemap.NewView(stored, head.size()),
		size: n.stat.Size, entryBytes: 4,
	}
	w.chunks = (w.size + w.chunkBytes - 1) / w.chunkBytes
	if w.size >= 1<<32 {
		w.entryBytes = 8
	}
	if w.tableBytes() >= head.size() || w.size/wofUnitBytes >= 1<<partBits {
		return nil, n.damaged("%d bytes of WOF data cannot hold a file of %d", head.size(), w.size)
	}
	// The file has no holes. As a plain reader it says so at once, and not unit by unit.
	content := wofFile{rangemap.Slice(struct{ io.ReaderAt }{rangemap.NewView(w, w.size)}, 0, w.size), w.stored}
	if packed, ok := stored.(filesystem.Packed); ok {
		content.stored = packed.Stored()
	}
	return content, nil
}

// wofFile is [filesystem.Packed] content.
type wofFile struct {
	rangemap.Mapper
	stored *rangemap.View
}

func (f wofFile) Stored() *rangemap.View { return f.stored }

func (w *wof) tableBytes() int64 { return (w.chunks - 1) * w.entryBytes }

// Map implements [rangemap.Mapper].
func (w *wof) Map(off, _ int64) (rangemap.Run, error) {
	start := off &^ (wofUnitBytes - 1)
	size := min(wofUnitBytes, w.size-start)
	unit := w.file.volume.wofUnits.Unit(partKey(w.file.number, start/wofUnitBytes), int(size), func(out []byte) error {
		return zerosIfLost(out, w.decode(out, start))
	})
	return rangemap.At(unit, off-start, start+size-off), nil
}

// decode fills out with the chunks from byte start of the file on.
func (w *wof) decode(out []byte, start int64) error {
	var room [wofUnitBytes/minWOFChunk + 1]int64
	count := (int64(len(out)) + w.chunkBytes - 1) / w.chunkBytes
	bounds := room[:count+1]
	if err := w.readBounds(bounds, start/w.chunkBytes); err != nil {
		return err
	}
	return withStored(w.stored, w.tableBytes()+bounds[0], int(bounds[count]-bounds[0]), func(stored []byte) error {
		for i := range count {
			in := stored[bounds[i]-bounds[0] : bounds[i+1]-bounds[0]]
			chunk := out[i*w.chunkBytes : min((i+1)*w.chunkBytes, int64(len(out)))]
			if len(in) == len(chunk) {
				copy(chunk, in)
			} else if err := w.decompress(chunk, in); err != nil {
				return w.file.damaged("at byte %d, %v", start+i*w.chunkBytes, err)
			}
		}
		return nil
	})
}

// readBounds fills bounds with where the chunks from first on start. The table has
// neither the start of chunk 0 nor the end of the last.
func (w *wof) readBounds(bounds []int64, first int64) error {
	from, to := max(first, 1), min(first+int64(len(bounds)), w.chunks)
	total := w.stored.Size() - w.tableBytes()
	bounds[0], bounds[len(bounds)-1] = 0, total
	err := withStored(w.stored, (from-1)*w.entryBytes, int((to-from)*w.entryBytes), func(table []byte) error {
		for chunk := from; chunk < to; chunk, table = chunk+1, table[w.entryBytes:] {
			var entry [8]byte
			copy(entry[:], table[:w.entryBytes])
			bounds[chunk-first] = int64(le.Uint64(entry[:]))
		}
		return nil
	})
	if err != nil {
		return err
	}
	for i, end := range bounds[1:] {
		if start := bounds[i]; start < 0 || end <= start || end > total || end-start > w.chunkBytes {
			return w.file.damaged("its WOF table misplaces chunk %d", first+int64(i))
		}
	}
	return nil
}
