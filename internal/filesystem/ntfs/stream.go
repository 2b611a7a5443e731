package ntfs

import (
	"bytes"
	"sort"
	"sync/atomic"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// stream maps the clusters of a value that is not resident.
type stream struct {
	file                   file
	size, valid, allocated int64
	pieces                 []piece // in the order of their clusters
}

// piece is the runs that one record holds. They are decoded when first needed, so
// a read in a file of any number of runs costs one record.
type piece struct {
	member
	runs atomic.Pointer[[]run]
}

// content maps the value whose first piece is head.
func (f *file) content(head attribute) (rangemap.Mapper, error) {
	if head.flags()&attributeEncrypted != 0 && head.size() > 0 {
		return nil, filesystem.Unsupported("the file is encrypted with EFS")
	}
	if head.resident() {
		return rangemap.Bytes(head.value()), nil
	}
	s, err := f.stream(head)
	if err != nil {
		return nil, err
	}
	if head.kind() == kindData && head.flags()&attributeCompression != 0 {
		return newCompressed(s, head)
	}
	return s, nil
}

func (f *file) stream(head attribute) (*stream, error) {
	s := &stream{file: *f, size: head.size(), valid: head.validBytes(), allocated: head.int64At(pieceAllocated)}
	if s.size > s.allocated {
		return nil, f.damaged("a value of %d bytes has room for %d", s.size, s.allocated)
	}
	last := int64(-1)
	for m := range f.members {
		if m.kind != head.kind() || !bytes.Equal(m.name, head.name()) {
			continue
		}
		if m.firstVCN <= last {
			return nil, f.damaged("the pieces of attribute %#x are out of order", uint32(m.kind))
		}
		s.pieces, last = append(s.pieces, piece{member: m}), m.firstVCN
	}
	return s, nil
}

func (s *stream) view() *rangemap.View { return rangemap.NewView(s, s.size) }

func (s *stream) runs(p *piece) ([]run, error) {
	if runs := p.runs.Load(); runs != nil {
		return *runs, nil
	}
	a, err := s.file.load(p.member)
	if err != nil {
		return nil, err
	}
	if !a.resident() {
		if runs, ok := s.file.volume.decodeRuns(a); ok {
			p.runs.Store(&runs)
			return runs, nil
		}
	}
	return nil, s.file.damaged("its runs from cluster %d on are malformed or lie outside the volume", p.firstVCN)
}

// runAt returns the run that holds a cluster, from that cluster on.
func (s *stream) runAt(vcn int64) (run, error) {
	if after := sort.Search(len(s.pieces), func(i int) bool { return s.pieces[i].firstVCN > vcn }); after > 0 {
		runs, err := s.runs(&s.pieces[after-1])
		if err != nil {
			return run{}, err
		}
		if i := sort.Search(len(runs), func(i int) bool { return runs[i].end > vcn }); i < len(runs) {
			r := runs[i]
			if !r.sparse() {
				r.lcn += vcn - r.vcn
			}
			r.vcn = vcn
			return r, nil
		}
	}
	return run{}, s.file.damaged("no run holds its cluster %d", vcn)
}

// Map implements [rangemap.Mapper].
func (s *stream) Map(off, _ int64) (rangemap.Run, error) {
	if off >= s.valid {
		return rangemap.Hole(s.size - off), nil
	}
	stored, err := s.mapStored(off, 0)
	stored.Length = min(stored.Length, s.valid-off)
	return stored, err
}

// mapStored maps the clusters as they lie, past the valid data length too.
func (s *stream) mapStored(off, _ int64) (rangemap.Run, error) {
	v := s.file.volume
	r, err := s.runAt(off >> v.clusterShift)
	if err != nil {
		return rangemap.Run{}, err
	}
	length := r.end<<v.clusterShift - off
	if r.sparse() {
		return rangemap.Hole(length), nil
	}
	return rangemap.At(v.source, off+(r.lcn-r.vcn)<<v.clusterShift, length), nil
}
