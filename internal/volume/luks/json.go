package luks

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// maxObjects is the format's limit on key slots, and on each other kind of object.
const maxObjects = 32

// maxSegmentBytes is far past any disk, and keeps sums of offsets from overflowing.
const maxSegmentBytes = 1 << 60

// objectID is the number by which objects name each other.
type objectID uint8

// UnmarshalText keeps a header from making more objects than the format has.
func (id *objectID) UnmarshalText(text []byte) error {
	n, err := strconv.ParseUint(string(text), 10, 8)
	if err != nil || n >= maxObjects {
		return fmt.Errorf("%.20q is not the number of an object, which is below the limit of %d", text, maxObjects)
	}
	*id = objectID(n)
	return nil
}

// jsonArea is LUKS2's metadata.
type jsonArea struct {
	Keyslots map[objectID]jsonKeyslot
	Segments map[objectID]jsonSegment
	Digests  map[objectID]jsonDigest
	Tokens   map[objectID]struct{ Type string }
	Config   struct{ Requirements struct{ Mandatory []string } }
}

type jsonKeyslot struct {
	Type     string
	KeyBytes int `json:"key_size"`
	Priority *int
	Area     area
	AF       splitter
	KDF      kdf
}

// priority is 2 for a slot to try first, and 0 for one that cryptsetup tries only when told to.
func (s jsonKeyslot) priority() int {
	if s.Priority == nil {
		return 1
	}
	return *s.Priority
}

type jsonSegment struct {
	Type        string
	Offset      int64 `json:",string"`
	Size        string
	IVTweak     uint64 `json:"iv_tweak,string"`
	Encryption  string
	SectorBytes int `json:"sector_size"`
	Integrity   *struct{ Type string }
}

type jsonDigest struct {
	kdf
	Keyslots, Segments []objectID
	Digest             []byte
}

func (h *header) parseJSON(text []byte) (err error) {
	var m jsonArea
	if err := json.Unmarshal(text, &m); err != nil {
		return fmt.Errorf("its metadata is damaged: %w", err)
	}
	for _, requirement := range m.Config.Requirements.Mandatory {
		if strings.Contains(requirement, "reencrypt") {
			return errReencrypting
		}
	}
	if required := m.Config.Requirements.Mandatory; len(required) > 0 {
		return fmt.Errorf("it requires the feature %.40q, which is not supported", required[0])
	}
	if len(m.Segments) != 1 {
		return fmt.Errorf("it has %d segments, and only one is supported", len(m.Segments))
	}
	for id, stored := range m.Segments {
		h.segment, err = stored.parse()
		h.slots = m.slotsOf(id)
	}
	for _, id := range slices.Sorted(maps.Keys(m.Tokens)) {
		h.tokens = append(h.tokens, fmt.Sprintf("token %d (%.40s)", id, m.Tokens[id].Type))
	}
	return err
}

func (s jsonSegment) parse() (segment, error) {
	size, err := strconv.ParseInt(s.Size, 10, 64)
	switch {
	case s.Type != "crypt":
		return segment{}, fmt.Errorf("a segment of the type %.40q is not supported", s.Type)
	case s.Integrity != nil:
		return segment{}, fmt.Errorf("authenticated encryption (integrity %.40q) is not supported", s.Integrity.Type)
	case s.Size == "dynamic":
		size = toTheEnd
	case err != nil || size <= 0 || size > maxSegmentBytes:
		return segment{}, fmt.Errorf("its metadata is damaged: a segment cannot have %.40q bytes", s.Size)
	}
	if s.Offset < 0 {
		return segment{}, errors.New("its metadata is damaged: a segment starts before the volume")
	}
	return segment{s.Offset, size, s.Encryption, s.SectorBytes, s.IVTweak}, nil
}

// slotsOf returns the slots that hold a segment's key, in the order to try them.
// Other slots may hold keys for other purposes.
func (m *jsonArea) slotsOf(segment objectID) (slots []keySlot) {
	for id := range objectID(maxObjects) {
		for number := range objectID(maxObjects) {
			stored, d := m.Keyslots[id], m.Digests[number]
			if stored.Type == "luks2" && slices.Contains(d.Segments, segment) && slices.Contains(d.Keyslots, id) {
				slots = append(slots, keySlot{int(id), stored.KeyBytes, stored.KDF, stored.Area, stored.AF, digest{d.kdf, d.Digest}})
				break
			}
		}
	}
	slices.SortStableFunc(slots, func(a, b keySlot) int {
		return cmp.Compare(m.Keyslots[objectID(b.number)].priority(), m.Keyslots[objectID(a.number)].priority())
	})
	return slots
}
