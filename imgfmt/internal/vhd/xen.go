package vhd

import (
	"bytes"
	"encoding/binary"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// This file holds what Xen's blktap adds to the format, and where it departs from it.

const (
	xenCreator = "tap"
	// xenLowBitFirst is the version whose sector bitmaps start in a byte's lowest bit.
	xenLowBitFirst = 0x00000001
	// xenSealsHidden is the first version that corrects the checksum when it hides a disk.
	xenSealsHidden = 0x00010002

	batmapCookie = "tdbatmap"
)

func (ft *footer) byXen() bool {
	return strings.HasPrefix(string(ft.CreatorApplication[:]), xenCreator)
}

func (ft *footer) bitOrder() layer.BitOrder {
	if ft.byXen() && ft.CreatorVersion == xenLowBitFirst {
		return layer.LowBitFirst
	}
	return layer.HighBitFirst
}

// hiddenWithoutChecksum reports whether the checksum is right but for the Hidden byte.
func (ft *footer) hiddenWithoutChecksum() bool {
	return ft.byXen() && ft.CreatorVersion < xenSealsHidden && ft.Checksum == checksum(ft.raw, footerChecksumAt)+uint32(ft.Hidden)
}

func (ft *footer) hidden() bool { return ft != nil && ft.byXen() && ft.Hidden != 0 }

// batmapHeader follows the BAT, and points to a bitmap of the blocks that are
// full. A write only ever fills blocks, so that stays true without being updated.
type batmapHeader struct {
	Cookie   [8]byte
	Offset   uint64
	Sectors  uint32
	Version  uint32
	Checksum uint32
	Marker   uint8
	HasKey   uint8 // the blocks are encrypted
}

// readBatmap returns the batmap's header and its offset, or nil if there is none.
func (im *image) readBatmap() (*batmapHeader, int64) {
	at := layer.Offset(im.header.TableOffset) + layer.RoundUp(batEntryBytes*int64(im.header.MaxTableEntries), sector)
	h := new(batmapHeader)
	raw := make([]byte, binary.Size(h))
	if !im.best.byXen() || layer.Read(im.file, raw, at) != nil || !bytes.HasPrefix(raw, []byte(batmapCookie)) {
		return nil, 0
	}
	_, _ = binary.Decode(raw, be, h) // raw has its size
	return h, at
}
