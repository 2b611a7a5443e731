// Package raid maps an array to its members, for every kind of volume that has
// arrays. Levels and layouts have the numbers that Linux's MD driver gives them.
//
//	view, err := raid.Array{Level: 5, Layout: raid.LeftSymmetric, ...}.View()
//
// Data is dealt to the members in chunks. A stripe is one chunk of each:
//
//	RAID 0       RAID 5, left-symmetric    RAID 10, 2 near    RAID 10, 2 far
//	0  1  2      0  1  P                   0  0  1            0  1  2
//	3  4  5      3  P  2                   1  2  2            ...
//	6  7  8      P  4  5                   3  3  4            2  0  1
package raid

import (
	"errors"
	"fmt"
	"slices"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	// MaxMembers is as many as RAID 6 can tell apart.
	MaxMembers = 255
	// maxBytes bounds an array's members together, so that no offset overflows.
	maxBytes = 1 << 61
)

// Level is 0, 1, 4, 5, 6, 10 or Linear.
type Level int32

// Linear lays members end to end.
const Linear Level = -1

func (l Level) String() string {
	if l == Linear {
		return "linear"
	}
	return fmt.Sprint("raid", int32(l))
}

// HasParity reports whether a missing member's data is computed, and not just
// read elsewhere. After a crash, that may be wrong where a write was under way.
func (l Level) HasParity() bool { return l == 4 || l == 5 || l == 6 }

// ErrTooFew says that the members which are there do not hold all of the array.
var ErrTooFew = errors.New("too few of its members are usable")

var errNoCopy = errors.New("no member of the array has a good copy of this range")

// Array is the shape and the members of an array.
type Array struct {
	Level      Level
	Layout     uint32
	ChunkBytes int64
	// MemberBytes is how much of each member is used. RAID 0 and linear arrays
	// ignore it, and use all of each.
	MemberBytes int64
	Members     []Member
	// Salvaged says that members may have lost ranges. The others then stand in for
	// those, unless the array is Dirty: not known to agree with itself.
	Salvaged, Dirty bool
}

// Member is one place in an array.
type Member struct {
	// Data is the member's data area, or nil if it is missing or must not be used.
	Data rangemap.Source
	// Bad lists the parts of Data that must not be used.
	Bad rangemap.Spans
	// WriteMostly says that RAID 1 reads it only as a last resort. Writes need
	// not wait for such a member, so after a crash it may lack the last ones.
	WriteMostly bool
}

// View returns the array's bytes.
func (a Array) View() (*rangemap.View, error) {
	if len(a.Members) == 0 || len(a.Members) > MaxMembers {
		return nil, fmt.Errorf("it has %d members, and the limit is %d", len(a.Members), MaxMembers)
	}
	room := maxBytes / int64(len(a.Members))
	a.Members = slices.Clone(a.Members)
	for i, m := range a.Members {
		if a.MemberBytes < 0 || a.MemberBytes > room || m.Data != nil && m.Data.Size() > room {
			return nil, errors.New("its size is not valid")
		}
		a.Members[i].Bad = m.Bad.Merged()
	}
	if chunked := a.Level != 1 && a.Level != Linear; a.ChunkBytes < 0 || a.ChunkBytes > room || chunked && a.ChunkBytes == 0 {
		return nil, errors.New("its chunk size is not valid")
	}
	switch a.Level {
	case Linear:
		return a.linear()
	case 0:
		return a.striped()
	case 1:
		return a.mirrored()
	case 4, 5, 6:
		return a.withParity()
	case 10:
		return a.stripedMirrors()
	}
	return nil, fmt.Errorf("its level, %d, is not known", a.Level)
}

// Missing returns how many places have no usable member.
func (a Array) Missing() (count int) {
	for _, m := range a.Members {
		if m.Data == nil {
			count++
		}
	}
	return count
}

func (a Array) unknownLayout() error {
	return fmt.Errorf("%s with %d members and layout %#x is not known", a.Level, len(a.Members), a.Layout)
}

// holds reports whether the member's byte at off can be used, and for how many
// of length bytes the answer stays the same.
func (m *Member) holds(off, length int64) (good bool, same int64) {
	if m.Data == nil {
		return false, length
	}
	bad, same := m.Bad.Find(off)
	return !bad, min(length, same)
}

// at returns a run of a member, which says if it is lost.
func (a *Array) at(member int, off, length int64) rangemap.Run {
	if a.Salvaged {
		return rangemap.Examine(a.Members[member].Data, off, length)
	}
	return rangemap.At(a.Members[member].Data, off, length)
}

// noCopy answers for a range that no member can give. What salvage has lost stays zeros.
func noCopy(anyLost bool, length int64) (rangemap.Run, error) {
	if anyLost {
		return rangemap.Lost(length), nil
	}
	return rangemap.Run{}, errNoCopy
}

// only returns a run of a member that has no other copy.
func (m *Member) only(off, length int64) (rangemap.Run, error) {
	good, length := m.holds(off, length)
	if !good {
		return rangemap.Run{}, errNoCopy
	}
	return rangemap.At(m.Data, off, length), nil
}
