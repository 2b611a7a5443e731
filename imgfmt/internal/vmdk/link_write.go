package vmdk

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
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
		if err := l.source.renewIDs(); err != nil {
			return err
		}
		l.renewed = true
	}
	if l.hasBegun == nil {
		l.hasBegun = make(map[writer]bool)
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

// renewIDs tells every child of this link that it no longer fits. The digits
// are replaced in place, by as many new ones, so a torn write still leaves a
// valid descriptor.
func (s *source) renewIDs() error {
	e, err := s.edit()
	if err != nil {
		return err
	}
	cid := randomCID(max(e.cidWidth(keyCID), 1), canonicalCID(s.raw(keyCID)))
	e.replaceCID(keyCID, cid)
	return e.renewOthers(cid, randomUUID())
}

// renewOthers saves the identifiers that change along with the CID.
func (e *editor) renewOthers(cid, modification string) error {
	e.replace(keyLongID, randomLongID(cid))
	e.replace(keyModificationUUID, modification)
	return e.save()
}

// randomUUID returns a UUID of version 4.
func randomUUID() string {
	var u [16]byte
	_, _ = rand.Read(u[:]) // never fails
	u[6], u[8] = u[6]&0x0f|0x40, u[8]&0x3f|0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", u[:4], u[4:6], u[6:8], u[8:10], u[10:])
}

func randomDigits(count int) string {
	random := make([]byte, count)
	_, _ = rand.Read(random) // never fails
	return hex.EncodeToString(random)[:count]
}

// randomCID returns a CID that needs exactly width digits, and is neither an old
// one nor one with a meaning.
func randomCID(width int, old ...string) string {
	for {
		digits := randomDigits(width)
		if cid := strings.Repeat("0", cidDigits-width) + digits; digits[0] != '0' && cid < "fffffffe" && !slices.Contains(old, cid) {
			return cid
		}
	}
}

// randomLongID returns a long content ID, which ends in its CID.
func randomLongID(cid string) string { return randomDigits(3*cidDigits) + cid }
