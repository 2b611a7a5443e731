package qcow2

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

var be = binary.BigEndian

const (
	magic = "QFI\xfb"

	version2HeaderBytes = 72
	version3HeaderBytes = 104
	// version2RefcountOrder gives refcounts of 16 bits.
	version2RefcountOrder = 4

	// These limits are QEMU's too.
	minClusterBits         = 9
	minExtendedClusterBits = 14
	maxClusterBits         = 21
	maxRefcountOrder       = 6
	maxL1Entries           = 1 << 22
	maxBackingNameBytes    = 1023

	adviceConvert = "convert it with qemu-img convert -O raw"
)

// Where the fields that messages point to lie in the header.
const (
	versionAt      = 4
	backingFileAt  = 8
	clusterBitsAt  = 20
	l1SizeAt       = 36
	refcountsAt    = 48
	snapshotsAt    = 60
	incompatibleAt = 72
	orderAt        = 96
	headerLengthAt = 100
	compressionAt  = 104
)

// The incompatible features, which a reader must know.
const (
	dirty = 1 << iota
	corrupt
	externalDataFile
	otherCompression
	extendedL2
	knownFeatures = 1<<iota - 1
)

// headerFields is the header as stored. Version 2 ends before IncompatibleFeatures.
type headerFields struct {
	Magic                 [4]byte
	Version               uint32
	BackingFileOffset     uint64
	BackingFileSize       uint32
	ClusterBits           uint32
	Size                  uint64
	CryptMethod           uint32
	L1Size                uint32
	L1TableOffset         uint64
	RefcountTableOffset   uint64
	RefcountTableClusters uint32
	NbSnapshots           uint32
	SnapshotsOffset       uint64

	IncompatibleFeatures uint64
	CompatibleFeatures   uint64
	AutoclearFeatures    uint64
	RefcountOrder        uint32
	HeaderLength         uint32
}

// header is all that the first cluster says.
type header struct {
	headerFields
	extensions
	file        hostfs.File
	compression compression
	backingName string
}

func (h *header) has(feature uint64) bool { return h.IncompatibleFeatures&feature != 0 }
func (h *header) clusterBytes() int64     { return 1 << h.ClusterBits }
func (h *header) aligned(off int64) bool  { return off&(h.clusterBytes()-1) == 0 }

// l2EntryBytes returns the size of an entry in an L2 table.
func (h *header) l2EntryBytes() int64 {
	if h.has(extendedL2) {
		return 2 * entryBytes
	}
	return entryBytes
}

// l2Reach returns how many bytes of the disk one L2 table maps.
func (h *header) l2Reach() int64 { return h.clusterBytes() / h.l2EntryBytes() << h.ClusterBits }

func readHeader(f hostfs.File) (*header, error) {
	h := &header{file: f}
	if err := h.readFields(); err != nil {
		return nil, err
	}
	cluster := make([]byte, min(h.clusterBytes(), f.Size()))
	if err := layer.Read(f, cluster, 0); err != nil {
		return nil, err
	}
	for _, step := range []func([]byte) error{h.readBackingName, h.readExtensions, h.readCompression} {
		if err := step(cluster); err != nil {
			return nil, err
		}
	}
	if err := h.refuseUnsupported(); err != nil {
		return nil, err
	}
	return h, h.checkGeometry()
}

func (h *header) readFields() error {
	f := h.file
	raw := make([]byte, version3HeaderBytes)
	if err := layer.Read(f, raw[:min(version3HeaderBytes, f.Size())], 0); err != nil {
		return err
	}
	if _, err := binary.Decode(raw, be, &h.headerFields); err != nil {
		return err
	}
	if h.Version == 2 {
		h.IncompatibleFeatures, h.CompatibleFeatures, h.AutoclearFeatures = 0, 0, 0
		h.RefcountOrder, h.HeaderLength = version2RefcountOrder, version2HeaderBytes
	}
	switch {
	case string(h.Magic[:]) != magic:
		return layer.Errorf(f.Name(), "not a qcow2 image: it does not begin with QFI").Advise("check its format, or " + layer.AdviceCopy)
	case f.Size() < version3HeaderBytes:
		return layer.Malformed(f, f.Size(), "the file ends inside the qcow2 header")
	case h.Version != 2 && h.Version != 3:
		return layer.ErrorAt(f, versionAt, "it is a qcow image of version %d, and diskfuse reads versions 2 and 3", h.Version).
			Advise(adviceConvert).Wrap(errors.ErrUnsupported)
	case h.ClusterBits < minClusterBits || h.ClusterBits > maxClusterBits:
		return layer.Malformed(f, clusterBitsAt, "a cluster of 2^%d bytes is outside the limit of 512 bytes to 2 MiB", h.ClusterBits)
	case h.Version == 3 && h.HeaderLength < version3HeaderBytes || int64(h.HeaderLength) > min(h.clusterBytes(), f.Size()):
		return layer.Malformed(f, headerLengthAt, "the header cannot have a length of %d bytes", h.HeaderLength)
	}
	return nil
}

func (h *header) readBackingName(cluster []byte) error {
	if h.BackingFileOffset == 0 {
		return nil
	}
	start, length := layer.Offset(h.BackingFileOffset), int64(h.BackingFileSize)
	switch {
	case length > maxBackingNameBytes:
		return layer.Malformed(h.file, backingFileAt, "the backing file's name is past the limit of %d bytes", maxBackingNameBytes)
	case start < int64(h.HeaderLength) || start+length > int64(len(cluster)):
		return layer.Malformed(h.file, backingFileAt, "the backing file's name does not lie after the header in the first cluster")
	}
	// Without its name, what the backing file holds would read as zeros.
	if h.backingName = text(cluster[start:][:length]); h.backingName == "" && length > 0 {
		return layer.Malformed(h.file, start, "the backing file's name is blank")
	}
	return nil
}

func (h *header) readCompression(cluster []byte) error {
	if h.HeaderLength > compressionAt {
		h.compression = compression(cluster[compressionAt])
	}
	if h.has(otherCompression) != (h.compression != deflate) {
		return layer.Malformed(h.file, compressionAt, "the compression type and its feature bit disagree")
	}
	return nil
}

// refuseUnsupported names what a sound image may have that is not read here.
func (h *header) refuseUnsupported() error {
	const aes, luks = 1, 2
	var what string
	advice := adviceConvert
	switch unknown := h.IncompatibleFeatures &^ knownFeatures; {
	case h.CryptMethod != 0:
		method := map[uint32]string{aes: "AES", luks: "LUKS"}[h.CryptMethod]
		what = "is encrypted with " + cmp.Or(method, fmt.Sprint("method ", h.CryptMethod))
		advice = "decrypt it with qemu-img convert --object secret,..."
	case unknown != 0:
		what = "needs the incompatible feature " + strings.Join(h.nameFeatures(unknown), ", ")
	case h.compression > zstandard:
		what = fmt.Sprint("has compression type ", h.compression)
	case h.has(externalDataFile) && h.dataFileName == "":
		what, advice = "has an external data file with no name", "record the name with qemu-img amend -o data_file=NAME"
	default:
		return nil
	}
	return layer.Errorf(h.file.Name(), "this qcow2 image %s, which diskfuse does not read", what).Advise(advice).Wrap(errors.ErrUnsupported)
}

func (h *header) checkGeometry() error {
	switch {
	case h.Size > layer.MaxDiskBytes:
		return layer.TooLarge(h.file.Name())
	case h.has(extendedL2) && h.ClusterBits < minExtendedClusterBits:
		return layer.Malformed(h.file, clusterBitsAt, "clusters of %d bytes are too small for extended L2 entries", h.clusterBytes())
	case h.RefcountOrder > maxRefcountOrder:
		return layer.Malformed(h.file, orderAt, "refcounts cannot have 2^%d bits", h.RefcountOrder)
	case int64(h.L1Size) < layer.CeilDiv(int64(h.Size), h.l2Reach()):
		return layer.Malformed(h.file, l1SizeAt, "an L1 table of %d entries is too small for a disk of %d bytes", h.L1Size, h.Size)
	}
	return h.checkL1(h.activeL1(), l1SizeAt)
}

// l1Table is the place of an L1 table: the image's own, or a snapshot's.
type l1Table struct{ offset, entries int64 }

func (t l1Table) span() layer.Span {
	return layer.Span{Start: t.offset, End: t.offset + t.entries*entryBytes}
}

func (h *header) activeL1() l1Table { return l1Table{layer.Offset(h.L1TableOffset), int64(h.L1Size)} }

// checkL1 judges a table by its record, which is at recordAt in the file.
func (h *header) checkL1(t l1Table, recordAt int64) error {
	switch {
	case t.entries > maxL1Entries:
		return layer.Malformed(h.file, recordAt, "an L1 table of %d entries is past the limit of %d", t.entries, maxL1Entries)
	case t.entries > 0 && (t.offset == 0 || !h.aligned(t.offset)):
		return layer.Malformed(h.file, recordAt, "an L1 table cannot lie at byte %d", t.offset)
	}
	return nil
}

// qemuNames holds the backing formats that QEMU calls otherwise than diskfuse.
var qemuNames = map[string]string{"vpc": "vhd", "file": "raw", "host_device": "raw"}

func (h *header) identity() layer.Identity {
	id := layer.Identity{Format: formatName, Size: int64(h.Size)}
	if h.backingName != "" {
		id.Parent = &layer.Parent{Hints: []string{h.backingName}, ByName: true, Format: cmp.Or(qemuNames[h.backingFormat], h.backingFormat)}
	}
	return id
}

// text returns a string from the file, which a NUL may end early.
func text(raw []byte) string {
	s, _, _ := strings.Cut(string(raw), "\x00")
	return s
}
