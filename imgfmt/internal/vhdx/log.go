package vhdx

import (
	"bytes"
	"cmp"
	"hash/crc32"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// The log is a ring of 4 KiB sectors. An entry is a header, its descriptors,
// and then a data sector for each data descriptor:
//
//	| "loge" header, "desc" "zero" "desc" ... | "data" ... | "data" ... |
const (
	logSectorBytes   = 4 * kib
	entryHeaderBytes = 64
	descriptorBytes  = 32

	entrySignature          = "loge"
	dataDescriptorSignature = "desc"
	zeroDescriptorSignature = "zero"
	dataSectorSignature     = "data"

	// maxUpdates bounds the descriptors that are replayed. The usual log, of
	// 1 MiB, has room for a thirty-second of them.
	maxUpdates = 1 << 20
)

type entryHeader struct {
	Signature         [4]byte
	Checksum          uint32
	EntryLength       uint32
	Tail              uint32
	SequenceNumber    uint64
	DescriptorCount   uint32
	_                 uint32
	LogGUID           guid
	FlushedFileOffset uint64
	LastFileOffset    uint64
}

type descriptor struct {
	Signature     [4]byte
	TrailingBytes [4]byte
	// LeadingBytes is the ZeroLength of a zero descriptor.
	LeadingBytes   [8]byte
	FileOffset     uint64
	SequenceNumber uint64
}

// entry is a valid log entry.
type entry struct {
	entryHeader
	offset int64 // in the log
	// previous is the entry that this one directly follows, in place and in
	// number, and first is the earliest that can be reached that way.
	previous, first *entry
}

// ring reads the log.
type ring struct {
	file          hostfs.File
	start, length int64
	id            guid
	// used says that some entry, valid or not, bears the log's GUID.
	used bool
	buf  [logSectorBytes]byte
}

// locate returns the file offset of a position, which may have wrapped.
func (r *ring) locate(position int64) int64 { return r.start + position%r.length }

// sector returns bytes that last until the next call.
func (r *ring) sector(position int64) ([]byte, error) {
	return r.buf[:], layer.Read(r.file, r.buf[:], r.locate(position))
}

// entryAt returns the entry at off, or nil if no valid one is there. It gives
// the updates to visit as it meets them, before it knows which is the case.
func (r *ring) entryAt(off int64, visit func(update)) (*entry, error) {
	b, err := r.sector(off)
	if err != nil || !bytes.HasPrefix(b, []byte(entrySignature)) {
		return nil, err
	}
	e := &entry{entryHeader: decode[entryHeader](b), offset: off}
	if e.LogGUID != r.id {
		return nil, nil
	}
	r.used = true
	length := int64(e.EntryLength)
	descriptorsEnd := entryHeaderBytes + int64(e.DescriptorCount)*descriptorBytes
	if length%logSectorBytes != 0 || length > r.length || descriptorsEnd > length || e.SequenceNumber == 0 {
		return nil, nil
	}
	dataEnd := layer.RoundUp(descriptorsEnd, logSectorBytes)
	sum := checksum(b)
	for at := int64(0); at < length; at += logSectorBytes {
		if at > 0 {
			// Stopping at the next header keeps a scan of the whole log linear.
			if b, err = r.sector(off + at); err != nil || bytes.HasPrefix(b, []byte(entrySignature)) {
				return nil, err
			}
			sum = crc32.Update(sum, castagnoli, b)
		}
		if at >= descriptorsEnd && at < dataEnd && !isDataSector(b, e.SequenceNumber) {
			return nil, nil
		}
		for d := max(at, entryHeaderBytes); d < min(at+logSectorBytes, descriptorsEnd); d += descriptorBytes {
			u, ok := decode[descriptor](b[d-at:]).update(e.SequenceNumber, r.locate(off+dataEnd))
			if !ok {
				return nil, nil
			}
			if !u.zero() {
				dataEnd += logSectorBytes
			}
			visit(u)
		}
	}
	if dataEnd > length || sum != e.Checksum {
		return nil, nil
	}
	return e, nil
}

func isDataSector(b []byte, sequence uint64) bool {
	return string(b[:4]) == dataSectorSignature && uint64(le.Uint32(b[4:]))<<32|uint64(le.Uint32(b[logSectorBytes-4:])) == sequence
}

// update returns what d asks for, given where its data sector would be.
func (d descriptor) update(sequence uint64, dataSector int64) (u update, ok bool) {
	length := uint64(logSectorBytes)
	switch string(d.Signature[:]) {
	case dataDescriptorSignature:
		u = update{source: dataSector, leading: d.LeadingBytes, trailing: d.TrailingBytes}
	case zeroDescriptorSignature:
		length = le.Uint64(d.LeadingBytes[:])
	default:
		return u, false
	}
	u.Span = span(d.FileOffset, length)
	return u, d.SequenceNumber == sequence && (d.FileOffset|length)%logSectorBytes == 0
}

// activeSequence returns the newest sequence that is valid and complete, from
// its tail to its head, and the number of valid entries that are newer still.
func (r *ring) activeSequence() (active []*entry, stranded int, err error) {
	var entries []*entry
	startsAt := make(map[int64]*entry)
	for off := int64(0); off < r.length; off += logSectorBytes {
		e, err := r.entryAt(off, func(update) {})
		if err != nil {
			return nil, 0, err
		}
		if e != nil {
			e.first = e
			entries, startsAt[off] = append(entries, e), e
			off += int64(e.EntryLength) - logSectorBytes
		}
	}
	slices.SortStableFunc(entries, func(a, b *entry) int { return cmp.Compare(a.SequenceNumber, b.SequenceNumber) })
	var head *entry
	for _, e := range entries {
		if next := startsAt[(e.offset+int64(e.EntryLength))%r.length]; next != nil && next.SequenceNumber == e.SequenceNumber+1 {
			next.previous, next.first = e, e.first
		}
		stranded++
		if tail := startsAt[int64(e.Tail)]; tail != nil && tail.first == e.first && tail.SequenceNumber <= e.SequenceNumber {
			head, stranded = e, 0
		}
	}
	for e := head; e != nil; e = e.previous {
		if active = append(active, e); e.offset == int64(head.Tail) {
			break
		}
	}
	slices.Reverse(active)
	return active, stranded, nil
}

// replayLog makes s.file read as the file would after a replay.
func (s *structure) replayLog() error {
	if !s.header.logPending() {
		return nil
	}
	f, log := s.file.File, s.header.log()
	r := &ring{file: f, start: log.Start, length: log.End - log.Start, id: s.header.LogGUID}
	if r.start < headerSectionBytes || (r.start|r.length)%logSectorBytes != 0 || !hostfs.Contains(f, r.start, r.length) {
		return s.salvageable(layer.ErrorAt(f, headerOffset, "a log is pending, but it is misplaced or cut off"))
	}
	active, stranded, err := r.activeSequence()
	switch {
	case err != nil:
		return err
	case !r.used:
		// A writer names the log in the header before it writes the first entry.
		s.mendable(layer.Unclean, layer.Errorf(f.Name(), "the file was not closed cleanly; its log holds nothing to replay"), "marked the log as empty", s.flushLog)
		return nil
	case active == nil:
		return s.salvageable(layer.ErrorAt(f, r.start, "a log is pending, but it holds no complete sequence of entries"))
	}
	head := active[len(active)-1]
	truncated := head.FlushedFileOffset > uint64(f.Size())
	if truncated {
		if err := s.salvageable(layer.ErrorAt(f, f.Size(), "the file is cut off: its log says that it had %d bytes", head.FlushedFileOffset)); err != nil {
			return err
		}
	}
	updates, refusal, err := r.updates(active)
	if err != nil {
		return err
	}
	if refusal != nil {
		return s.salvageable(refusal)
	}
	s.file.patches = flatten(updates)
	// What a truncated file has lost must not come back as zeros.
	if !truncated {
		s.file.grow(layer.Offset(head.LastFileOffset))
	}
	s.mendable(layer.Unclean, layer.Errorf(f.Name(), "the file was not closed cleanly; its log was replayed in memory, and the file is unchanged"),
		"replayed the log into the file", s.flushLog)
	if stranded > 0 {
		s.note(layer.Damage, layer.ErrorAt(f, r.start, "the log has a gap, and the entries after it were not replayed, so the last writes may be missing").
			Advise("if the machine did not crash, "+layer.AdviceCopy))
	}
	return nil
}

// updates returns the updates of a sequence in order, or why they cannot be made.
func (r *ring) updates(sequence []*entry) (updates []update, refusal *layer.Error, err error) {
	var count int64
	for _, e := range sequence {
		count += int64(e.DescriptorCount)
	}
	if count > maxUpdates {
		return nil, layer.ErrorAt(r.file, r.start, "the log has %d updates, past the limit of %d", count, maxUpdates), nil
	}
	// The replay itself depends on these, and no writer logs changes to them.
	fixed := layer.NewRegions(layer.Span{End: regionTableOffset}, layer.Span{Start: r.start, End: r.start + r.length})
	updates = make([]update, 0, count)
	for _, e := range sequence {
		sound := true
		again, err := r.entryAt(e.offset, func(u update) {
			sound = sound && u.End <= layer.MaxOffset && !fixed.Overlaps(u.Start, u.End-u.Start)
			if u.End > u.Start {
				updates = append(updates, u)
			}
		})
		switch {
		case err != nil:
			return nil, nil, err
		case again == nil || again.entryHeader != e.entryHeader:
			return nil, nil, layer.Errorf(r.file.Name(), "the log changed while it was read").Advise("stop the program that writes the file")
		case !sound:
			return nil, layer.ErrorAt(r.file, r.locate(e.offset), "a log entry writes to the headers, to the log or past any file's end"), nil
		}
	}
	return updates, nil, nil
}
