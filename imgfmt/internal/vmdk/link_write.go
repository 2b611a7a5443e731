package vmdk

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"regexp"
	"slices"
	"syscall"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// changedExtentCost stands in for the file descriptor that an extent keeps
// until it is committed.
const changedExtentCost = 128 << 10

// writer is the part of [layer.Writable] that an extent has.
type writer interface {
	Prepare(off int64) error
	Unit(off int64) (layer.Unit, error)
	Allocate(start, end int64, fill layer.Fill) error
	Pending() int64
	Commit() error
	Finish() error
}

var _ layer.Writable = (*link)(nil)

func (l *link) Prepare(off int64) error {
	e := l.extentAt(off)
	w, ok := e.mapper.(writer)
	if !ok || e.access != readWrite {
		return layer.Errorf(l.source.file.Name(), "the extent from byte %d of the disk is not writable", e.start).
			Advise("use --overlay to write there").Wrap(syscall.EPERM)
	}
	if !l.renewed {
		if err := l.source.renewCID(); err != nil {
			return err
		}
		l.renewed = true
	}
	if !slices.Contains(l.changed, w) {
		l.changed = append(l.changed, w)
		if !slices.Contains(l.begun, w) {
			l.begun = append(l.begun, w)
		}
	}
	return w.Prepare(off - e.start)
}

func (l *link) Unit(off int64) (layer.Unit, error) {
	e := l.extentAt(off)
	unit, err := e.mapper.(writer).Unit(off - e.start)
	unit.Start, unit.Limit = e.start+unit.Start, e.start+min(unit.Limit, e.size)
	return unit, err
}

func (l *link) Allocate(start, end int64, fill layer.Fill) error {
	e := l.extentAt(start)
	return e.mapper.(writer).Allocate(start-e.start, end-e.start, fill)
}

func (l *link) Pending() (bytes int64) {
	for _, w := range l.changed {
		bytes += w.Pending() + changedExtentCost
	}
	return bytes
}

func (l *link) Commit() error {
	for _, w := range l.changed {
		if err := w.Commit(); err != nil {
			return err
		}
	}
	l.changed = l.changed[:0]
	return nil
}

func (l *link) Finish() error {
	for _, w := range l.begun {
		if err := w.Finish(); err != nil {
			return err
		}
	}
	return nil
}

var (
	cidDigits    = regexp.MustCompile(`(?i)(?:^|[\r\n])(?:[^\x21-\x7e\r\n])*CID[^\x21-\x7e\r\n]*=[^\x21-\x7e\r\n]*"?(?:0x)?([0-9a-f]+)`)
	longIDDigits = regexp.MustCompile(`(?i)[\r\n]\s*ddb\.longContentID\s*=\s*"([0-9a-f]{32})"`)
)

// renewCID tells every child of this link that it no longer fits. The digits
// are replaced in place, by as many new ones, so a torn write still leaves a
// valid descriptor.
func (s *source) renewCID() error {
	raw, err := s.read()
	if err != nil {
		return err
	}
	view, first, stride := asciiView(raw)
	view, _, _ = bytes.Cut(view, []byte{0})
	cids := cidDigits.FindAllSubmatchIndex(view, -1)
	if cids == nil {
		return nil
	}
	old := view[cids[0][2]:cids[0][3]]
	long := randomLongID(min(len(old), 8), canonicalCID(string(old)))
	low, high := len(raw), 0
	patch := func(start, end int) {
		digits := long[len(long)-(end-start):]
		for i := range digits {
			at := first + (start+i)*stride
			raw[at], low, high = digits[i], min(low, at), max(high, at+1)
		}
	}
	for _, match := range cids {
		patch(max(match[2], match[3]-8), match[3])
	}
	if match := longIDDigits.FindSubmatchIndex(view); match != nil {
		patch(match[2], match[3])
	}
	return s.file.WriteDurably(raw[low:high], s.offset+int64(low))
}

// randomLongID returns 32 digits that end in a CID of the given width, which is
// neither old nor one with a meaning.
func randomLongID(width int, old string) string {
	for {
		var random [16]byte
		_, _ = rand.Read(random[:]) // never fails
		long := []byte(hex.EncodeToString(random[:]))
		copy(long[24:32-width], "00000000")
		if cid := string(long[24:]); cid != old && cid < "fffffffe" && long[32-width] != '0' {
			return string(long)
		}
	}
}
