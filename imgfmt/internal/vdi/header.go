package vdi

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

var le = binary.LittleEndian

const (
	signature   = 0xbeda107f
	headerBytes = 456
	// maxBlocks is enough for the largest disk in blocks of the usual size.
	maxBlocks = 1 << 26

	kindUUID = "UUID"
)

// Where the fields that messages point to lie in the file.
const (
	signatureAt = 64
	versionAt   = 68
	typeAt      = 76
	offBlocksAt = 340
	blockSizeAt = 376
	blocksAt    = 384
	allocatedAt = 388
	linkageAt   = 424
)

// The types of image. An undo image is a differencing one that is thrown away.
const (
	typeDynamic = 1 + iota
	typeFixed
	typeUndo
	typeDifferencing
)

var typeNames = map[uint32]string{typeDynamic: "dynamic", typeFixed: "fixed", typeUndo: "undo", typeDifferencing: "differencing"}

// header is the start of the file, as version 1 stores it.
type header struct {
	FileInfo                   [64]byte
	Signature                  uint32
	MinorVersion, MajorVersion uint16
	HeaderSize, Type, Flags    uint32
	Comment                    [256]byte
	OffBlocks, OffData         uint32
	LegacyGeometry             [4]uint32
	_                          uint32
	DiskSize                   uint64
	// BlockExtra is how many bytes come before each block's data.
	BlockSize, BlockExtra   uint32
	Blocks, BlocksAllocated uint32
	// Linkage and ParentModify were the parent's Create and Modify.
	Create, Modify, Linkage, ParentModify uuid
}

type uuid struct {
	TimeLow           uint32
	TimeMid, TimeHigh uint16
	Rest              [8]byte
}

// text returns "" for the null UUID.
func (u uuid) text() string {
	if u == (uuid{}) {
		return ""
	}
	return fmt.Sprintf("%08x-%04x-%04x-%x-%x", u.TimeLow, u.TimeMid, u.TimeHigh, u.Rest[:2], u.Rest[2:])
}

func readHeader(f hostfs.File) (*header, error) {
	if f.Size() < headerBytes {
		return nil, layer.Malformed(f, f.Size(), "the file ends inside the VDI header")
	}
	raw, h := make([]byte, headerBytes), new(header)
	if err := layer.Read(f, raw, 0); err != nil {
		return nil, err
	}
	if _, err := binary.Decode(raw, le, h); err != nil {
		return nil, err
	}
	switch {
	case h.Signature != signature:
		return nil, layer.Errorf(f.Name(), "not a VDI image: it has no signature").Advise("check its format, or " + layer.AdviceCopy)
	case h.MajorVersion != 1:
		return nil, layer.ErrorAt(f, versionAt, "it is a VDI image of version %d.%d, and diskfuse reads version 1", h.MajorVersion, h.MinorVersion).
			Advise("convert it with VBoxManage clonemedium").Wrap(errors.ErrUnsupported)
	case typeNames[h.Type] == "":
		return nil, layer.Malformed(f, typeAt, "the header has the unknown image type %d", h.Type)
	case h.DiskSize > layer.MaxDiskBytes:
		return nil, layer.TooLarge(f.Name())
	case h.BlockSize < layer.SectorSize || bits.OnesCount32(h.BlockSize) != 1:
		return nil, layer.Malformed(f, blockSizeAt, "a block of %d bytes is not a power of two sectors", h.BlockSize)
	case h.Blocks > maxBlocks:
		return nil, layer.Malformed(f, blocksAt, "the disk has more blocks than the limit of %d", maxBlocks)
	case int64(h.Blocks)*int64(h.BlockSize) < h.diskBytes():
		return nil, layer.Malformed(f, blocksAt, "%d blocks of %d bytes are too few for a disk of %d bytes", h.Blocks, h.BlockSize, h.DiskSize)
	case h.OffBlocks < headerBytes || int64(h.OffBlocks)+int64(h.Blocks)*entryBytes > int64(h.OffData):
		return nil, layer.Malformed(f, offBlocksAt, "the block map does not lie between the header and the data")
	}
	return h, nil
}

// diskBytes rounds up as QEMU does, since VBoxManage convertfromraw records any size.
func (h *header) diskBytes() int64 { return layer.RoundUp(int64(h.DiskSize), layer.SectorSize) }

// hasParent allows for a differencing image that VirtualBox has merged its base
// into. That keeps its type, and loses its link.
func (h *header) hasParent() bool { return h.Type >= typeUndo && h.Linkage != uuid{} }

func (h *header) identity() layer.Identity {
	id := layer.Identity{Format: formatName, Size: h.diskBytes(), Revision: h.Modify.text()}
	if own := h.Create.text(); own != "" {
		id.IDs = []layer.ID{{Kind: kindUUID, Value: own}}
	}
	if h.hasParent() {
		id.Parent = &layer.Parent{IDs: []layer.ID{{Kind: kindUUID, Value: h.Linkage.text()}}, Revision: h.ParentModify.text(), Pathless: true}
	}
	return id
}

func (h *header) describe() layer.Info {
	info := layer.Info{
		Identity: h.identity(), Type: typeNames[h.Type], UnitSize: int64(h.BlockSize),
		Creator: strings.Trim(text(h.FileInfo[:]), "<> \n"), ReadOnly: "diskfuse does not write VDI",
	}
	for _, p := range []layer.Property{
		{Name: "modification UUID", Value: h.Modify.text()},
		{Name: "parent modification UUID", Value: h.ParentModify.text()},
		{Name: "comment", Value: text(h.Comment[:])},
	} {
		if p.Value != "" {
			info.Properties = append(info.Properties, p)
		}
	}
	return info
}

func text(padded []byte) string {
	s, _, _ := strings.Cut(string(padded), "\x00")
	return s
}
