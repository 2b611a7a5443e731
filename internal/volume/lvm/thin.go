package lvm

import (
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The superblock of a pool's metadata, in its first block.
const (
	thinMagic         = 27022010
	thinMagicAt       = 32
	thinFlagsAt       = 4
	thinVersionAt     = 40
	thinTransactionAt = 48
	thinRootAt        = 320 // of a tree that gives the root of each device's own tree
	thinChunkAt       = 336 // in sectors
	thinIncompatAt    = 360

	thinSuperblockSalt = 160774
	thinNeedsCheck     = 1
	maxThinVersion     = 2
	// A mapping is a chunk of the pool's data, above a time stamp.
	thinTimeBits = 24
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func damagedPool(what string) error {
	return fmt.Errorf("its thin pool's metadata %s; examine it with thin_check", what)
}

// readThinBlock reads a block of a pool's metadata, which starts with its checksum and has its own number.
func readThinBlock(metadata rangemap.Source, block []byte, number uint64, salt uint32) error {
	if number >= uint64(metadata.Size()/thinBlockBytes) {
		return damagedPool("points past its own end")
	}
	if err := rangemap.ReadFull(metadata, block, int64(number)*thinBlockBytes); err != nil {
		return err
	}
	if ^crc32.Checksum(block[4:], castagnoli)^salt != le.Uint32(block) || le.Uint64(block[8:]) != number {
		return damagedPool(fmt.Sprintf("fails its checksum in block %d", number))
	}
	return nil
}

// thinVolume is a device of a thin pool.
type thinVolume struct {
	tree       btree
	data       rangemap.Source
	chunkBytes int64
	// external is what shows where nothing is mapped, or nil for zeros.
	external rangemap.Source
}

func (b *builder) thin(v *built, text *section) (rangemap.Mapper, error) {
	v.isSnapshot = text.text("origin") != "" && !v.lv.succeeds(b.group.byName[text.text("origin")])
	v.detail("type", "thin")
	v.detail("pool", text.text("thin_pool"))
	v.detail("origin", text.text("origin"))
	v.detail("external origin", text.text("external_origin"))
	pool := b.group.byName[text.text("thin_pool")]
	if pool == nil || pool.pool == nil || text.number("device_id") < 0 {
		return nil, malformed("a thin volume with no pool or device_id")
	}
	t, err := b.openPool(v, pool)
	if err != nil {
		return nil, err
	}
	device, err := t.tree.lookup(uint64(text.number("device_id")), 1)
	if err != nil {
		return nil, err
	}
	if !device.mapped {
		return nil, errors.New("its thin pool has no such device; let LVM activate the pool once")
	}
	t.tree.root = device.value
	if name := text.text("external_origin"); name != "" {
		origin, err := b.use(v, name)
		if err != nil {
			return nil, err
		}
		t.external = origin.View
	}
	return t, nil
}

// openPool returns a thin volume whose tree is still that of all the pool's devices.
func (b *builder) openPool(v *built, pool *logicalVolume) (*thinVolume, error) {
	metadata, err := b.use(v, pool.pool.text("metadata"))
	if err != nil {
		return nil, err
	}
	data, err := b.use(v, pool.pool.text("pool"))
	if err != nil {
		return nil, err
	}
	sb := make([]byte, thinBlockBytes)
	if err := readThinBlock(metadata, sb, 0, thinSuperblockSalt); err != nil {
		return nil, err
	}
	chunkBytes := int64(le.Uint32(sb[thinChunkAt:])) * sectorBytes
	switch {
	case le.Uint64(sb[thinMagicAt:]) != thinMagic || chunkBytes == 0 || chunkBytes != scale(pool.pool.number("chunk_size"), sectorBytes):
		return nil, damagedPool("is not that of this pool")
	case le.Uint32(sb[thinVersionAt:]) > maxThinVersion || le.Uint32(sb[thinIncompatAt:]) != 0:
		return nil, damagedPool("has an unknown version or feature")
	case le.Uint32(sb[thinFlagsAt:])&thinNeedsCheck != 0:
		b.warn("%s: the kernel has marked this thin pool as needing a check; examine it with thin_check", b.what(pool))
	}
	// LVM counts a transaction before it hands it to the kernel.
	if ours, kernels := uint64(pool.pool.number("transaction_id")), le.Uint64(sb[thinTransactionAt:]); ours-kernels > 1 {
		b.warn("%s: this thin pool is at transaction %d and its group at %d; check that the disks are from one point in time", b.what(pool), kernels, ours)
	}
	if _, known := b.shelves[metadata]; !known {
		b.shelves[metadata] = b.scan.Cache.NewShelf()
	}
	return &thinVolume{tree: btree{metadata.View, b.shelves[metadata], le.Uint64(sb[thinRootAt:])}, data: data.View, chunkBytes: chunkBytes}, nil
}

func (t *thinVolume) Map(off, length int64) (rangemap.Run, error) {
	within := off % t.chunkBytes
	found, err := t.tree.lookup(uint64(off/t.chunkBytes), uint64((within+length-1)/t.chunkBytes+1))
	if err != nil {
		return rangemap.Run{}, err
	}
	length = int64(found.keys)*t.chunkBytes - within
	switch chunk := int64(found.value >> thinTimeBits); {
	case found.mapped && chunk >= t.data.Size()/t.chunkBytes:
		return rangemap.Run{}, damagedPool("points past the end of the pool")
	case found.mapped:
		return rangemap.At(t.data, chunk*t.chunkBytes+within, length), nil
	case t.external != nil && off < t.external.Size():
		return rangemap.At(t.external, off, length), nil
	}
	return rangemap.Hole(length), nil
}
