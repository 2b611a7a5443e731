package exfat

import (
	"math/bits"
	"time"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/filesystem/fatcommon"
)

// The types of directory entries, in their first byte.
const (
	typeEnd    = 0x00
	typeUpCase = 0x82
	typeFile   = 0x85
	typeStream = 0xc0
	typeName   = 0xc1
	// typeSecondary is the bits of any entry in use that continues a set.
	typeSecondary = 0xc0
)

// The offsets in a file entry.
const (
	fileSecondaryCount       = 1
	fileSetChecksum          = 2
	fileAttributes           = 4
	fileBorn                 = 8
	fileModified             = 12
	fileAccessed             = 16
	fileBornCentiseconds     = 20
	fileModifiedCentiseconds = 21
	fileBornZone             = 22
	fileModifiedZone         = 23
	fileAccessedZone         = 24
)

// The offsets in a stream entry. The last two are the same in all that own clusters.
const (
	streamFlags           = 1
	streamNameLength      = 3
	streamValidDataLength = 8
	entryFirstCluster     = 20
	entryDataLength       = 24

	flagNoFATChain = 0x2
)

const (
	nameText      = 2 // the offset in a name entry
	nameTextBytes = fatcommon.EntryBytes - nameText
	maxNameBytes  = 2 * 255
)

var errBrokenSet = filesystem.Damaged("a file's directory entries are incomplete")

// entrySet is a file entry and what follows it.
type entrySet []byte

func (s entrySet) entry(i int) []byte { return s[i*fatcommon.EntryBytes:][:fatcommon.EntryBytes] }
func (s entrySet) entries() int       { return len(s) / fatcommon.EntryBytes }
func (s entrySet) stream() []byte     { return s.entry(1) }
func (s entrySet) isComplete() bool   { return s.entries() > int(s[fileSecondaryCount]) }
func (s entrySet) hasStream() bool    { return s.entries() > 1 && s.stream()[0] == typeStream }

func (s entrySet) isIntact() bool {
	var sum uint16
	for i, b := range s {
		if i != fileSetChecksum && i != fileSetChecksum+1 {
			sum = bits.RotateLeft16(sum, -1) + uint16(b)
		}
	}
	return sum == le.Uint16(s[fileSetChecksum:])
}

// name is "" for a sound set whose name has no length. Linux has made such sets
// of names that were too long, and no driver can open them.
func (s entrySet) name() (string, error) {
	if !s.hasStream() {
		return "", errBrokenSet
	}
	size := 2 * int(s.stream()[streamNameLength])
	text := make([]byte, 0, maxNameBytes)
	for i := 2; len(text) < size; i++ {
		if i == s.entries() || s.entry(i)[0] != typeName {
			return "", errBrokenSet
		}
		text = append(text, s.entry(i)[nameText:][:min(nameTextBytes, size-len(text))]...)
	}
	name := fatcommon.Name(text)
	if name == "" && (size > 0 || !s.isIntact()) || name == "." || name == ".." {
		return "", filesystem.Damaged("a file has the name %q", name)
	}
	return name, nil
}

func (s entrySet) stat() filesystem.Stat {
	return filesystem.Stat{
		Mode:     fatcommon.Mode(s[fileAttributes]),
		Size:     int64(le.Uint64(s.stream()[entryDataLength:])),
		Accessed: decodeTime(s[fileAccessed:], 0, s[fileAccessedZone]),
		Modified: decodeTime(s[fileModified:], s[fileModifiedCentiseconds], s[fileModifiedZone]),
		Born:     decodeTime(s[fileBorn:], s[fileBornCentiseconds], s[fileBornZone]),
	}
}

// decodeTime takes a time whose zone is not recorded as UTC. A zone is a bit
// that says that it is, and 7 of signed quarter hours.
func decodeTime(stamp []byte, centiseconds, zone uint8) time.Time {
	const zoneRecorded = 0x80
	t := fatcommon.Time(le.Uint32(stamp), centiseconds)
	if t.IsZero() || zone&zoneRecorded == 0 {
		return t
	}
	return t.Add(-time.Duration(int8(zone<<1)>>1) * 15 * time.Minute)
}
