package ewf

import (
	"bytes"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// The header of a segment.
const (
	signature       = "EVF\x09\x0d\x0a\xff\x00"
	headerNumber    = 9
	fileHeaderBytes = 13
)

const (
	// maxSections bounds one segment. Writers start a new table after 16,375 chunks or more.
	maxSections = 1 << 18
	// keptCopies is how many sections of one type a writer makes, but for those of chunks.
	keptCopies = 2
)

// segment is what the chain of sections in one file gave.
type segment struct {
	// tables are in order. One that is lost stands for any number of chunks.
	tables []*table
	// described has the sections that describe the image, by type.
	described map[string][]section
	// volume is its first sound volume, disk or data section, if it has one.
	volume *volume
	// last is the type of the section that ended the chain, or "" if it broke off.
	last   string
	faults []layer.Fault
}

func readSegmentNumber(f hostfs.File) (int, error) {
	var header [fileHeaderBytes]byte
	if err := layer.Read(f, header[:], 0); err != nil {
		return 0, err
	}
	number := int(le.Uint16(header[headerNumber:]))
	if string(header[:len(signature)]) != signature || number == 0 {
		return 0, layer.Malformed(f, 0, "this is not a segment of an E01 image")
	}
	return number, nil
}

// readSegment follows the chain of sections. Only the host's failures are errors.
func readSegment(f hostfs.File) (*segment, error) {
	s := &segment{described: make(map[string][]section)}
	var previous, sectors section
	for at, count := int64(fileHeaderBytes), 0; ; count++ {
		current, err := s.readDescriptor(f, at)
		if err == nil && count == maxSections {
			err = layer.ErrorAt(f, at, "the segment has more sections than the limit of %d", maxSections)
		}
		if err != nil {
			return s, s.lose(err)
		}
		switch current.kind {
		case "next", "done":
			s.last = current.kind
			return s, nil
		case "sectors":
			sectors = current
		case "table", "table2":
			err = s.addTable(current, previous, sectors)
		case "volume", "disk", "data":
			err = s.addVolume(current)
		case "header", "header2", "xheader", "error2", "hash", "digest", "xhash":
			if kept := s.described[current.kind]; len(kept) < keptCopies {
				s.described[current.kind] = append(kept, current)
			}
		}
		if err != nil {
			return nil, err
		}
		previous, at = current, current.end
	}
}

// readDescriptor returns a section with no type for a damaged one that can be passed over.
func (s *segment) readDescriptor(f hostfs.File, at int64) (section, error) {
	var b [descriptorBytes]byte
	if err := layer.Read(f, b[:], at); err != nil {
		return section{}, err
	}
	kind, _, _ := bytes.Cut(b[:typeBytes], []byte{0})
	found := section{f, string(kind), at, layer.Offset(le.Uint64(b[descriptorNext:]))}
	size := layer.Offset(le.Uint64(b[descriptorSize:]))
	leadsOn, agrees := found.bodyBytes() >= 0, found.end == at+size
	switch {
	case !sealed(b[:]):
		err := layer.Damaged(f, at, "a section's descriptor fails its checksum")
		if !leadsOn || !agrees {
			return section{}, err
		}
		found.kind = ""
		return found, s.lose(err)
	case found.kind == "next" || found.kind == "done":
	case !leadsOn:
		return section{}, layer.Damaged(f, at, "a section does not lead on to another")
	case size != 0 && !agrees: // Expert Witness 1.35 sets no size
		// Readers that go by the size and those that go by the offset can be shown two different disks.
		s.report(layer.Redundancy, layer.Malformed(f, at, "a section's size and the offset of the next disagree; the offset is used"))
	}
	return found, nil
}

func (s *segment) report(class layer.Class, err error) {
	if len(s.faults) < layer.MaxFaults {
		s.faults = append(s.faults, layer.Fault{Class: class, Err: err})
	}
}

// lose records that tables may be missing here, unless the fault is the host's.
func (s *segment) lose(cause error) error {
	if layer.FromHost(cause) {
		return cause
	}
	s.report(layer.Damage, cause)
	s.tables = append(s.tables, &table{lost: cause})
	return nil
}

func (s *segment) addVolume(current section) error {
	v, err := readVolume(current)
	switch {
	case layer.FromHost(err):
		return err
	case err != nil:
		s.report(layer.Redundancy, err)
	case s.volume == nil:
		s.volume = v
	}
	return nil
}

// addTable takes a table, or the second copy of the one before it.
func (s *segment) addTable(current, previous, sectors section) error {
	header, err := readTableHeader(current)
	if layer.FromHost(err) {
		return err
	}
	var t *table
	if current.kind == "table2" && previous.kind == "table" {
		t = s.tables[len(s.tables)-1]
	} else {
		t = &table{section: current, sectors: sectors, lost: err}
		s.tables = append(s.tables, t)
	}
	switch {
	case err != nil:
		s.report(layer.Redundancy, err)
	case len(t.copies) == 0:
		t.tableHeader, t.copies, t.lost = header, []section{current}, nil
	case header == t.tableHeader:
		t.copies = append(t.copies, current)
	default:
		s.report(layer.Redundancy, current.damaged("disagrees with the table before it, which is used"))
	}
	return nil
}
