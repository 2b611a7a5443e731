package vmdk

import (
	"bytes"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/inflate"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

const (
	grainMarkerBytes = 12

	markerEnd       = 0
	markerTable     = 1
	markerDirectory = 2
	markerFooter    = 3

	// footerSearchBytes is how much padding may follow the end of a stream.
	footerSearchBytes = 1 << 20
)

// marker is the start of any marker. A grain's has a size; the others a type.
type marker struct {
	value uint64 // a grain's sector in the extent, or the sectors of metadata that follow
	size  uint32
	kind  uint32
}

func parseMarker(b []byte) marker { return marker{le.Uint64(b), le.Uint32(b[8:]), le.Uint32(b[12:])} }

// readMarker takes what cannot be read for the end of the stream.
func readMarker(f hostfs.File, off int64) marker {
	var b [16]byte
	if layer.Read(f, b[:], off) != nil {
		return marker{}
	}
	return parseMarker(b[:])
}

// next returns the offset of the marker that follows a grain's marker at off.
func (m marker) next(off int64) int64 {
	return off + layer.RoundUp(grainMarkerBytes+int64(m.size), sector)
}

// readFooter returns the footer and its offset, or nil where the header h needs none.
func readFooter(f hostfs.File, h *hostedHeader) (*hostedHeader, int64, error) {
	needed := h.GDOffset == directoryAtEnd || h.GDOffset == 0
	end := f.Size() &^ (sector - 1)
	for _, span := range []int64{3 * sector, footerSearchBytes} {
		tail := make([]byte, min(span, end))
		if err := layer.Read(f, tail, end-int64(len(tail))); err != nil {
			return nil, 0, err
		}
		for i := len(tail) - sector; i >= sector; i -= sector {
			m := parseMarker(tail[i-sector:])
			if m.size != 0 || m.kind != markerFooter || !bytes.HasPrefix(tail[i:], []byte(hostedMagic)) {
				continue
			}
			at := end - int64(len(tail)-i)
			// A stored grain can hold the footer of an image inside the guest.
			if !blockcache.AllZero(tail[i+sector:]) {
				break
			}
			footer, err := readHostedHeader(f, at)
			if err == nil && footer.repeats(h) {
				return footer, at, nil
			}
		}
		if !needed {
			return nil, 0, nil
		}
	}
	return nil, 0, layer.ErrorAt(f, f.Size(), "the stream has no footer, so it is truncated or damaged").
		Advise("download it again, or pass --salvage to rebuild it from its markers")
}

// repeats reports whether a footer reads the tables as the header would. If
// they differ, one is damaged, and nothing says which.
func (h *hostedHeader) repeats(header *hostedHeader) bool {
	return (h.Flags^header.Flags)&(flagCompressed|flagMarkers) == 0 && h.GrainSize == header.GrainSize && h.NumGTEsPerGT == header.NumGTEsPerGT
}

// markedDirectory returns the sector of the directory that, with its marker,
// comes just before the footer at footerAt, or 0 if none does.
func markedDirectory(f hostfs.File, footer *hostedHeader, footerAt int64) uint64 {
	g := footer.geometry()
	if g.validate(f, maxCompressedGrainBytes) != nil {
		return 0
	}
	size := layer.RoundUp(g.tables()*entryBytes, sector)
	at := footerAt - sector - size
	if readMarker(f, at-sector) != (marker{value: uint64(size / sector), kind: markerDirectory}) {
		return 0
	}
	return uint64(at / sector)
}

// stream inflates the grains of a compressed extent.
type stream struct {
	geometry
	file    hostfs.File
	markers bool
	owner   uint64
}

// maxPacked is more than deflate needs for a grain, however badly it compresses.
func (s *stream) maxPacked() int64 { return 2*s.grainBytes + 2*sector }

// grainOf returns the number of the grain that m marks, or -1 if it marks none.
func (s *stream) grainOf(m marker) int64 {
	// In a grain's marker, the place of the type holds the start of the zlib stream.
	method, flags := m.kind&0xff, m.kind>>8&0xff
	start := bytesOf(m.value)
	if m.size == 0 || int64(m.size) >= s.maxPacked() || start >= s.capacity || start%s.grainBytes != 0 || method&0x0f != 8 || (method<<8|flags)%31 != 0 {
		return -1
	}
	return start / s.grainBytes
}

// run returns the run from off in the extent, whose grain is at in the file.
func (s *stream) run(off, length, at, packed int64) layer.Run {
	if packed <= 0 || packed > s.maxPacked() {
		packed = 0
	}
	index := off / s.grainBytes
	return layer.Run{Kind: layer.Compressed, Length: length, File: s.file, Offset: at, Grain: layer.Grain{
		Source: s, Key: blockcache.Key{Owner: s.owner, Index: index},
		Size: int32(s.grainBytes), Skip: int32(off - index*s.grainBytes), Packed: int32(packed),
	}}
}

func (s *stream) Inflate(dst []byte, g layer.Grain, at int64) error {
	buffer := blockcache.NewBuffer(int(s.maxPacked()))
	defer buffer.Free()
	start := g.Key.Index * s.grainBytes
	packed, err := s.readPacked(buffer.B[:min(s.maxPacked(), s.file.Size()-at)], at, start, int64(g.Packed))
	if err != nil {
		return err
	}
	n, err := inflate.Zlib(dst, packed)
	if err != nil {
		return layer.Damaged(s.file, at, "the compressed grain for byte %d of the extent is damaged (%v)", start, err)
	}
	if int64(n) < min(s.grainBytes, s.capacity-start) {
		return layer.Damaged(s.file, at, "the compressed grain for byte %d of the extent holds only %d bytes", start, n)
	}
	clear(dst[n:])
	return nil
}

// readPacked returns a grain's zlib stream, in one read if guess is right.
func (s *stream) readPacked(buffer []byte, at, start, guess int64) ([]byte, error) {
	if !s.markers {
		return buffer, layer.Read(s.file, buffer, at)
	}
	if len(buffer) <= grainMarkerBytes {
		return nil, layer.CutOff(s.file)
	}
	have := min(max(guess, sector), int64(len(buffer)))
	if err := layer.Read(s.file, buffer[:have], at); err != nil {
		return nil, err
	}
	lba, end := le.Uint64(buffer), grainMarkerBytes+int64(le.Uint32(buffer[8:]))
	switch {
	case lba != uint64(start/sector) || end == grainMarkerBytes || end > s.maxPacked():
		return nil, layer.Damaged(s.file, at, "the marker here is not that of the grain for byte %d of the extent", start)
	case end > int64(len(buffer)):
		return nil, layer.CutOff(s.file)
	case end > have:
		if err := layer.Read(s.file, buffer[have:end], at+have); err != nil {
			return nil, err
		}
	}
	return buffer[grainMarkerBytes:end], nil
}
