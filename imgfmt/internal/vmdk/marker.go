package vmdk

import (
	"bytes"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

const (
	grainMarkerBytes = 12
	markerBytes      = 16 // with the type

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
	var b [markerBytes]byte
	if layer.Read(f, b[:], off) != nil {
		return marker{}
	}
	return parseMarker(b[:])
}

// startsGrain reports whether the place of the type holds the start of a zlib stream.
func (m marker) startsGrain() bool {
	method, flags := m.kind&0xff, m.kind>>8&0xff
	return m.size != 0 && method&0x0f == 8 && (method<<8|flags)%31 == 0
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
	// VirtualBox takes the last sector but one, whatever is around it.
	if at := end - 2*sector; at > 0 {
		if footer, err := readHostedHeader(f, at); err == nil && string(footer.Magic[:]) == hostedMagic && footer.repeats(h) &&
			footer.Capacity == h.Capacity && footer.GDOffset != directoryAtEnd && h.hintsAtCompression() {
			return footer, at, nil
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
