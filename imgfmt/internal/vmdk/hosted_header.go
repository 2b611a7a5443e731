package vmdk

import (
	"bytes"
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
	// unknownFlags are the others that a writer must understand.
	unknownFlags = 0xffff0000 &^ (flagCompressed | flagMarkers)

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
	if h.mangled() {
		return nil, layer.Errorf(f.Name(), "the header's line-ending test fails: the file was mangled by a text-mode transfer").
			Advise("copy it again in binary mode")
	}
	switch {
	case h.Version > 3:
		return nil, layer.Malformed(f, off+4, "the sparse header has the unknown version %d", h.Version)
	case h.Capacity > maxSectors:
		return nil, layer.TooLarge(f.Name())
	case h.Flags&flagCompressed != 0 && h.CompressAlgorithm > compressionDeflate:
		return nil, layer.Malformed(f, off+77, "the grains use the unknown compression %d", h.CompressAlgorithm)
	}
	return h, nil
}

// mangled reports whether the line-ending test fails. No transfer leaves it
// blank or reversed, as careless writers do.
func (h *hostedHeader) mangled() bool {
	test := string(h.NewlineTest[:])
	careless := (test == "\x00\x00\x00\x00" || test == "\n\r \n") && h.CompressAlgorithm <= compressionDeflate
	return h.Flags&flagNewlineTest != 0 && test != newlineTest && !careless
}

// hintsAtCompression reports whether any of the three signs of a stream is there.
// qemu goes by one and VMware by another, so writers leave out the rest.
func (h *hostedHeader) hintsAtCompression() bool {
	return h.Flags&(flagCompressed|flagMarkers) != 0 || h.CompressAlgorithm == compressionDeflate
}

// findDescriptor returns the place of the embedded descriptor, or a length of 0.
// Where the header does not give it, one is looked for where qemu expects it.
func (h *hostedHeader) findDescriptor(f hostfs.File) (offset, length int64) {
	if h.DescriptorOffset != 0 && h.DescriptorSize != 0 {
		return bytesOf(h.DescriptorOffset), bytesOf(h.DescriptorSize)
	}
	text := make([]byte, min(newDescriptorBytes, f.Size()-sector))
	if layer.Read(f, text, sector) != nil || hasSparseMagic(text) || !Detect(text) {
		return 0, 0
	}
	text, _, _ = bytes.Cut(text, []byte{0})
	return sector, int64(len(text))
}

func (h *hostedHeader) geometry() geometry {
	return geometry{bytesOf(h.Capacity), bytesOf(h.GrainSize), int64(h.NumGTEsPerGT)}
}

// hostedLayout is what the header and the footer of a hosted or stream extent say.
type hostedLayout struct {
	*hostedHeader // the footer, where there is one
	metadata      []layer.Span
	hasFooter     bool
	// descriptorEnd is in bytes, and is that of the header if there is no descriptor.
	descriptorEnd int64
	// lostFooter is set for a stream that is salvaged without its footer.
	lostFooter error
}

func readHostedLayout(f hostfs.File, env *layer.Env) (*hostedLayout, error) {
	h, err := readHostedHeader(f, 0)
	if err != nil {
		return nil, err
	}
	l := &hostedLayout{hostedHeader: h, metadata: []layer.Span{{End: 2 * sector}}, descriptorEnd: sector}
	if h.hintsAtCompression() || h.GDOffset == directoryAtEnd {
		if l.lostFooter = l.useFooter(f, env); l.lostFooter != nil && (!env.Salvage || h.Flags&flagMarkers == 0) {
			return nil, l.lostFooter
		}
	}
	if l.DescriptorOffset != 0 {
		// A check walks over all metadata, so it must not be larger than the file.
		start := min(bytesOf(l.DescriptorOffset), f.Size())
		l.descriptorEnd = min(start+bytesOf(l.DescriptorSize), f.Size())
		l.metadata = append(l.metadata, layer.Span{Start: start, End: l.descriptorEnd})
	}
	return l, l.geometry().validate(f, maxGrainBytes)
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
	// Xen Orchestra's footer adds the tables, although they come at the end.
	if l.OverHead != 0 {
		footer.OverHead = min(footer.OverHead, l.OverHead)
	}
	l.hasFooter = true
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

// whyReadOnly says what about an uncompressed extent the writer does not understand.
func (l *hostedLayout) whyReadOnly() string {
	switch {
	case l.hasFooter:
		return "its grain directory is found through a footer, which must end the file"
	case l.hintsAtCompression():
		return "its header speaks of compression, but its grains are not compressed"
	case l.Version == 0 || l.Flags&unknownFlags != 0:
		return "its header has an unknown version or flag"
	}
	return ""
}
