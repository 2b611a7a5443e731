package fat

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"strings"
	"time"
	"unicode/utf16"

	"golang.org/x/text/encoding/charmap"
)

// Entry is a file or a directory.
type Entry struct {
	Name         string // one path element
	IsDir        bool
	Size         int64
	FirstCluster uint32
	Offset       int64 // of its directory entry in the volume; 0 for the root
	// FAT stores the guest's local time without a zone. It is taken as UTC.
	Modified, Accessed time.Time
}

// shortEntry is a directory entry.
type shortEntry struct {
	Name        [11]byte
	Attributes  uint8
	Case        uint8
	_           [5]byte
	AccessDate  uint16
	ClusterHigh uint16
	WriteTime   uint16
	WriteDate   uint16
	ClusterLow  uint16
	Size        uint32
}

// longEntry is a piece of a long name. The pieces come before their short
// entry, last piece first.
type longEntry struct {
	Order    uint8
	Name1    [5]uint16
	_        [2]byte
	Checksum uint8
	Name2    [6]uint16
	_        uint16
	Name3    [2]uint16
}

const (
	entryBytes  = 32
	maxDirBytes = 65536 * entryBytes

	// In a name's first byte.
	markEnd       = 0x00
	markDeleted   = 0xe5
	markEscapedE5 = 0x05

	attrVolumeID     = 0x08
	attrDirectory    = 0x10
	attrLongName     = 0x0f
	attrLongNameMask = 0x3f

	lowerCaseBase      = 0x08
	lowerCaseExtension = 0x10

	lastLongEntry  = 0x40
	maxLongEntries = 20
)

// ReadDir lists a directory, without "." and "..".
func (v *Volume) ReadDir(dir Entry) ([]Entry, error) {
	runs, ended := []run{{volumeOffset: v.rootOffset, length: v.rootBytes}}, true
	if dir.Offset != 0 || v.rootCluster != 0 {
		var err error
		if runs, ended, err = v.chain(dir.FirstCluster, maxDirBytes); err != nil {
			return nil, err
		}
	}
	var entries []Entry
	var long longName
	for _, r := range runs {
		data := make([]byte, r.length)
		if err := v.read(data, r.volumeOffset); err != nil {
			return nil, err
		}
		for at := 0; at < len(data); at += entryBytes {
			var short shortEntry
			if _, err := binary.Decode(data[at:], binary.LittleEndian, &short); err != nil {
				return nil, err
			}
			switch {
			case short.Name[0] == markEnd:
				return entries, nil
			case short.Name[0] == markDeleted:
			case short.Attributes&attrLongNameMask == attrLongName:
				var piece longEntry
				if _, err := binary.Decode(data[at:], binary.LittleEndian, &piece); err != nil {
					return nil, err
				}
				long.add(piece)
				continue
			case short.Attributes&attrVolumeID == 0 && short.Name[0] != '.':
				entries = append(entries, v.newEntry(short, long, r.volumeOffset+int64(at)))
			}
			long = longName{}
		}
	}
	if !ended {
		return nil, errBrokenChain
	}
	return entries, nil
}

func (v *Volume) newEntry(short shortEntry, long longName, offset int64) Entry {
	entry := Entry{
		Name:         long.nameOf(short),
		IsDir:        short.Attributes&attrDirectory != 0,
		FirstCluster: uint32(short.ClusterLow),
		Offset:       offset,
		Modified:     decodeTime(short.WriteDate, short.WriteTime),
		Accessed:     decodeTime(short.AccessDate, 0),
	}
	if !isPathElement(entry.Name) {
		entry.Name = short.name()
	}
	if v.slotBits == 32 {
		entry.FirstCluster |= uint32(short.ClusterHigh) << 16
	}
	if !entry.IsDir {
		entry.Size = int64(short.Size)
	}
	return entry
}

func isPathElement(name string) bool {
	return name != "" && name != "." && name != ".." && !strings.Contains(name, "/")
}

// name decodes an 8.3 name. The volume does not say which code page it uses;
// 437 is Linux's default too.
func (s shortEntry) name() string {
	if s.Name[0] == markEscapedE5 {
		s.Name[0] = markDeleted
	}
	decode := func(field []byte, lowerCase uint8) string {
		runes := make([]rune, len(field))
		for i, b := range field {
			if b == 0 || b == '/' {
				b = '_'
			} else if s.Case&lowerCase != 0 && 'A' <= b && b <= 'Z' {
				b += 'a' - 'A'
			}
			runes[i] = charmap.CodePage437.DecodeByte(b)
		}
		return strings.TrimRight(string(runes), " ")
	}
	name := decode(s.Name[:8], lowerCaseBase)
	if extension := decode(s.Name[8:], lowerCaseExtension); extension != "" {
		name += "." + extension
	}
	if !isPathElement(name) {
		return "_" + name
	}
	return name
}

// longName collects the pieces of one long name.
type longName struct {
	units    []uint16
	order    uint8 // of the latest piece
	checksum uint8
}

func (l *longName) add(piece longEntry) {
	order := piece.Order &^ lastLongEntry
	if piece.Order&lastLongEntry != 0 {
		*l = longName{order: order + 1, checksum: piece.Checksum}
	}
	if order == 0 || order > maxLongEntries || order+1 != l.order || piece.Checksum != l.checksum {
		*l = longName{}
		return
	}
	l.order = order
	l.units = slices.Concat(piece.Name1[:], piece.Name2[:], piece.Name3[:], l.units)
}

// nameOf returns the long name if it is whole and belongs to short, else "".
func (l *longName) nameOf(short shortEntry) string {
	var checksum uint8
	for _, b := range short.Name {
		checksum = bits.RotateLeft8(checksum, -1) + b
	}
	if l.order != 1 || l.checksum != checksum {
		return ""
	}
	name, _, _ := strings.Cut(string(utf16.Decode(l.units)), "\x00")
	return name
}

func decodeTime(date, clock uint16) time.Time {
	year, month, day := 1980+int(date>>9), time.Month(max(date>>5&15, 1)), int(max(date&31, 1))
	return time.Date(year, month, day, int(clock>>11), int(clock>>5&63), int(clock&31)*2, 0, time.UTC)
}
