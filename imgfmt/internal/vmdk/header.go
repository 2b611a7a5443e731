package vmdk

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/bits"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	sector = layer.SectorSize

	hostedMagic   = "KDMV"
	cowdMagic     = "COWD"
	sesparseMagic = "\xbe\xba\xfe\xca\x00\x00\x00\x00"

	flagNewlineTest = 1 << 0
	flagRedundant   = 1 << 1
	flagZeroedGrain = 1 << 2
	flagCompressed  = 1 << 16
	flagMarkers     = 1 << 17

	compressionDeflate = 1
	directoryAtEnd     = math.MaxUint64
	newlineTest        = "\n \r\n"

	hostedUncleanAt = 72

	cowdHeaderBytes  = 2048
	cowdFreeSectorAt = 28
	cowdUncleanAt    = 1648
	cowdTableEntries = 4096

	maxGrainBytes           = 128 << 20
	maxCompressedGrainBytes = 8 << 20
	maxTableEntries         = 1 << 14
	maxDirectoryEntries     = 1 << 22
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

// cowdHeader is the specification's COWDisk_Header, without its unused fields.
type cowdHeader struct {
	Magic           [4]byte
	Version         uint32
	Flags           uint32
	NumSectors      uint32
	GrainSize       uint32
	GDOffset        uint32
	NumGDEntries    uint32
	FreeSector      uint32
	_               [cowdUncleanAt - 32]byte
	UncleanShutdown uint32
}

// readStruct decodes the on-disk structure at off.
func readStruct[T hostedHeader | cowdHeader | sesparseHeader | volatileHeader](f hostfs.File, off int64) (*T, error) {
	v := new(T)
	raw := make([]byte, binary.Size(v))
	if err := layer.Read(f, raw, off); err != nil {
		if !layer.FromHost(err) {
			err = layer.Malformed(f, f.Size(), "the file ends inside its header")
		}
		return nil, err
	}
	_, err := binary.Decode(raw, le, v)
	return v, err
}

// bytesOf converts a count of sectors from a header. One too large for any file
// saturates, far enough from the end of int64 for sums to be safe.
func bytesOf(sectors uint64) int64 { return int64(min(sectors, 1<<50)) * sector }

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

// geometry is the shape of a sparse extent's two levels of tables.
type geometry struct {
	capacity   int64 // bytes
	grainBytes int64
	perTable   int64
}

func (h *hostedHeader) geometry() geometry {
	return geometry{bytesOf(h.Capacity), bytesOf(h.GrainSize), int64(h.NumGTEsPerGT)}
}

func (g geometry) coverage() int64 { return g.grainBytes * g.perTable }
func (g geometry) tables() int64   { return layer.CeilDiv(g.capacity, g.coverage()) }

// grainsIn returns how many entries of a table lie within the capacity.
func (g geometry) grainsIn(table int64) int64 {
	return min(g.perTable, layer.CeilDiv(g.capacity-table*g.coverage(), g.grainBytes))
}

func (g geometry) validate(f hostfs.File, maxGrain int64) error {
	switch {
	case bits.OnesCount64(uint64(g.grainBytes)) != 1:
		return layer.Malformed(f, 0, "the grain size of %d bytes is not a power of two", g.grainBytes)
	case g.grainBytes > maxGrain:
		return layer.Malformed(f, 0, "the grain size is past the limit of %d MiB", maxGrain>>20)
	case g.perTable < 1 || g.perTable > maxTableEntries:
		return layer.Malformed(f, 0, "a grain table of %d entries is outside the limit of 1 to %d", g.perTable, maxTableEntries)
	case g.tables() > maxDirectoryEntries:
		return layer.Malformed(f, 0, "a grain directory of %d entries is past the limit of %d", g.tables(), maxDirectoryEntries)
	}
	return nil
}

func hasSparseMagic(head []byte) bool {
	return bytes.HasPrefix(head, []byte(hostedMagic)) || bytes.HasPrefix(head, []byte(cowdMagic)) ||
		bytes.HasPrefix(head, []byte(sesparseMagic))
}

func readMagic(f hostfs.File) ([]byte, error) {
	magic := make([]byte, min(8, f.Size()))
	return magic, layer.Read(f, magic, 0)
}
