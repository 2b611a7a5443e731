package xfs

import "errors"

const (
	// maxWritesInFlight is how many records Linux writes at once. After a power cut, any
	// of their sectors may be missing.
	maxWritesInFlight  = 8
	maxRecordSectors   = maxRecordBytes/sectorBytes + maxRecordBytes/bytesForEachHeader
	maxSectorsInFlight = maxWritesInFlight * maxRecordSectors

	maxLogBytes = 2 << 30
	// scanSectors are read at a time in the search for a record's header.
	scanSectors = 64
)

// activeLog is the part of the log that must be replayed. It is empty after an unmount.
type activeLog struct {
	tail, head position
	// torn says that incomplete writes follow the head.
	torn bool
}

func (a activeLog) empty() bool { return a.tail >= a.head }

// findActive finds the head, where the unbroken run of records ends, and the tail
// that the last of them names.
func (l *logRing) findActive() (activeLog, error) {
	written, err := l.findCycleChange()
	if err != nil || written == 0 {
		return activeLog{}, err
	}
	last, err := l.findLastRecord(written)
	if err != nil {
		return activeLog{}, err
	}
	active := activeLog{tail: last.tail, head: last.end, torn: last.end < written}
	if last.isUnmount() {
		active.tail = active.head
		return active, nil
	}
	if last.tail < max(last.end-l.sectors, l.sectors) || last.tail > last.start {
		return activeLog{}, errors.New("its last record names an impossible tail")
	}
	err = l.skipOverwritten(&active, written)
	return active, err
}

// findCycleChange returns a position that has not been written while the one before it
// has, or 0 for a log of zeros. Writes in flight may leave several, close to each other.
func (l *logRing) findCycleChange() (position, error) {
	cycle, err := l.cycleAt(0)
	if err != nil {
		return 0, err
	}
	if cycle == 0 {
		if second, err := l.cycleAt(1); err != nil || second == 0 {
			return 0, err
		}
		return 0, errors.New("its first sector is blank")
	}
	// This cycle has reached sector low, and has not written sector high.
	low, high := position(0), l.sectors
	for {
		probe := (low + high) / 2
		if high-low == 1 {
			// A damaged sector looks unwritten too, but the cycle goes on far beyond it.
			if probe = high + maxSectorsInFlight; probe >= l.sectors {
				break
			}
		}
		found, err := l.cycleAt(probe)
		if err != nil {
			return 0, err
		}
		// A write that wrapped may have landed, all but the first sector.
		reached := found == cycle || found == cycle+1 && probe < maxSectorsInFlight
		if reached && probe > high {
			low, high = probe, l.sectors
		} else if reached {
			low = probe
		} else if probe < high {
			high = probe
		} else {
			break
		}
	}
	return cycle*l.sectors + high, nil
}

func (l *logRing) cycleAt(p position) (position, error) {
	var s sector
	err := l.read(s[:], p)
	return cycleOf(s[:]), err
}

// findLastRecord returns the last whole record before the first write that did not
// land. It goes back over as many records as can have been in flight.
func (l *logRing) findLastRecord(written position) (last *record, err error) {
	// The first cycle is number 1.
	floor := max(written-l.sectors, l.sectors, written-maxSectorsInFlight-2*maxRecordSectors)
	// The whole records from runStart to last have no gap between them.
	at, runStart := written, written
	for range maxWritesInFlight + 1 {
		var found bool
		if at, found, err = l.headerBefore(at, floor); err != nil {
			return nil, err
		} else if !found {
			break
		}
		r, err := l.record(at)
		if errors.Is(err, errBadRecord) {
			continue
		} else if err != nil {
			return nil, err
		}
		// What lies before the tail or before an unmount had landed.
		if last != nil && r.end < last.tail {
			break
		}
		if last == nil || r.end != runStart {
			last = r
		}
		if runStart = r.start; r.isUnmount() {
			break
		}
	}
	if last == nil {
		return nil, errors.New("it has no whole record near its head")
	}
	return last, nil
}

// headerBefore returns the last position in a range at which a record starts.
func (l *logRing) headerBefore(end, floor position) (at position, found bool, err error) {
	buffer := make([]byte, scanSectors*sectorBytes)
	for end > floor {
		start := max(end-scanSectors, floor)
		if err := l.read(buffer[:(end-start)*sectorBytes], start); err != nil {
			return 0, false, err
		}
		for ; end > start; end-- {
			if l.startsRecord(buffer[(end-1-start)*sectorBytes:], end-1) {
				return end - 1, true, nil
			}
		}
	}
	return 0, false, nil
}

// skipOverwritten moves the tail past records that torn writes have run over. The writer
// may do that only once their changes are in place, but the record that said so is lost.
func (l *logRing) skipOverwritten(active *activeLog, written position) error {
	atRisk := min(written+maxSectorsInFlight-l.sectors, active.head)
	overwritten := active.tail
	for at := active.tail; at < atRisk; at++ {
		if cycle, err := l.cycleAt(at); err != nil {
			return err
		} else if cycle == at/l.sectors+1 {
			overwritten = at + 1
		}
	}
	var s sector
	for ; overwritten > active.tail && overwritten < active.head; overwritten++ {
		if err := l.read(s[:], overwritten); err != nil {
			return err
		}
		if l.startsRecord(s[:], overwritten) {
			break
		}
	}
	active.tail = overwritten
	return nil
}
