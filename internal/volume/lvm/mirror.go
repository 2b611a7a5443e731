package lvm

import (
	"errors"
	"fmt"
	"slices"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume/raid"
)

// A mirror's log has a header, and a bit for each region, set if all legs agree on it.
const (
	logMagic     = 0x4d695272 // "MiRr"
	logVersionAt = 4
	logRegionsAt = 8
	logVersion   = 2
	logBitsAt    = 1024
)

var errOutOfSync = errors.New("the mirror's first leg is missing, and the others are not in sync in this range")

// mirror maps a segment of the old mirror type. Its first leg is what the
// others are copied from, so they count only where the log vouches for them.
func (b *builder) mirror(v *built, s segment) (rangemap.Mapper, error) {
	v.detail("type", "mirror")
	legs := s.text.list("mirrors")
	if len(legs) == 0 || len(legs)%2 != 0 {
		return nil, malformed("a mirror with no legs")
	}
	first, lack := b.leg(v, legs[:2], s.size)
	if lack == nil && b.salvaged {
		return b.withSpareLegs(v, s, first, legs[2:])
	} else if lack == nil {
		return first, nil
	}
	for pair := range slices.Chunk(legs[2:], 2) {
		leg, err := b.leg(v, pair, s.size)
		if err != nil {
			continue
		}
		log, err := b.mirrorLog(v, s)
		if err != nil {
			return nil, fmt.Errorf("no log shows that its other legs are in sync, and of the first, %w", lack)
		}
		b.warn("%s is read degraded: %v", b.what(v.lv), lack)
		return &loggedLeg{leg: leg, mirrorLog: log, start: s.offset}, nil
	}
	return nil, lack
}

// withSpareLegs has the other legs stand in for what salvage has lost of the first.
func (b *builder) withSpareLegs(v *built, s segment, first *rangemap.View, others []string) (rangemap.Mapper, error) {
	tried := *v
	log, err := b.mirrorLog(&tried, s)
	if err != nil {
		return first, nil //nolint:nilerr // the first leg needs no log
	}
	*v = tried
	mirror := raid.Array{Level: 1, MemberBytes: s.size, Members: []raid.Member{{Data: first}}, Salvaged: true}
	for pair := range slices.Chunk(others, 2) {
		if leg, err := b.leg(v, pair, s.size); err == nil {
			spare := &loggedLeg{leg: leg, mirrorLog: log, start: s.offset, isSpare: true}
			mirror.Members = append(mirror.Members, raid.Member{Data: rangemap.NewView(spare, s.size)})
		}
	}
	return mirror.View()
}

// leg returns size bytes of a volume, given as its name and a first extent.
func (b *builder) leg(v *built, pair []string, size int64) (*rangemap.View, error) {
	// A leg that is not used must leave no mark on v.
	tried := *v
	leg, err := b.use(&tried, pair[0])
	if err != nil {
		return nil, err
	}
	if leg.wasMissing {
		return nil, errors.New("its physical volume has been missing, so it may be stale; repair the volume with lvconvert")
	}
	start := scale(natural(pair[1]), b.group.extentBytes)
	if start < 0 || start+size > leg.Size() {
		return nil, malformed("a mirror that is larger than its leg")
	}
	*v = tried
	return rangemap.Slice(leg.View, start, size), nil
}

type mirrorLog struct {
	bits        rangemap.Source
	regionBytes int64
}

func (b *builder) mirrorLog(v *built, s segment) (mirrorLog, error) {
	log, err := b.use(v, s.text.text("mirror_log"))
	if err != nil {
		return mirrorLog{}, err
	}
	header := make([]byte, sectorBytes)
	if err := rangemap.ReadFull(log, header, 0); err != nil {
		return mirrorLog{}, err
	}
	regionBytes := scale(s.text.number("region_size"), sectorBytes)
	if le.Uint32(header) != logMagic || le.Uint32(header[logVersionAt:]) != logVersion || regionBytes <= 0 || log.wasMissing ||
		le.Uint64(header[logRegionsAt:]) <= uint64((s.offset+s.size-1)/regionBytes) {
		return mirrorLog{}, malformed("a log that does not fit its mirror")
	}
	return mirrorLog{rangemap.Slice(log.View, logBitsAt, log.Size()-logBitsAt), regionBytes}, nil
}

// loggedLeg is a leg other than the first, for the segment at start in its mirror.
type loggedLeg struct {
	leg rangemap.Source
	mirrorLog
	start int64
	// isSpare says that it is asked only for what is lost, which stays so where it is out of sync.
	isSpare bool
}

func (l *loggedLeg) Map(off, _ int64) (rangemap.Run, error) {
	region := (l.start + off) / l.regionBytes
	var bits [1]byte
	if err := rangemap.ReadFull(l.bits, bits[:], region/8); err != nil {
		return rangemap.Run{}, err
	}
	switch length := l.regionBytes - (l.start+off)%l.regionBytes; {
	case bits[0]>>(region%8)&1 != 0:
		return rangemap.At(l.leg, off, length), nil
	case l.isSpare:
		return rangemap.Lost(length), nil
	}
	return rangemap.Run{}, errOutOfSync
}
