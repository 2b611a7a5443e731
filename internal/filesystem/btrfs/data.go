package btrfs

import (
	"io"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// maxBounceBytes is the most that is read into a buffer of whole sectors and
// copied, for a caller who wants a part of a sector.
const maxBounceBytes = 64 << 10

// verifiedData reads a subvolume's data by logical address, and checks each sector.
type verifiedData struct{ *subvolume }

// unverifiedData reads data that has no checksums by logical address.
type unverifiedData struct{ *fileSystem }

func (n *inode) data() io.ReaderAt {
	if n.item.noDataSum {
		return unverifiedData{n.subvolume.fs}
	}
	return verifiedData{n.subvolume}
}

func (d unverifiedData) ReadAt(p []byte, address int64) (n int, err error) {
	for n < len(p) {
		at := uint64(address) + uint64(n)
		place, err := d.chunks.locate(at)
		if err != nil {
			return n, err
		}
		part := p[n:][:min(int64(len(p)-n), place.length)]
		if err := d.chunks.readBlock(part, at, func([]byte) error { return nil }); err != nil {
			return n, err
		}
		n += len(part)
	}
	return n, nil
}

func (d verifiedData) ReadAt(p []byte, address int64) (n int, err error) {
	sector := d.fs.super.sectorBytes
	for n < len(p) && err == nil {
		at, rest := uint64(address)+uint64(n), p[n:]
		skip, got := int(at%uint64(sector)), 0
		if skip == 0 && (len(rest)%sector == 0 || len(rest) > maxBounceBytes) {
			got, err = d.readSectors(rest[:len(rest)/sector*sector], at)
		} else {
			bounce := blockcache.NewBuffer(min(int(d.fs.roundUp(uint64(skip+len(rest)))), maxBounceBytes))
			got, err = d.readSectors(bounce.B, at-uint64(skip))
			got = copy(rest, bounce.B[skip:max(got, skip)])
			bounce.Free()
		}
		n += got
	}
	return n, err
}

// readSectors fills as much of p as one stripe and one item of checksums cover.
// Each sector comes from the first copy of it that is sound.
func (d verifiedData) readSectors(p []byte, address uint64) (n int, err error) {
	sector, checksum := d.fs.super.sectorBytes, d.fs.super.checksum
	place, err := d.fs.chunks.locate(address)
	if err != nil {
		return 0, err
	}
	sums, err := d.checksumsFrom(address)
	if err != nil {
		return 0, err
	}
	p = p[:min(len(p), int(place.length), len(sums)/checksum.size*sector)]
	// A sector that this fails to read is read again below, which gives the reason.
	read, _ := place.copies[0].From.ReadAt(p, place.copies[0].Offset)
	for ; n < len(p); n, sums = n+sector, sums[checksum.size:] {
		block, at := p[n:][:sector], address+uint64(n)
		if n+sector <= read && checksum.matches(block, sums) {
			continue
		}
		err := d.fs.chunks.readBlock(block, at, func(block []byte) error {
			if !checksum.matches(block, sums) {
				return filesystem.Damaged("the data at %d fails its checksum", at)
			}
			return nil
		})
		if err != nil {
			return n, err
		}
	}
	return n, nil
}

// checksumsFrom returns the checksums of one or more sectors from address on.
func (d verifiedData) checksumsFrom(address uint64) ([]byte, error) {
	if d.replayed.inodes != nil {
		if sums, err := d.replayed.log.checksumsFrom(address); sums != nil || err != nil {
			return sums, err
		}
	}
	committed, err := d.fs.checksums()
	if err != nil {
		return nil, err
	}
	sums, err := committed.checksumsFrom(address)
	if sums == nil && err == nil {
		err = filesystem.Damaged("the data at %d has no checksum", address)
	}
	return sums, err
}

func (f *fileSystem) findChecksumTree() (tree, error) {
	t, found, err := f.findTree(checksumTree)
	if !found && err == nil {
		err = filesystem.Damaged("the checksum tree is missing")
	}
	return t, err
}

// checksumsFrom returns nil if the tree has no checksum for address.
func (t tree) checksumsFrom(address uint64) ([]byte, error) {
	it, found, err := t.floor(key{checksumObject, typeChecksums, address})
	size := uint64(t.fs.super.checksum.size)
	sectors := (address - it.offset) / uint64(t.fs.super.sectorBytes)
	if !found || sectors >= uint64(len(it.data))/size {
		return nil, err
	}
	return it.data[sectors*size:], nil
}

// compressedExtent returns a reader of all that e's data decodes to.
func (f *fileSystem) compressedExtent(data io.ReaderAt, e *extent) io.ReaderAt {
	address, storedBytes, compression := int64(e.address), int(e.storedBytes), e.compression
	return f.decompressed.Unit(address, int(e.decodedBytes), func(decoded []byte) error {
		stored := blockcache.NewBuffer(storedBytes)
		defer stored.Free()
		if err := rangemap.ReadFull(data, stored.B, address); err != nil {
			return err
		}
		return compression.decode(decoded, stored.B, f.super.sectorBytes)
	})
}
