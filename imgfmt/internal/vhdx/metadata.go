package vhdx

import (
	"math/bits"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	metadataTableBytes = 64 * kib
	metadataEntryBytes = 32 // the table's header is as long
	maxItemBytes       = mib

	metadataSignature = "metadata"

	itemIsUser        = 1 << 0
	itemIsVirtualDisk = 1 << 1
	itemIsRequired    = 1 << 2

	leaveBlockAllocated = 1 << 0
	hasParent           = 1 << 1

	minBlockBytes = mib
	maxBlockBytes = 256 * mib
)

type metadataTableHeader struct {
	Signature  [8]byte
	_          uint16
	EntryCount uint16
}

type metadataTableEntry struct {
	ItemID guid
	Offset uint32
	Length uint32
	Flags  uint32
}

type fileParameters struct {
	BlockSize uint32
	Flags     uint32
}

// The system metadata items, as indexes of knownItems.
const (
	itemFileParameters = iota
	itemDiskSize
	itemDiskID
	itemLogicalSectorSize
	itemPhysicalSectorSize
	itemParentLocator
	itemCount
)

var knownItems = [itemCount]struct {
	id       guid
	name     string
	minBytes uint32
}{
	itemFileParameters:     {mustGUID("caa16737-fa36-4d43-b3b6-33f0aa44e76b"), "file parameters", 8},
	itemDiskSize:           {mustGUID("2fa54224-cd1b-4876-b211-5dbed83bf4b8"), "virtual disk size", 8},
	itemDiskID:             {mustGUID("beca12ab-b2e6-4523-93ef-c309e000c746"), "virtual disk ID", 16},
	itemLogicalSectorSize:  {mustGUID("8141bf1d-a96f-4709-ba47-f233a8faab5f"), "logical sector size", 4},
	itemPhysicalSectorSize: {mustGUID("cda348c7-445d-4471-9cc9-e9885251c556"), "physical sector size", 4},
	itemParentLocator:      {mustGUID("a8d35f2d-b30b-454d-abf7-d3d84834ab0c"), "parent locator", 0},
}

// item is a metadata item's content, which is nil if the file lacks the item.
type item struct {
	offset int64
	data   []byte
}

// parameters is the metadata, checked.
type parameters struct {
	diskBytes           int64
	blockBytes          int64
	sectorBytes         int64
	physicalSectorBytes uint32
	diskID              guid
	fixed               bool
}

func (s *structure) readItems() (items [itemCount]item, err error) {
	region := s.regions.metadata
	if region.End-region.Start < metadataTableBytes {
		return items, layer.Malformed(s.file, regionTableOffset, "the metadata region is too small for its table")
	}
	table := make([]byte, metadataTableBytes)
	if err := s.read(table, region.Start); err != nil {
		return items, err
	}
	head := decode[metadataTableHeader](table)
	if string(head.Signature[:]) != metadataSignature || head.EntryCount > maxTableEntries {
		return items, layer.Malformed(s.file, region.Start, "the metadata table's header is damaged")
	}
	for i := range int64(head.EntryCount) {
		at := (i + 1) * metadataEntryBytes
		e := decode[metadataTableEntry](table[at:])
		at += region.Start
		s.items = append(s.items, e)
		index, known := e.systemItem()
		if !known {
			if e.Flags&itemIsRequired != 0 {
				return items, s.unsupported(at, "metadata item %s", e.ItemID)
			}
			if e.Flags&itemIsUser == 0 && e.ItemID != (guid{}) {
				s.forbidWriting("it has the system metadata item %s, which diskfuse does not know", e.ItemID)
			}
			continue
		}
		kind, start := knownItems[index], region.Start+int64(e.Offset)
		switch {
		case items[index].data != nil:
			return items, layer.Malformed(s.file, at, "the metadata table lists the %s twice", kind.name)
		case e.Length < kind.minBytes || e.Length > maxItemBytes:
			return items, layer.Malformed(s.file, at, "the %s cannot be %d bytes long", kind.name, e.Length)
		case e.Length > 0 && (e.Offset < metadataTableBytes || start+int64(e.Length) > region.End):
			return items, layer.Malformed(s.file, at, "the %s lies outside the space for metadata items", kind.name)
		}
		items[index] = item{start, make([]byte, e.Length)}
		if err := s.read(items[index].data, start); err != nil {
			return items, err
		}
	}
	return items, nil
}

// systemItem returns the entry's index in knownItems. A user's item may have
// the ID of a system item.
func (e metadataTableEntry) systemItem() (index int, known bool) {
	for i, kind := range knownItems {
		if kind.id == e.ItemID && e.Flags&itemIsUser == 0 {
			return i, true
		}
	}
	return 0, false
}

func (s *structure) readMetadata() error {
	items, err := s.readItems()
	if err != nil {
		return err
	}
	for _, index := range []int{itemFileParameters, itemDiskSize, itemLogicalSectorSize} {
		if items[index].data == nil {
			return layer.Malformed(s.file, s.regions.metadata.Start, "the metadata table lacks the %s", knownItems[index].name)
		}
	}
	file := decode[fileParameters](items[itemFileParameters].data)
	diskBytes := le.Uint64(items[itemDiskSize].data)
	sectorBytes := le.Uint32(items[itemLogicalSectorSize].data)
	switch {
	case file.BlockSize < minBlockBytes || file.BlockSize > maxBlockBytes || bits.OnesCount32(file.BlockSize) != 1:
		return layer.Malformed(s.file, items[itemFileParameters].offset, "the block size, %d, is no power of two from 1 to 256 MiB", file.BlockSize)
	case sectorBytes != 512 && sectorBytes != 4096:
		return layer.Malformed(s.file, items[itemLogicalSectorSize].offset, "the logical sector size, %d, is neither 512 nor 4096", sectorBytes)
	case diskBytes > layer.MaxDiskBytes:
		return layer.TooLarge(s.file.Name())
	case diskBytes%uint64(sectorBytes) != 0:
		return layer.Malformed(s.file, items[itemDiskSize].offset, "the disk's size, %d, is no multiple of its sector size", diskBytes)
	}
	s.params = parameters{
		diskBytes:   int64(diskBytes),
		blockBytes:  int64(file.BlockSize),
		sectorBytes: int64(sectorBytes),
		fixed:       file.Flags&leaveBlockAllocated != 0,
	}
	if file.Flags&^(leaveBlockAllocated|hasParent) != 0 {
		s.forbidWriting("its file parameters have the flags %#x, some of which diskfuse does not know", file.Flags)
	}
	// No byte of the disk depends on these two, so a file may lack them.
	copy(s.params.diskID[:], items[itemDiskID].data)
	if b := items[itemPhysicalSectorSize].data; b != nil {
		s.params.physicalSectorBytes = le.Uint32(b)
	}
	if file.Flags&hasParent == 0 {
		return nil
	}
	s.parent = new(layer.Parent)
	locator := items[itemParentLocator]
	if err := parseLocator(locator.data, s.parent); err != nil {
		return s.salvageable(layer.ErrorAt(s.file, max(locator.offset, s.regions.metadata.Start), "the parent locator %v", err))
	}
	return nil
}
