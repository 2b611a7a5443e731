package qcow2

import (
	"math/bits"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// The entries of the tables, by bit:
//
//	              63      62  61..56  55..9           8..1  0
//	L1            copied  0   0       L2 table offset 0     0
//	L2, standard  copied  0   0       cluster offset  0     reads as zeros
//	L2, packed    0       1   further sectors | offset in bytes
//
// An extended L2 entry has a second word: 32 bits that say which subclusters
// read as zeros, above 32 that say which are allocated.
const (
	entryBytes = 8

	copiedFlag     = 1 << 63
	compressedFlag = 1 << 62
	zeroFlag       = 1
	offsetMask     = 1<<56 - 1<<9

	subclusterCountBits = 5
	subclusters         = 1 << subclusterCountBits
)

// clusterOffset returns the offset in an entry, and whether it is that of a
// cluster and the entry has no other bits than the allowed ones.
func (h *header) clusterOffset(entry, allowed uint64) (off int64, valid bool) {
	off = int64(entry & offsetMask)
	return off, entry&^(offsetMask|allowed) == 0 && h.aligned(off)
}

// l2Entry says where a cluster of the disk is.
type l2Entry struct {
	descriptor      uint64
	allocated, zero uint32 // a bit for each subcluster, if the entry is extended
}

func (h *header) decodeL2(raw []byte) l2Entry {
	e := l2Entry{descriptor: be.Uint64(raw)}
	if h.has(extendedL2) {
		e.zero, e.allocated = be.Uint32(raw[entryBytes:]), be.Uint32(raw[entryBytes+4:])
	}
	return e
}

// stretch is some of a cluster, all of one kind.
type stretch struct {
	kind   layer.Kind
	length int64
	host   int64 // where a Stored one starts in the file that holds the data
}

// stretchAt returns what an entry says of the disk from off on, at most to the
// end of the cluster. An entry that no writer can have made is Bad.
func (h *header) stretchAt(e l2Entry, off int64) stretch {
	skip := off & (h.clusterBytes() - 1)
	s := stretch{kind: layer.Bad, length: h.clusterBytes() - skip}
	if e.descriptor&compressedFlag != 0 {
		if !h.has(externalDataFile) {
			s.kind = layer.Compressed
		}
		return s
	}
	allowed := uint64(copiedFlag)
	if h.Version == 3 && !h.has(extendedL2) {
		allowed |= zeroFlag
	}
	host, valid := h.clusterOffset(e.descriptor, allowed)
	placed := host != 0
	if h.has(externalDataFile) {
		// There each cluster has its place in the disk, so offset 0 is a real one.
		placed = placed || e.descriptor&copiedFlag != 0
		valid = valid && (!placed || host == off-skip)
	}
	s.host = host + skip
	switch {
	case !valid || e.allocated&e.zero != 0 || e.allocated != 0 && !placed:
	case h.has(extendedL2):
		subclusterBits := h.ClusterBits - subclusterCountBits
		first := skip >> subclusterBits
		kind, count := e.subclusterRun(first)
		s.kind, s.length = kind, (first+count)<<subclusterBits-skip
	case e.descriptor&zeroFlag != 0:
		s.kind = layer.Zero
	case placed:
		s.kind = layer.Stored
	default:
		s.kind = layer.Absent
	}
	return s
}

// subclusterRun returns the kind of subcluster i, and how many from there are alike.
func (e l2Entry) subclusterRun(i int64) (kind layer.Kind, count int64) {
	kind, alike := layer.Absent, ^(e.allocated | e.zero)
	if e.allocated>>i&1 != 0 {
		kind, alike = layer.Stored, e.allocated
	} else if e.zero>>i&1 != 0 {
		kind, alike = layer.Zero, e.zero
	}
	return kind, int64(bits.TrailingZeros32(^(alike >> i)))
}

// packedSpan returns the bytes that may belong to a compressed cluster. They run
// to the end of a sector, which the next cluster may share and the file may lack.
func (h *header) packedSpan(descriptor uint64) layer.Span {
	offsetBits := 62 - (h.ClusterBits - 8)
	descriptor &= compressedFlag - 1
	start, further := int64(descriptor&(1<<offsetBits-1)), int64(descriptor>>offsetBits)
	return layer.Span{Start: start, End: (start/layer.SectorSize + further + 1) * layer.SectorSize}
}
