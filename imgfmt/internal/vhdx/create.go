package vhdx

import (
	"cmp"
	"os"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/host/newfile"
	"github.com/diskfuse/diskfuse/internal/transfer"
	"github.com/diskfuse/diskfuse/internal/utf16text"
)

const (
	creator = "diskfuse"

	newLogBytes = mib
	// smallBlockBytes is what Hyper-V gives a differencing disk, and
	// largeBlockBytes what it gives the others.
	smallBlockBytes = 2 * mib
	largeBlockBytes = 32 * mib
	// fewBlocks is about as many as the smallest BAT has entries for.
	fewBlocks = mib / batEntryBytes
)

// newItem is a metadata item of a file that is being made.
type newItem struct {
	id    guid
	flags uint32
	data  []byte
}

// create makes a fixed or dynamic disk. Small blocks keep the file short
// where it cannot have holes, so they grow only to keep the BAT short too.
func create(image layer.NewImage) error {
	p := parameters{diskBytes: image.Size, blockBytes: smallBlockBytes, sectorBytes: image.SectorSize, fixed: image.Type == typeFixed}
	for p.blockBytes < largeBlockBytes && image.Size/p.blockBytes > fewBlocks {
		p.blockBytes *= 2
	}
	return writeNew(image.Path, p, nil, nil, image.Content, image.Sources)
}

// createChild makes an empty differencing disk.
func createChild(path string, base layer.Base) error {
	parent, ok := base.Layer.(*disk)
	if !ok {
		return layer.Errorf(path, "the parent of a differencing VHDX must be a VHDX")
	}
	inherited, err := parent.inheritedItems()
	if err != nil {
		return err
	}
	relative := base.Relative
	if !strings.HasPrefix(relative, "../") {
		relative = "./" + relative
	}
	locator := encodeLocator(
		keyValue{keyLinkage, "{" + parent.header.DataWriteGUID.String() + "}"},
		keyValue{keyRelativePath, strings.ReplaceAll(relative, "/", `\`)},
		keyValue{keyAbsolutePath, strings.ReplaceAll(base.Path, "/", `\`)},
	)
	p := parent.params
	p.blockBytes, p.fixed = smallBlockBytes, false
	return writeNew(path, p, locator, inherited, transfer.Content{}, base.Files)
}

// inheritedItems returns the items, other than the known ones, that describe the
// virtual disk and not the file. MS-VHDX has a child copy them.
func (s *structure) inheritedItems() (items []newItem, err error) {
	region := s.regions.metadata
	room := min(region.End, s.file.Size()) - region.Start - metadataTableBytes
	for _, e := range s.items {
		if _, known := e.systemItem(); known || e.Flags&itemIsVirtualDisk == 0 {
			continue
		}
		start, length := region.Start+int64(e.Offset), int64(e.Length)
		misplaced := length > 0 && (e.Offset < metadataTableBytes || start+length > region.End)
		if room -= length; misplaced || length > maxItemBytes || room < 0 || len(items) == maxTableEntries-itemCount {
			return nil, layer.Errorf(s.file.Name(), "its metadata item %s is damaged, and a differencing VHDX must copy it", e.ItemID).
				Advise("give the overlay a name that ends in .vmdk")
		}
		item := newItem{e.ItemID, e.Flags, make([]byte, length)}
		if length > 0 {
			if err := s.read(item.data, start); err != nil {
				return nil, err
			}
		}
		items = append(items, item)
	}
	return items, nil
}

// systemItems returns the known items in Hyper-V's order. A base has no locator.
func systemItems(p parameters, locator []byte) []newItem {
	const ofFile, ofDisk = itemIsRequired, itemIsRequired | itemIsVirtualDisk
	file := fileParameters{BlockSize: uint32(p.blockBytes)}
	if p.fixed {
		file.Flags |= leaveBlockAllocated
	}
	if locator != nil {
		file.Flags |= hasParent
	}
	items := []newItem{
		{knownItems[itemFileParameters].id, ofFile, encode(file, 0)},
		{knownItems[itemDiskSize].id, ofDisk, encode(p.diskBytes, 0)},
		{knownItems[itemLogicalSectorSize].id, ofDisk, encode(uint32(p.sectorBytes), 0)},
		{knownItems[itemPhysicalSectorSize].id, ofDisk, encode(cmp.Or(p.physicalSectorBytes, uint32(p.sectorBytes)), 0)},
		{knownItems[itemDiskID].id, ofDisk, encode(cmp.Or(p.diskID, newGUID()), 0)},
	}
	if locator != nil {
		items = append(items, newItem{knownItems[itemParentLocator].id, ofFile, locator})
	}
	return items
}

// encodeMetadata returns the used part of a metadata region.
func encodeMetadata(items []newItem) []byte {
	b := encode(metadataTableHeader{Signature: [8]byte([]byte(metadataSignature)), EntryCount: uint16(len(items))}, metadataTableBytes)
	for i, item := range items {
		e := metadataTableEntry{ItemID: item.id, Length: uint32(len(item.data)), Flags: item.flags}
		if e.Length > 0 {
			e.Offset = uint32(len(b))
		}
		copy(b[(i+1)*metadataEntryBytes:], encode(e, 0))
		b = append(b, item.data...)
	}
	return b
}

func encodeRegionTable(bat, metadata layer.Span) []byte {
	b := encode(regionTableHeader{Signature: [4]byte([]byte(regionTableSignature)), EntryCount: 2}, regionTableBytes)
	entry := func(id guid, place layer.Span) []byte {
		return encode(regionTableEntry{id, uint64(place.Start), uint32(place.End - place.Start), regionRequired}, 0)
	}
	copy(b[regionTableHeadBytes:], slices.Concat(entry(batRegion, bat), entry(metadataRegion, metadata)))
	return sealed(b)
}

// writeNew lays a file out as Hyper-V does: the log, the metadata, the BAT, and
// then the blocks, whose zeros are holes on the host.
func writeNew(path string, p parameters, locator []byte, inherited []newItem, content transfer.Content, sources []string) error {
	g := geometryOf(p)
	items := encodeMetadata(append(systemItems(p, locator), inherited...))
	after := func(start, length int64) layer.Span {
		return layer.Span{Start: start, End: start + layer.RoundUp(length, mib)}
	}
	metadata := after(headerSectionBytes+newLogBytes, int64(len(items)))
	bat := after(metadata.End, g.batEntries(locator != nil)*batEntryBytes)

	writes := []layer.Write{
		{Data: append([]byte(fileSignature), utf16text.Encode(creator, le)...)},
		{Offset: metadata.Start, Data: items},
	}
	h := header{
		Signature: [4]byte([]byte(headerSignature)), FileWriteGUID: newGUID(), DataWriteGUID: newGUID(),
		Version: formatVersion, LogLength: newLogBytes, LogOffset: headerSectionBytes,
	}
	for _, distance := range []int64{0, copyDistance} {
		h.SequenceNumber++
		writes = append(writes,
			layer.Write{Offset: headerOffset + distance, Data: h.encode()},
			layer.Write{Offset: regionTableOffset + distance, Data: encodeRegionTable(bat, metadata)})
	}
	return newfile.Write(path, func(f *os.File) error {
		table, end := []byte(nil), bat.End
		addBlock := func(block int64) (at int64, err error) {
			table = append(table, make([]byte, g.payloadIndex(block)*batEntryBytes-int64(len(table)))...)
			table = le.AppendUint64(table, uint64(end|fullyPresent))
			at, end = end, end+p.blockBytes
			return at, nil
		}
		var err error
		if p.fixed {
			for block := range g.blocks {
				_, _ = addBlock(block) // it never fails
			}
			err = content.CopyFlat(f, bat.End, end)
		} else {
			err = content.CopyUnits(f, p.blockBytes, addBlock)
		}
		if err != nil {
			return err
		}
		for _, w := range append(writes, layer.Write{Offset: bat.Start, Data: table}) {
			if _, err := f.WriteAt(w.Data, w.Offset); err != nil {
				return err
			}
		}
		return f.Truncate(end)
	}, sources...)
}
