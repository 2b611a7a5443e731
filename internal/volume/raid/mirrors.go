package raid

import (
	"iter"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// firstGood returns the first usable one of a range's copies, each a member and
// an offset. Copies may differ after a crash, and Linux then keeps the first.
func (a *Array) firstGood(copies iter.Seq2[int64, int64], length int64) (rangemap.Run, error) {
	anyLost := false
	for member, off := range copies {
		var good bool
		if good, length = a.Members[member].holds(off, length); !good {
			continue
		}
		run := a.at(int(member), off, length)
		if !run.IsLost() || a.Dirty {
			return run, nil
		}
		anyLost, length = true, run.Length
	}
	return noCopy(anyLost, length)
}

func (a Array) mirrored() (*rangemap.View, error) {
	if a.Missing() == len(a.Members) {
		return nil, ErrTooFew
	}
	var order []int64
	for _, writeMostly := range []bool{false, true} {
		for i, m := range a.Members {
			if m.WriteMostly == writeMostly {
				order = append(order, int64(i))
			}
		}
	}
	return rangemap.NewView(rangemap.MapFunc(func(off, length int64) (rangemap.Run, error) {
		return a.firstGood(func(yield func(member, off int64) bool) {
			for _, member := range order {
				if !yield(member, off) {
					return
				}
			}
		}, length)
	}), a.MemberBytes), nil
}

// The fields of a RAID 10 layout, after a byte each for the near and the far copies.
const (
	layoutOffset    = 1 << 16 // a far copy is in the next stripe, not in another part of the members
	layoutSetsShift = 17

	oneSet        = 0
	setsByMembers = 1 // from Linux 3.9 to 4.2
	setsByCopies  = 2
)

// raid10 is where the copies of a RAID 10 array's chunks lie. Near copies follow
// each other. Each far copy repeats them further on, moved along within a set of members.
type raid10 struct {
	members, near, far int64
	setMembers         int64
	// rowStep and farStep count chunks of a member: from one stripe of first
	// copies to the next, and from one far copy to the next.
	rowStep, farStep int64
}

// copies yields the member of each copy of a chunk, and its offset there plus within.
func (g *raid10) copies(chunk, chunkBytes, within int64) iter.Seq2[int64, int64] {
	return func(yield func(member, off int64) bool) {
		for place := chunk * g.near; place < (chunk+1)*g.near; place++ {
			member, row := place%g.members, place/g.members*g.rowStep
			for range g.far {
				if !yield(member, row*chunkBytes+within) {
					return
				}
				member, row = g.nextInSet(member), row+g.farStep
			}
		}
	}
}

// nextInSet returns where the next far copy goes. The last set takes in the members left over.
func (g *raid10) nextInSet(member int64) int64 {
	lastStart, leftOver := (g.members/g.setMembers-1)*g.setMembers, g.members%g.setMembers
	moved := member + g.near
	if leftOver > 0 && moved > lastStart {
		return lastStart + (moved-lastStart)%(g.setMembers+leftOver)
	}
	return member/g.setMembers*g.setMembers + moved%g.setMembers
}

func (a Array) stripedMirrors() (*rangemap.View, error) {
	g := &raid10{members: int64(len(a.Members)), near: int64(a.Layout & 0xff), far: int64(a.Layout >> 8 & 0xff)}
	if g.near == 0 || g.far == 0 || g.near*g.far > g.members {
		return nil, a.unknownLayout()
	}
	switch a.Layout >> layoutSetsShift {
	case oneSet:
		g.setMembers = g.members
	case setsByMembers:
		g.setMembers = g.members / g.far
	case setsByCopies:
		g.setMembers = g.near * g.far
	default:
		return nil, a.unknownLayout()
	}
	chunks := a.MemberBytes / a.ChunkBytes / g.far * g.members / g.near
	rows := (chunks*g.near*g.far + g.members - 1) / g.members
	if g.rowStep, g.farStep = 1, rows/g.far; a.Layout&layoutOffset != 0 {
		g.rowStep, g.farStep = g.far, 1
	}
	// The pattern of members repeats after as many chunks as there are members.
	for chunk := range g.members {
		present := false
		for member := range g.copies(chunk, 0, 0) {
			present = present || a.Members[member].Data != nil
		}
		if !present {
			return nil, ErrTooFew
		}
	}
	return rangemap.NewView(rangemap.MapFunc(func(off, _ int64) (rangemap.Run, error) {
		within := off % a.ChunkBytes
		return a.firstGood(g.copies(off/a.ChunkBytes, a.ChunkBytes, within), a.ChunkBytes-within)
	}), chunks*a.ChunkBytes), nil
}
