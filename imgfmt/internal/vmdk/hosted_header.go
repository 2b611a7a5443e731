package vmdk

import (
	"math"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	flagNewlineTest = 1 << 0
	flagRedundant   = 1 << 1
	flagZeroedGrain = 1 << 2
	flagCompressed  = 1 << 16
	flagMarkers     = 1 << 17

	compressionDeflate = 1
	directoryAtEnd     = math.MaxUint64
	newlineTest        = "\n \r\n"

	hostedUncleanAt = 72
)

// hostedHeader is the specification's SparseExtentHeader. Sizes and offsets
// are in sectors.
type hostedHeader struct {
	Magic             [4]byte
	Version           uint32
	Flags             uint32
	Capacity          uint64
	GrainSize         uint64
	DescriptorOffset  uint64
	DescriptorSize    uint64
	NumGTEsPerGT      uint32
	RGDOffset         uint64
	GDOffset          uint64
	OverHead          uint64
	UncleanShutdown   uint8
	NewlineTest       [4]byte
	CompressAlgorithm uint16
	_                 [433]byte
}

func readHostedHeader(f hostfs.File, off int64) (*hostedHeader, error) {
	h, err := readStruct[hostedHeader](f, off)
	if err != nil {
		return nil, err
	}
	// First, because such a transfer also shifts the other fields.
	if h.Flags&flagNewlineTest != 0 && string(h.NewlineTest[:]) != newlineTest {
		return nil, layer.Errorf(f.Name(), "the header's line-ending test fails: the file was mangled by a text-mode transfer").
			Advise("copy it again in binary mode")
	}
	compressed := h.Flags&flagCompressed != 0
	switch {
	case h.Version < 1 || h.Version > 3:
		return nil, layer.Malformed(f, off+4, "the sparse header has the unknown version %d", h.Version)
	case h.Capacity > maxSectors:
		return nil, layer.TooLarge(f.Name())
	case compressed && h.CompressAlgorithm != compressionDeflate:
		return nil, layer.Malformed(f, off+77, "the grains use the unknown compression %d", h.CompressAlgorithm)
	case !compressed && h.Flags&flagMarkers != 0:
		return nil, layer.Malformed(f, off+8, "the header asks for markers without compression")
	}
	return h, nil
}

func (h *hostedHeader) geometry() geometry {
	return geometry{bytesOf(h.Capacity), bytesOf(h.GrainSize), int64(h.NumGTEsPerGT)}
}

// hostedLayout is what the header and the footer of a hosted or stream extent say.
type hostedLayout struct {
	*hostedHeader // the footer, where there is one
	metadata      []layer.Span
	// lostFooter is set for a stream that is salvaged without its footer.
	lostFooter error
}

func readHostedLayout(f hostfs.File, env *layer.Env) (*hostedLayout, error) {
	h, err := readHostedHeader(f, 0)
	if err != nil {
		return nil, err
	}
	l := &hostedLayout{hostedHeader: h, metadata: []layer.Span{{End: 2 * sector}}}
	maxGrain := int64(maxGrainBytes)
	if h.Flags&flagCompressed != 0 || h.GDOffset == directoryAtEnd {
		maxGrain = maxCompressedGrainBytes
		if l.lostFooter = l.useFooter(f, env); l.lostFooter != nil && (!env.Salvage || h.Flags&flagMarkers == 0) {
			return nil, l.lostFooter
		}
	}
	if l.DescriptorOffset != 0 {
		// A check walks over all metadata, so it must not be larger than the file.
		start := min(bytesOf(l.DescriptorOffset), f.Size())
		l.metadata = append(l.metadata, layer.Span{Start: start, End: min(start+bytesOf(l.DescriptorSize), f.Size())})
	}
	return l, l.geometry().validate(f, maxGrain)
}

func (l *hostedLayout) useFooter(f hostfs.File, env *layer.Env) error {
	footer, at, err := readFooter(f, l.hostedHeader)
	if footer == nil {
		return err
	}
	if marked := markedDirectory(f, footer, at); marked != 0 && marked != footer.GDOffset {
		env.Warn(layer.ErrorAt(f, at, "the footer misplaces the grain directory; the one after the directory marker is used"))
		footer.GDOffset = marked
	}
	l.hostedHeader, l.metadata = footer, append(l.metadata, layer.Span{Start: at, End: at + sector})
	return nil
}

// grainMap returns the extent's map, which still lacks its storage and directories.
func (l *hostedLayout) grainMap(f hostfs.File, env *layer.Env) *grainMap {
	return &grainMap{
		geometry: l.geometry(), file: f, env: env,
		zeroed: l.Flags&flagZeroedGrain != 0, overhead: bytesOf(l.OverHead),
		unclean: uncleanFlag{offset: hostedUncleanAt, bytes: 1, set: l.UncleanShutdown != 0},
	}
}

// directories returns the offsets of the primary directory and of any redundant one.
func (h *hostedHeader) directories() []int64 {
	offsets := []int64{bytesOf(h.GDOffset)}
	if h.Flags&flagRedundant != 0 && h.RGDOffset != 0 && h.RGDOffset != h.GDOffset && h.RGDOffset != directoryAtEnd {
		offsets = append(offsets, bytesOf(h.RGDOffset))
	}
	return offsets
}
