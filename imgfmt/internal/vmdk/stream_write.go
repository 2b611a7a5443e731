package vmdk

import (
	"bytes"
	"io"
	"os"
	"sync"

	"github.com/klauspost/compress/zlib"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/host/writeback"
)

// deflateLevel is the fastest that stays within 5% of the size that zlib's default gives.
const deflateLevel = 7

var deflaters = sync.Pool{New: func() any {
	w, _ := zlib.NewWriterLevel(nil, deflateLevel) // the level is valid
	return w
}}

// writeStream writes an extent that can be read in one pass, as VMware's importers
// do. Every part after the descriptor starts a sector with its marker:
//
//	header, descriptor | grains, their table | ... | directory | footer | end
//
// Grains are in the disk's order. Those of zeros are left out, as are empty tables.
func writeStream(f *os.File, image layer.NewImage, descriptor string) error {
	h, at := newHostedHeader(image.Size, descriptor)
	at = layer.RoundUp(at, newGrainBytes)
	h.Version, h.Flags, h.CompressAlgorithm = 3, flagNewlineTest|flagCompressed|flagMarkers, compressionDeflate
	h.GDOffset, h.OverHead = directoryAtEnd, uint64(at/sector)
	w := streamWriter{
		out: writeback.To(f), at: at,
		directory: make([]byte, layer.RoundUp(h.geometry().tables()*entryBytes, sector)),
	}
	if _, err := f.WriteAt(append(h.encode(), descriptor...), 0); err != nil {
		return err
	}
	pack := func(out []byte, off int64, data []byte) []byte { return packGrains(out, off, data, image.Size) }
	err := image.Content.Pack(newGrainBytes, pack, func(_ int64, grains []byte) error {
		// A grain is more than the last tables and the markers need.
		if w.at+int64(len(grains)+len(w.directory))+newGrainBytes > layer.MaxFileBytes {
			return layer.Errorf(image.Path, "a %s file holds at most 2 TiB of compressed data", StreamOptimized).Advise("use --type " + SplitSparse)
		}
		return w.addGrains(grains)
	})
	if err == nil {
		err = w.endTable()
	}
	if err != nil {
		return err
	}
	h.GDOffset = uint64(w.at/sector + 1)
	return w.write(bytes.Join([][]byte{marked(markerDirectory, w.directory), marked(markerFooter, h.encode()), marked(markerEnd, nil)}, nil))
}

// packGrains appends the grains of data that are not all zeros, each with its
// marker. The disk's last grain holds only as many sectors as the disk has there.
func packGrains(out []byte, off int64, data []byte, diskBytes int64) []byte {
	deflater := deflaters.Get().(*zlib.Writer)
	defer deflaters.Put(deflater)
	var padding [layer.LargeSectorSize]byte
	packed := bytes.NewBuffer(out)
	for at := 0; at < len(data); at += newGrainBytes {
		grain := data[at:min(at+newGrainBytes, len(data))]
		if blockcache.AllZero(grain) {
			continue
		}
		start := packed.Len()
		packed.Write(padding[:grainMarkerBytes])
		// Writing to a buffer never fails.
		deflater.Reset(packed)
		_, _ = deflater.Write(grain)
		_, _ = deflater.Write(padding[:min(newGrainBytes, diskBytes-off-int64(at))-int64(len(grain))])
		_ = deflater.Close()
		marker := packed.Bytes()[start:]
		le.PutUint64(marker, uint64(off+int64(at))/sector)
		le.PutUint32(marker[8:], uint32(len(marker)-grainMarkerBytes))
		packed.Write(padding[:-len(marker)&(sector-1)])
	}
	return packed.Bytes()
}

// marked returns metadata, of whole sectors, with the marker that announces it.
func marked(kind uint32, metadata []byte) []byte {
	b := make([]byte, sector, sector+len(metadata))
	le.PutUint64(b, uint64(len(metadata)/sector))
	le.PutUint32(b[grainMarkerBytes:], kind)
	return append(b, metadata...)
}

// streamWriter appends grains, and each table once its last grain is there.
type streamWriter struct {
	out       io.WriterAt
	at        int64
	directory []byte
	table     newTable
}

func (w *streamWriter) write(p []byte) error {
	n, err := w.out.WriteAt(p, w.at)
	w.at += int64(n)
	return err
}

// addGrains takes what packGrains made.
func (w *streamWriter) addGrains(grains []byte) error {
	for at := int64(0); at < int64(len(grains)); {
		m := parseMarker(grains[at:])
		grain := bytesOf(m.value) / newGrainBytes
		if !w.table.takes(grain) {
			if err := w.write(grains[:at]); err != nil {
				return err
			}
			if err := w.endTable(); err != nil {
				return err
			}
			grains, at = grains[at:], 0
		}
		w.table.set(grain, w.at+at)
		at = m.next(at)
	}
	return w.write(grains)
}

func (w *streamWriter) endTable() error {
	number, entries := w.table.take()
	if entries == nil {
		return nil
	}
	le.PutUint32(w.directory[number*entryBytes:], uint32(w.at/sector+1))
	return w.write(marked(markerTable, entries))
}
