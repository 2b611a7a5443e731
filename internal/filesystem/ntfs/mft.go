package ntfs

import (
	"cmp"
	"fmt"
	"io"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	// mirrorRecords is how many records $MFTMirr repeats on every volume.
	mirrorRecords = 4
	maxRecords    = 1 << 32
	// mftBlockBytes is how much of the MFT is read and cached at once.
	mftBlockBytes = 4096
)

// openMFT finds the runs of the MFT, and which records must come from its mirror.
func (v *volume) openMFT() error {
	first, err := v.readRecord(v.source, v.mftOffset, recordMFT)
	if err == nil {
		err = v.mapMFT(first)
	}
	if err != nil {
		if !v.useMirror(recordMFT, err) || v.mapMFT(v.mirrored[recordMFT]) != nil {
			return err
		}
	}
	for number := uint64(recordMFT + 1); number < mirrorRecords; number++ {
		if _, err := v.record(number); err != nil {
			v.useMirror(number, err)
		}
	}
	return nil
}

func (v *volume) useMirror(number uint64, cause error) bool {
	spare, err := v.readRecord(v.source, v.mirrorOffset, number)
	if err != nil {
		return false
	}
	v.mirrored[number] = spare
	v.warn("record %d is unusable (%v), so its copy in $MFTMirr is used", number, cause)
	return true
}

// mapMFT sets v.mft from the MFT's own record. The records with its further runs
// lie in the MFT too, so each piece is read through the pieces before it.
func (v *volume) mapMFT(base record) error {
	f := &file{volume: v, number: recordMFT, base: base}
	if err := f.readList(); err != nil {
		return err
	}
	head, err := f.find(kindData, nil)
	if err != nil {
		return err
	}
	if head == nil || head.resident() || !base.has(recordInUse) {
		return filesystem.Damaged("record 0 does not describe the MFT")
	}
	s, err := f.stream(head)
	if err != nil {
		return err
	}
	pieces := s.pieces
	s.pieces = pieces[:1]
	if start, err := s.runAt(0); err != nil || start.lcn<<v.clusterShift != v.mftOffset {
		return filesystem.Damaged("record 0 and the boot sector disagree on where the MFT starts")
	}
	v.mft = rangemap.NewView(s, min(s.size, maxRecords*int64(v.recordBytes)))
	var lost error
	for i := 1; i < len(pieces); i++ {
		if _, err := s.runs(&pieces[i]); err != nil {
			// It must not be tried again, since its record may lie in itself.
			pieces[i].runs.Store(new([]run))
			lost = cmp.Or(lost, err)
		}
		s.pieces = pieces[:i+1]
	}
	if lost != nil {
		v.warn("a part of $MFT cannot be found (%v), so some files are unreadable", lost)
	}
	return nil
}

// record returns the record with a number, whether or not it is in use.
func (v *volume) record(number uint64) (record, error) {
	if number < mirrorRecords && v.mirrored[number] != nil {
		return v.mirrored[number], nil
	}
	if v.mft == nil || number >= uint64(v.mft.Size())/uint64(v.recordBytes) {
		return nil, filesystem.Damaged("record %d lies outside the MFT", number)
	}
	size := int64(v.recordBytes)
	blockBytes := max(mftBlockBytes, size)
	off := int64(number) * size
	start := off &^ (blockBytes - 1)
	block, err := v.mftBlocks.Block(start, int(min(blockBytes, v.mft.Size()-start)), func(block []byte) error {
		if err := rangemap.ReadFull(v.mft, block, start); err != nil {
			return err
		}
		// Once a record is checked, its signature has served, and makes room for the verdict.
		for at := int64(0); at+size <= int64(len(block)); at += size {
			block[at] = byte(checkRecord(block[at:at+size], uint64((start+at)/size)))
		}
		return nil
	})
	if err != nil { // the unreadable bytes may be a neighbour's
		return v.readRecord(v.mft, 0, number)
	}
	r := block[off-start:][:size]
	return r, recordError(number, flaw(r[0]))
}

// readRecord reads a record, without the cache, from the table at start in from.
func (v *volume) readRecord(from io.ReaderAt, start int64, number uint64) (record, error) {
	r := make(record, v.recordBytes)
	if err := rangemap.ReadFull(from, r, start+int64(number)*int64(len(r))); err != nil {
		return nil, fmt.Errorf("record %d: %w", number, err)
	}
	return r, recordError(number, checkRecord(r, number))
}

func recordError(number uint64, f flaw) error {
	if f == flawless {
		return nil
	}
	return filesystem.Damaged("record %d %v", number, f)
}
