package xfs

import "github.com/diskfuse/diskfuse/internal/rangemap"

type sector = [sectorBytes]byte

// overlay is a volume with the sectors that the log changed. Unlike a
// [rangemap.Patch], it can be read while it grows, and says what it changed.
type overlay struct {
	volume rangemap.Source
	// sectors are never changed, only replaced, so that several may share their bytes.
	sectors map[int64]*sector
}

// read fills b, which is whole sectors or a part of one, and reports whether the log changed any of it.
func (o *overlay) read(b []byte, off int64) (replayed bool, err error) {
	if s := o.sectors[off/sectorBytes]; s != nil && len(b) <= sectorBytes {
		copy(b, s[off%sectorBytes:])
		return true, nil
	}
	if err := rangemap.ReadFull(o.volume, b, off); err != nil || len(o.sectors) == 0 {
		return false, err
	}
	for at := 0; at < len(b); at += sectorBytes {
		if s := o.sectors[(off+int64(at))/sectorBytes]; s != nil {
			copy(b[at:], s[off%sectorBytes:])
			replayed = true
		}
	}
	return replayed, nil
}

// write lays b over the volume, at any offset.
func (o *overlay) write(b []byte, off int64) error {
	for len(b) > 0 {
		number, skip := off/sectorBytes, off%sectorBytes
		s := new(sector)
		if old := o.sectors[number]; old != nil {
			*s = *old
		} else if skip != 0 || len(b) < sectorBytes {
			if err := rangemap.ReadFull(o.volume, s[:], off-skip); err != nil {
				return err
			}
		}
		n := copy(s[skip:], b)
		o.sectors[number], b, off = s, b[n:], off+int64(n)
	}
	return nil
}
