package fat

import (
	"math/bits"
	"strings"

	"golang.org/x/text/encoding/charmap"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/filesystem/fatcommon"
)

// The offsets in a short entry, which starts with an 8.3 name.
const (
	entryExtension        = 8
	entryAttributes       = 11
	entryCase             = 12
	entryBornCentiseconds = 13
	entryBorn             = 14
	entryAccessDate       = 18
	entryClusterHigh      = 20
	entryModified         = 22
	entryClusterLow       = 26
	entrySize             = 28
)

const (
	// In a name's first byte.
	markEnd       = 0x00
	markDeleted   = 0xe5
	markEscapedE5 = 0x05

	attrVolumeID     = 0x08
	attrLongName     = 0x0f
	attrLongNameMask = 0x3f

	lowerCaseBase      = 0x08
	lowerCaseExtension = 0x10
)

type shortEntry []byte

// isDots reports whether the entry is "." or "..". Other names are not meant to
// start with a dot, but Linux shows them.
func (e shortEntry) isDots() bool {
	name := string(e[:entryAttributes])
	return name == ".          " || name == "..         "
}

// firstCluster ignores the high half but in FAT32, since OS/2 has another use for it.
func (e shortEntry) firstCluster(fat32 bool) uint32 {
	cluster := uint32(le.Uint16(e[entryClusterLow:]))
	if fat32 {
		cluster |= uint32(le.Uint16(e[entryClusterHigh:])) << 16
	}
	return cluster
}

// stat takes the times as UTC. They are the guest's local time, in no recorded zone.
func (e shortEntry) stat() filesystem.Stat {
	return filesystem.Stat{
		Mode:     fatcommon.Mode(e[entryAttributes]),
		Size:     int64(le.Uint32(e[entrySize:])),
		Accessed: fatcommon.Time(uint32(le.Uint16(e[entryAccessDate:]))<<16, 0),
		Modified: fatcommon.Time(le.Uint32(e[entryModified:]), 0),
		Born:     fatcommon.Time(le.Uint32(e[entryBorn:]), e[entryBornCentiseconds]),
	}
}

func isPathElement(name string) bool {
	return name != "" && name != "." && name != ".." && !strings.Contains(name, "/")
}

// name decodes an 8.3 name. The volume does not say which code page it uses;
// 437 is Linux's default too.
func (e shortEntry) name() string {
	decode := func(from, to int, lowerCase uint8) string {
		var text strings.Builder
		for i := from; i < to; i++ {
			b := e[i]
			switch {
			case i == 0 && b == markEscapedE5:
				b = markDeleted
			case b == 0 || b == '/':
				b = '_'
			}
			text.WriteRune(charmap.CodePage437.DecodeByte(b))
		}
		trimmed := strings.TrimRight(text.String(), " ")
		if e[entryCase]&lowerCase != 0 {
			return strings.ToLower(trimmed)
		}
		return trimmed
	}
	name := decode(0, entryExtension, lowerCaseBase)
	if extension := decode(entryExtension, entryAttributes, lowerCaseExtension); extension != "" {
		name += "." + extension
	}
	if !isPathElement(name) {
		return "_" + name
	}
	return name
}

// The pieces of a long name come before their short entry, last piece first:
//
//	| order 1 | UTF-16 10 | attributes 1 | 0 | checksum 1 | UTF-16 12 | 0 (2) | UTF-16 4 |
const (
	pieceChecksum  = 13
	pieceTextBytes = 26
	lastPiece      = 0x40
	maxPieces      = 20
)

// longName collects the pieces of one long name.
type longName struct {
	text            [maxPieces * pieceTextBytes]byte
	pieces          int
	order, checksum uint8 // of the latest piece
}

func (l *longName) forget() { l.order = 0 }

func (l *longName) add(piece []byte) {
	order := piece[0] &^ lastPiece
	if piece[0]&lastPiece != 0 {
		l.pieces, l.order, l.checksum = int(order), order+1, piece[pieceChecksum]
	}
	if order == 0 || order > maxPieces || order+1 != l.order || piece[pieceChecksum] != l.checksum {
		l.forget()
		return
	}
	l.order = order
	text := l.text[int(order-1)*pieceTextBytes:]
	for _, part := range [][]byte{piece[1:11], piece[14:26], piece[28:]} {
		text = text[copy(text, part):]
	}
}

// nameOf returns the long name if it is whole and belongs to a short entry, else "".
func (l *longName) nameOf(entry shortEntry) string {
	var checksum uint8
	for _, b := range entry[:entryAttributes] {
		checksum = bits.RotateLeft8(checksum, -1) + b
	}
	if l.order != 1 || l.checksum != checksum {
		return ""
	}
	return fatcommon.Name(l.text[:l.pieces*pieceTextBytes])
}
