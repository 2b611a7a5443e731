package vhd

import (
	"encoding/binary"
	"math/bits"
	"net/url"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/utf16text"
)

const (
	headerCookie     = "cxsparse"
	headerBytes      = 1024
	headerChecksumAt = 36

	maxLocatorBytes = 64 << 10
	maxBlocks       = 1 << 24

	windowsRelative = "W2ru"
	windowsAbsolute = "W2ku"
	macURL          = "MacX"
)

// locatorOrder lists the platform codes that hold a path, the most portable first.
var locatorOrder = []string{windowsRelative, "Wi2r", windowsAbsolute, macURL, "Wi2k"}

type locator struct {
	PlatformCode [4]byte
	DataSpace    uint32 // in sectors by the specification, in bytes from Windows
	DataLength   uint32
	_            uint32
	DataOffset   uint64
}

// headerFields is the specification's dynamic disk header.
type headerFields struct {
	Cookie          [8]byte
	DataOffset      uint64
	TableOffset     uint64
	HeaderVersion   uint32
	MaxTableEntries uint32
	BlockSize       uint32
	Checksum        uint32
	ParentUniqueID  uniqueID
	ParentTimeStamp uint32
	// NextParent is reserved. It is set for the moment in which a commit changes the parent's ID.
	NextParent        uint32
	ParentUnicodeName [512]byte
	Locators          [8]locator
	_                 [256]byte
}

type header struct {
	headerFields
	offset int64
	sound  bool // its checksum is right
}

func readHeader(f hostfs.File, ft *footer) (*header, error) {
	h := &header{offset: layer.Offset(ft.DataOffset)}
	raw := make([]byte, headerBytes)
	if err := layer.Read(f, raw, h.offset); layer.FromHost(err) {
		return nil, err
	}
	if !strings.HasPrefix(string(raw), headerCookie) {
		return nil, layer.Malformed(f, ft.offset+16, "the footer points to no dynamic disk header")
	}
	if _, err := binary.Decode(raw, be, &h.headerFields); err != nil {
		return nil, err
	}
	h.sound = h.Checksum == checksum(raw, headerChecksumAt)
	switch {
	case h.HeaderVersion>>16 != 1 && !h.sound:
		return nil, layer.Malformed(f, h.offset+24, "the dynamic disk header has the unknown version %#x", h.HeaderVersion)
	case h.BlockSize < sector || bits.OnesCount32(h.BlockSize) != 1:
		return nil, layer.Malformed(f, h.offset+32, "the block size of %d bytes is not a power of two of sectors", h.BlockSize)
	case ft.CurrentSize/uint64(h.BlockSize) > maxBlocks:
		return nil, layer.Malformed(f, h.offset+32, "the disk has more blocks than the limit of %d", maxBlocks)
	}
	return h, nil
}

// span returns where a locator's data is, or false if it is unused or impossible.
func (l locator) span(f hostfs.File) (layer.Span, bool) {
	start, length := layer.Offset(l.DataOffset), int64(l.DataLength)
	ok := l.PlatformCode != [4]byte{} && length > 0 && length <= maxLocatorBytes && hostfs.Contains(f, start, length)
	return layer.Span{Start: start, End: start + length}, ok
}

// room returns how many bytes are set aside for a locator's data.
func (l locator) room() int64 {
	if l.DataSpace < sector {
		return int64(l.DataSpace) * sector
	}
	return int64(l.DataSpace)
}

func (h *header) parent(f hostfs.File) *layer.Parent {
	p := &layer.Parent{IDs: []layer.ID{h.ParentUniqueID.id()}, Modified: timeOf(h.ParentTimeStamp)}
	if h.NextParent != 0 {
		p.IDs = append(p.IDs, h.nextParentID().id())
	}
	add := func(hint string) {
		if hint != "" && !slices.Contains(p.Hints, hint) {
			p.Hints = append(p.Hints, hint)
		}
	}
	for _, code := range locatorOrder {
		for _, l := range h.Locators {
			span, ok := l.span(f)
			if !ok || string(l.PlatformCode[:]) != code {
				continue
			}
			// A locator is only a hint, so one that cannot be read is passed over.
			if raw := make([]byte, l.DataLength); layer.Read(f, raw, span.Start) == nil {
				add(decodeLocator(code, raw))
			}
		}
	}
	add(decodePath(h.ParentUnicodeName[:], be, binary.LittleEndian))
	return p
}

func decodeLocator(code string, raw []byte) string {
	if code == windowsRelative || code == windowsAbsolute {
		return decodePath(raw, binary.LittleEndian, be)
	}
	text, _, _ := strings.Cut(string(raw), "\x00")
	if code == macURL {
		text = strings.TrimPrefix(strings.TrimPrefix(text, "file://"), "localhost")
		if path, err := url.PathUnescape(text); err == nil {
			return path
		}
	}
	return text
}

// decodePath reads a path in UTF-16. Writers mix up the byte order, which a mark
// or the zero bytes of the path's dots give away.
func decodePath(raw []byte, order, opposite binary.ByteOrder) string {
	signs := func(text string) int { return strings.Count(text, ".") + strings.Count(text, byteOrderMark) }
	text := utf16text.Decode(raw, order)
	if swapped := utf16text.Decode(raw, opposite); signs(swapped) > signs(text) {
		text = swapped
	}
	return strings.TrimPrefix(text, byteOrderMark)
}

const byteOrderMark = "\ufeff"
