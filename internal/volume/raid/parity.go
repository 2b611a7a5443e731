package raid

import "github.com/diskfuse/diskfuse/internal/rangemap"

// The layouts of RAID 5 and 6. Parity starts on the last member and moves left,
// or on the first and moves right. In a symmetric layout a stripe's data starts
// after its parity, and else on the first member.
const (
	LeftAsymmetric = iota
	RightAsymmetric
	LeftSymmetric
	RightSymmetric
	ParityFirst
	ParityLast

	// These are RAID 6 as the Common RAID Disk Data Format (DDF) has it.
	ddfZeroRestart = 8
	ddfNRestart    = 9
	ddfNContinue   = 10
	// From qLast on come the first five again, as RAID 5 with Q on one more member.
	qLast = 16
)

const none = -1

// stripe says which members hold one stripe's parity, and in what order the rest hold its data.
type stripe struct {
	p, q      int // q is none below RAID 6
	firstData int // where to start looking for data, going round the members
}

// parityArray is a RAID 4, 5 or 6 array.
type parityArray struct {
	Array
	dataMembers int64
}

func (a Array) withParity() (*rangemap.View, error) {
	parities, known := 1, a.Layout <= ParityLast
	switch a.Level {
	case 4:
		a.Layout, known = ParityLast, true
	case 6:
		parities = 2
		known = known || a.isDDF() || qLast <= a.Layout && a.Layout <= qLast+ParityFirst
	}
	if !known || len(a.Members) <= parities {
		return nil, a.unknownLayout()
	}
	if a.Missing() > parities {
		return nil, ErrTooFew
	}
	p := &parityArray{a, int64(len(a.Members) - parities)}
	return rangemap.NewView(p, a.MemberBytes/a.ChunkBytes*a.ChunkBytes*p.dataMembers), nil
}

func (a *Array) isDDF() bool { return ddfZeroRestart <= a.Layout && a.Layout <= ddfNContinue }

// rotate places one parity chunk among width members.
func rotate(layout uint32, row int64, width int) stripe {
	s := stripe{p: int(row % int64(width)), q: none}
	switch layout {
	case LeftAsymmetric, LeftSymmetric:
		s.p = width - 1 - s.p
	case ParityFirst:
		s.p = 0
	case ParityLast:
		s.p = width - 1
	}
	if layout == LeftSymmetric || layout == RightSymmetric {
		s.firstData = s.p
	}
	return s
}

func (a *parityArray) stripe(row int64) (s stripe) {
	width := len(a.Members)
	switch {
	case a.Level != 6:
		return rotate(a.Layout, row, width)
	case a.Layout >= qLast:
		s = rotate(a.Layout-qLast, row, width-1)
		s.q = width - 1
		return s
	case a.Layout == ddfNContinue:
		s = rotate(LeftSymmetric, row, width)
		s.q = (s.p + width - 1) % width
		return s
	case a.Layout == ddfZeroRestart:
		s = rotate(RightAsymmetric, row, width)
	case a.Layout == ddfNRestart:
		s = rotate(LeftAsymmetric, row+1, width)
	case a.Layout == ParityLast:
		s.p = width - 2
	default:
		s = rotate(a.Layout, row, width)
	}
	s.q = (s.p + 1) % width
	return s
}

// dataMember returns the member that holds the stripe's data chunk of this index.
func (s stripe) dataMember(index, width int) int {
	for member := s.firstData; ; member = (member + 1) % width {
		if member == s.p || member == s.q {
			continue
		}
		if index--; index < 0 {
			return member
		}
	}
}

func (a *parityArray) Map(off, _ int64) (rangemap.Run, error) {
	chunk, within := off/a.ChunkBytes, off%a.ChunkBytes
	row := chunk / a.dataMembers
	s, at := a.stripe(row), row*a.ChunkBytes+within
	wanted := s.dataMember(int(chunk%a.dataMembers), len(a.Members))
	good, length := a.Members[wanted].holds(at, a.ChunkBytes-within)
	anyLost := false
	if good {
		run := a.at(wanted, at, length)
		if !run.IsLost() || a.Dirty {
			return run, nil
		}
		anyLost, length = true, run.Length
	}
	alsoLost := s.q
	for member, lost := 0, 0; member < len(a.Members); member++ {
		if member == wanted {
			continue
		}
		if good, length = a.Members[member].holds(at, length); good {
			run := a.at(member, at, length)
			if length = run.Length; !run.IsLost() {
				continue
			}
			anyLost = true
		}
		if lost++; lost > 1 || s.q == none {
			return noCopy(anyLost, length)
		}
		alsoLost = member
	}
	return rangemap.At(a.recovery(s, wanted, alsoLost), at, length), nil
}

// recovery returns the sum of the other members that gives wanted, and that does
// without alsoLost. P is the sum of the data, and Q a sum with weights.
func (a *parityArray) recovery(s stripe, wanted, alsoLost int) (terms sum) {
	var weights []byte
	if alsoLost != s.q {
		weights = a.weights(s)
	}
	for i, m := range a.Members {
		if i == wanted || i == alsoLost {
			continue
		}
		factor := byte(1)
		if weights != nil {
			// Adding P, times the weight of alsoLost, to Q cancels that member.
			if i != s.q {
				factor = weights[i] ^ weights[alsoLost]
			}
			factor = divide(factor, weights[wanted]^weights[alsoLost])
		}
		terms = append(terms, term{m.Data, factor})
	}
	return terms
}

// weights returns each member's weight in Q, which is 0 for P and Q themselves.
// Linux counts the data from Q on; DDF goes by the member's place.
func (a *parityArray) weights(s stripe) []byte {
	weights, exponent := make([]byte, len(a.Members)), 0
	for i := range weights {
		member := (s.q + 1 + i) % len(weights)
		if member == s.p || member == s.q {
			continue
		}
		if a.isDDF() {
			exponent = member
		}
		weights[member] = powers[exponent]
		exponent++
	}
	return weights
}
