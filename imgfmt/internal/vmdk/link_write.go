package vmdk

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"syscall"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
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
		if err := l.source.renewIDs(); err != nil {
			return err
		}
		l.renewed, l.hasBegun = true, make(map[writer]bool)
	}
	if !slices.Contains(l.changed, w) {
		l.changed = append(l.changed, w)
		if !l.hasBegun[w] {
			l.begun, l.hasBegun[w] = append(l.begun, w), true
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

func (l *link) MarkClean() error {
	for _, w := range l.begun {
		if marked, ok := w.(layer.Marked); ok {
			if err := marked.MarkClean(); err != nil {
				return err
			}
		}
	}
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
	cidDigits          = regexp.MustCompile(`(?i)(?:^|[\r\n])(?:[^\x21-\x7e\r\n])*CID[^\x21-\x7e\r\n]*=[^\x21-\x7e\r\n]*"?-?(?:0x)?([0-9a-f]+)`)
	modificationDigits = regexp.MustCompile(`(?i)[\r\n]\s*ddb\.uuid\.modification\s*=\s*"?\{?([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})`)
	longIDDigits       = regexp.MustCompile(`(?i)[\r\n]\s*ddb\.longContentID\s*=\s*"([0-9a-f]{32})"`)
)

// renewIDs tells every child of this link that it no longer fits. The digits
// are replaced in place, by as many new ones, so a torn write still leaves a
// valid descriptor.
func (s *source) renewIDs() error {
	raw, err := s.read()
	if err != nil {
		return err
	}
	view, first, stride := charset.ASCIIView(raw)
	view, _, _ = bytes.Cut(view, []byte{0})
	low, high := len(raw), 0
	// patch puts the end of value in view[start:end].
	patch := func(start, end int, value string) {
		for i, digit := range []byte(value[len(value)-(end-start):]) {
			at := first + (start+i)*stride
			raw[at], low, high = digit, min(low, at), max(high, at+1)
		}
	}
	if cids := cidDigits.FindAllSubmatchIndex(view, -1); cids != nil {
		old := view[cids[0][2]:cids[0][3]]
		long := randomLongID(min(len(old), 8), canonicalCID(string(old)))
		for _, match := range cids {
			patch(max(match[2], match[3]-8), match[3], long)
		}
		if match := longIDDigits.FindSubmatchIndex(view); match != nil {
			patch(match[2], match[3], long)
		}
	}
	modification := randomUUID()
	for _, match := range modificationDigits.FindAllSubmatchIndex(view, -1) {
		patch(match[2], match[3], modification)
	}
	if high == 0 {
		return nil
	}
	return s.file.WriteDurably(raw[low:high], s.offset+int64(low))
}

// randomUUID returns a UUID of version 4.
func randomUUID() string {
	var u [16]byte
	_, _ = rand.Read(u[:]) // never fails
	u[6], u[8] = u[6]&0x0f|0x40, u[8]&0x3f|0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", u[:4], u[4:6], u[6:8], u[8:10], u[10:])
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
