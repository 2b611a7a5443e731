package ewf

import (
	"encoding/hex"
	"errors"
	"math/bits"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// The layout of a volume section. That of SMART ends early, and has only the counts.
const (
	volumeMediaType    = 0
	volumeChunks       = 4
	volumeChunkSectors = 8
	volumeSectorBytes  = 12
	volumeSectors      = 16
	volumeMediaFlags   = 36
	volumeSetID        = 64
	volumeBytes        = 1052
	smartVolumeBytes   = 94

	mediaLogicalFiles = 0x0e
	flagPhysical      = 0x02
)

// maxChunkBytes is EnCase's largest chunk, of 32,768 sectors, where they have 4,096 bytes.
const maxChunkBytes = 128 << 20

var mediaTypes = map[byte]string{0x00: "removable disk", 0x01: "fixed disk", 0x03: "optical disc", 0x10: "memory"}

// volume gives the sizes of the disk and its chunks.
type volume struct {
	section
	smart                             bool
	mediaType, mediaFlags             byte
	chunks, chunkSectors, sectorBytes int64
	sectors                           uint64
	setID                             [16]byte // zero before EnCase 5, and in FTK Imager
}

// readVolume returns nil for a copy that its writer left unfinished.
func readVolume(s section) (*volume, error) {
	v := &volume{section: s, smart: s.bodyBytes() < volumeBytes}
	size := int64(volumeBytes)
	if v.smart {
		size = smartVolumeBytes
	}
	b, err := s.readSealed(0, size)
	if err != nil {
		// Logicube's imagers leave the checksum of a data section zero.
		var sum [checksumBytes]byte
		if s.kind == "data" && layer.Read(s.file, sum[:], s.bodyStart()+size-checksumBytes) == nil && blockcache.AllZero(sum[:]) {
			return nil, nil
		}
		return nil, err
	}
	v.chunks, v.chunkSectors = int64(le.Uint32(b[volumeChunks:])), int64(le.Uint32(b[volumeChunkSectors:]))
	v.sectorBytes, v.sectors = int64(le.Uint32(b[volumeSectorBytes:])), uint64(le.Uint32(b[volumeSectors:]))
	if !v.smart {
		v.mediaType, v.mediaFlags = b[volumeMediaType], b[volumeMediaFlags]
		v.sectors, v.setID = le.Uint64(b[volumeSectors:]), [16]byte(b[volumeSetID:])
	}
	return v, nil
}

// agreesWith passes over what a copy leaves zero, as one from a stream of unknown length may.
func (v *volume) agreesWith(image *volume) bool {
	return (v.setID == [16]byte{} || v.setID == image.setID) && (v.sectors == 0 || v.sectors == image.sectors) &&
		(v.chunkSectors == 0 || v.chunkSectors == image.chunkSectors)
}

// findVolume returns the first sound copy, if its sizes can be used.
func findVolume(given hostfs.File, segments []*segment) (*volume, error) {
	for _, s := range segments {
		if s.volume != nil {
			return s.volume, s.volume.validate()
		}
	}
	for _, s := range segments {
		if len(s.faults) > 0 {
			cause := layer.WithoutAdvice(s.faults[0].Err)
			return nil, layer.Errorf(given.Name(), "no volume section gives the disk's size (%v)", cause).Advise(layer.AdviceCopy).Wrap(cause)
		}
	}
	return nil, layer.Malformed(given, 0, "no volume section gives the disk's size")
}

func (v *volume) validate() error {
	over, size := bits.Mul64(v.sectors, uint64(v.sectorBytes))
	switch {
	case v.mediaType == mediaLogicalFiles:
		return layer.Errorf(v.file.Name(), "it is an EnCase logical evidence file (L01), which holds files and no disk").
			Advise("extract them with ewfexport -f files").Wrap(errors.ErrUnsupported)
	case v.chunkSectors == 0 || v.sectorBytes == 0:
		return v.damaged("gives a chunk no size")
	case v.chunkSectors > maxChunkBytes/v.sectorBytes:
		return layer.Malformed(v.file, v.start, "its chunks are past the limit of %d MiB", maxChunkBytes>>20)
	case over != 0 || size > layer.MaxDiskBytes:
		return layer.TooLarge(v.file.Name())
	}
	return nil
}

func (v *volume) diskBytes() int64  { return int64(v.sectors) * v.sectorBytes }
func (v *volume) chunkBytes() int64 { return v.chunkSectors * v.sectorBytes }

// storedChunks is how many chunks the tables should have. A source that ended
// inside a sector leaves bytes past the disk's end, which can take one more.
func (v *volume) storedChunks() int64 {
	needed := layer.CeilDiv(v.diskBytes(), v.chunkBytes())
	if v.chunks == needed+1 {
		return v.chunks
	}
	return needed
}

func (v *volume) identity() layer.Identity {
	identity := layer.Identity{Format: format, Size: v.diskBytes()}
	if v.setID != [16]byte{} {
		identity.IDs = []layer.ID{{Kind: "set identifier", Value: hex.EncodeToString(v.setID[:])}}
	}
	return identity
}

// media says what was acquired, if that is recorded.
func (v *volume) media() string {
	name, known := mediaTypes[v.mediaType]
	switch {
	case v.smart || !known:
		return ""
	case v.mediaFlags&flagPhysical != 0:
		return name + ", physical"
	}
	return name + ", logical"
}
