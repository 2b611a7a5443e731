package vmdk

import (
	"bytes"
	"encoding/binary"
	"math/bits"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	sector = layer.SectorSize

	hostedMagic   = "KDMV"
	cowdMagic     = "COWD"
	sesparseMagic = "\xbe\xba\xfe\xca\x00\x00\x00\x00"

	maxGrainBytes           = 128 << 20
	maxCompressedGrainBytes = 8 << 20
	maxTableEntries         = 1 << 14
	maxDirectoryEntries     = 1 << 22
)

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

// bytesOf converts a count of sectors from a header, saturating as layer.Offset does.
func bytesOf(sectors uint64) int64 { return int64(min(sectors, layer.MaxOffset/sector)) * sector }

// geometry is the shape of a sparse extent's two levels of tables.
type geometry struct {
	capacity   int64 // bytes
	grainBytes int64
	perTable   int64
}

func (g geometry) coverage() int64 { return g.grainBytes * g.perTable }
func (g geometry) tables() int64   { return layer.CeilDiv(g.capacity, g.coverage()) }

// wholeGrains returns the capacity with the padding of its last grain.
func (g geometry) wholeGrains() int64 { return layer.RoundUp(g.capacity, g.grainBytes) }

// grainsIn returns how many entries of a table lie within the capacity.
func (g geometry) grainsIn(table int64) int64 {
	return min(g.perTable, layer.CeilDiv(max(g.capacity-table*g.coverage(), 0), g.grainBytes))
}

// upTo returns how much of a range lies in its first so many grains.
func (g geometry) upTo(grains, off, length int64) int64 {
	return min(length, grains*g.grainBytes-off&(g.grainBytes-1))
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

// uncleanFlag is a header's mark that a writer has not closed the file.
type uncleanFlag struct {
	offset, bytes int64
	set           bool
	// flickers says that the flag comes and goes with each checkpoint, and is not
	// worth a sync each time. A commit syncs it before it touches any table.
	flickers bool
}

func (u *uncleanFlag) write(f hostfs.File, set bool) (err error) {
	if u.set == set {
		return nil
	}
	field := make([]byte, u.bytes)
	if set {
		field[0] = 1
	}
	if u.flickers {
		_, err = f.WriteAt(field, u.offset)
	} else {
		err = f.WriteDurably(field, u.offset)
	}
	if err == nil {
		u.set = set
	}
	return err
}
