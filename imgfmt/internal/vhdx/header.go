package vhdx

import (
	"bytes"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	headerSectionBytes = mib

	headerSignature      = "head"
	regionTableSignature = "regi"
	formatVersion        = 1

	headerOffset = 64 * kib
	headerBytes  = 4 * kib

	regionTableOffset     = 192 * kib
	regionTableBytes      = 64 * kib
	regionTableHeadBytes  = 16
	regionTableEntryBytes = 32

	// copyDistance is how far the second header or region table is from the first.
	copyDistance = 64 * kib

	// maxTableEntries holds for the region table and the metadata table.
	maxTableEntries = 2047
)

var (
	batRegion      = mustGUID("2dc27766-f623-4200-9d64-115e9bfd4a08")
	metadataRegion = mustGUID("8b7ca206-4790-4b9a-b8fe-575f050f886e")
)

type header struct {
	Signature      [4]byte
	Checksum       uint32
	SequenceNumber uint64
	FileWriteGUID  guid
	DataWriteGUID  guid
	LogGUID        guid
	LogVersion     uint16
	Version        uint16
	LogLength      uint32
	LogOffset      uint64
}

func (h *header) logPending() bool { return h.LogGUID != guid{} }
func (h *header) log() layer.Span  { return span(h.LogOffset, uint64(h.LogLength)) }

type regionTableHeader struct {
	Signature  [4]byte
	Checksum   uint32
	EntryCount uint32
	_          uint32
}

type regionTableEntry struct {
	GUID       guid
	FileOffset uint64
	Length     uint32
	Flags      uint32
}

const regionRequired = 1

type regions struct {
	bat, metadata layer.Span
	// all has every region, the header section and the log.
	all layer.Regions
}

// span moves a range that would overflow to where no file reaches.
func span(off, length uint64) layer.Span {
	start := layer.Offset(off)
	return layer.Span{Start: start, End: start + layer.Offset(length)}
}

// replica is one copy of a structure that the file holds twice.
type replica struct {
	offset int64
	data   []byte
}

// readReplicas returns the one or two copies that are intact. restore is the
// cure for a lost one, and is given what should be in its place.
func (s *structure) readReplicas(what, signature string, first int64, size int, restore func(replica) error) ([]replica, error) {
	var intact []replica
	var lost int64
	for _, off := range []int64{first, first + copyDistance} {
		b := make([]byte, size)
		if err := s.read(b, off); err != nil {
			return nil, err
		}
		if bytes.HasPrefix(b, []byte(signature)) && checksum(b) == le.Uint32(b[4:]) {
			intact = append(intact, replica{off, b})
		} else {
			lost = off
		}
	}
	switch len(intact) {
	case 0:
		return nil, layer.Malformed(s.file, first, "both copies of the %s fail their checksum", what)
	case 1:
		s.mendable(layer.Redundancy, layer.ErrorAt(s.file, lost, "this copy of the %s fails its checksum, so the other is used", what),
			"restored it from the other", func() error { return restore(replica{lost, intact[0].data}) })
	}
	return intact, nil
}

func (s *structure) readHeaders() error {
	copies, err := s.readReplicas("header", headerSignature, headerOffset, headerBytes, s.restoreHeader)
	if err != nil {
		return err
	}
	at := copies[0].offset
	s.header = decode[header](copies[0].data)
	// Disk2vhd writes the same header twice, which MS-VHDX does not provide for.
	if len(copies) == 2 {
		switch second := decode[header](copies[1].data); {
		case second.SequenceNumber > s.header.SequenceNumber:
			s.header, at = second, copies[1].offset
		case second.SequenceNumber == s.header.SequenceNumber && second != s.header:
			if err := s.salvageable(layer.ErrorAt(s.file, at, "the two headers differ, but have the same sequence number")); err != nil {
				return err
			}
		}
	}
	s.headerAt = at
	if s.header.Version != formatVersion {
		return s.unsupported(at, "format version %d", s.header.Version)
	}
	if s.header.logPending() && s.header.LogVersion != 0 {
		return s.unsupported(at, "log version %d", s.header.LogVersion)
	}
	return nil
}

func (s *structure) unsupported(off int64, format string, args ...any) error {
	return layer.ErrorAt(s.file, off, "the file needs "+format+", which diskfuse does not know", args...).
		Advise("convert the disk with the program that made it")
}

func (s *structure) readRegions() error {
	copies, err := s.readReplicas("region table", regionTableSignature, regionTableOffset, regionTableBytes, s.restoreRegionTable)
	if err != nil {
		return err
	}
	table := copies[0]
	if len(copies) == 2 && !bytes.Equal(table.data, copies[1].data) {
		s.note(layer.Redundancy, layer.ErrorAt(s.file, copies[1].offset, "the two region tables differ, so the first is used"))
	}
	count := decode[regionTableHeader](table.data).EntryCount
	if count > maxTableEntries {
		return layer.Malformed(s.file, table.offset, "the region table has %d entries, past the limit of %d", count, maxTableEntries)
	}
	r := &s.regions
	r.all = layer.NewRegions(layer.Span{End: headerSectionBytes}, s.header.log())
	seen := make(map[guid]bool)
	for i := range int64(count) {
		at := regionTableHeadBytes + i*regionTableEntryBytes
		e := decode[regionTableEntry](table.data[at:])
		at += table.offset
		place := span(e.FileOffset, uint64(e.Length))
		switch {
		case seen[e.GUID]:
			return layer.Malformed(s.file, at, "region %s is listed twice", e.GUID)
		case r.all.Overlaps(place.Start, int64(e.Length)):
			return layer.Malformed(s.file, at, "region %s overlaps the headers, the log or another region", e.GUID)
		case e.GUID == batRegion:
			r.bat = place
		case e.GUID == metadataRegion:
			r.metadata = place
		case e.Flags&regionRequired != 0:
			return s.unsupported(at, "region %s", e.GUID)
		}
		s.vetPlace("region "+e.GUID.String(), place)
		seen[e.GUID] = true
		r.all = layer.NewRegions(append(r.all, place)...)
	}
	if !seen[batRegion] || !seen[metadataRegion] {
		return layer.Malformed(s.file, table.offset, "the region table lacks the BAT or the metadata region")
	}
	return nil
}
