package vdi

import (
	"math"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// An entry of the block map is the number of a slot in the file, or one of these.
const (
	freeBlock = math.MaxUint32
	zeroBlock = math.MaxUint32 - 1

	entryBytes = 4
)

// disk is the layer. Nothing in it changes after open.
type disk struct {
	*header
	file     hostfs.File
	info     layer.Info
	blockMap *layer.Array
	// used holds the slots that an entry points to, and contested those that several do.
	used, contested slotSet
}

// slotSet has a bit for each slot that starts inside the file.
type slotSet []uint64

func (s slotSet) has(slot int64) bool { return slot/64 < int64(len(s)) && s[slot/64]>>(slot%64)&1 != 0 }
func (s slotSet) add(slot int64)      { s[slot/64] |= 1 << (slot % 64) }

func open(f hostfs.File, env layer.Env) (layer.Layer, error) {
	h, err := readHeader(f)
	if err != nil {
		return nil, err
	}
	if h.Linkage != (uuid{}) && !h.hasParent() {
		env.Warn(layer.ErrorAt(f, linkageAt, "it records the parent %s, which is ignored, as its type is %s", h.Linkage.text(), typeNames[h.Type]))
	}
	d := &disk{header: h, file: f, info: h.describe()}
	d.blockMap = layer.NewArray(env.Cache, f, int64(h.OffBlocks), int64(h.Blocks), layer.LittleEndian32)
	if err := d.findUsedSlots(); err != nil {
		return nil, err
	}
	return d, nil
}

func (d *disk) Info() *layer.Info { return &d.info }

func (d *disk) slotBytes() int64 { return int64(d.BlockExtra) + int64(d.BlockSize) }

// slotAt returns where a slot starts in the file, for a slot below Blocks.
func (d *disk) slotAt(slot int64) int64 { return int64(d.OffData) + slot*d.slotBytes() }

// slotsInFile counts the slots that start inside the file.
func (d *disk) slotsInFile() int64 {
	return min(int64(d.Blocks), layer.CeilDiv(max(d.file.Size()-int64(d.OffData), 0), d.slotBytes()))
}

// findUsedSlots reads the whole map, past the cache. A zeroed part of it would
// otherwise show the first slot's data in many places.
func (d *disk) findUsedSlots() error {
	const stepEntries = 16 << 10
	slots := d.slotsInFile()
	d.used, d.contested = make(slotSet, layer.CeilDiv(slots, 64)), make(slotSet, layer.CeilDiv(slots, 64))
	buffer := blockcache.NewBuffer(stepEntries * entryBytes)
	defer buffer.Free()
	for first := int64(0); first < d.blockMap.Present(); first += stepEntries {
		raw := buffer.B[:min(stepEntries, d.blockMap.Present()-first)*entryBytes]
		if err := layer.Read(d.file, raw, d.blockMap.Offset(first)); err != nil {
			return err
		}
		for ; len(raw) > 0; raw = raw[entryBytes:] {
			switch slot := int64(le.Uint32(raw)); {
			case slot >= slots:
			case d.used.has(slot):
				d.contested.add(slot)
			default:
				d.used.add(slot)
			}
		}
	}
	return nil
}

// Map implements [layer.Layer].
func (d *disk) Map(off, length int64) layer.Run {
	blockBytes := int64(d.BlockSize)
	block, skip := off/blockBytes, off%blockBytes
	wanted := layer.CeilDiv(skip+length, blockBytes)
	entry, alike, err := d.blockMap.Run(block, wanted)
	slot, same := int64(entry), min(length, alike*blockBytes-skip)
	switch {
	case err != nil:
		return layer.Unreadable(same, err)
	case entry == freeBlock:
		return layer.Run{Kind: layer.Absent, Length: same}
	case entry == zeroBlock:
		return layer.Run{Kind: layer.Zero, Length: same}
	case slot >= int64(d.Blocks):
		return layer.Unreadable(same, layer.Damaged(d.file, int64(d.OffBlocks), "the block map has an entry past its %d blocks", d.Blocks))
	case d.contested.has(slot):
		return layer.Unreadable(same, d.overlap(slot))
	}
	length = min(length, d.adjoining(block, slot, wanted)*blockBytes-skip)
	return layer.StoredRun(d.file, d.slotAt(slot)+int64(d.BlockExtra)+skip, length)
}

// adjoining counts the blocks, from one that is in slot and at most limit, whose
// data lies end to end in the file.
func (d *disk) adjoining(block, slot, limit int64) int64 {
	count := int64(1)
	for ; count < min(limit, int64(d.Blocks)-slot) && d.BlockExtra == 0; count++ {
		if entry, err := d.blockMap.At(block + count); err != nil || int64(entry) != slot+count || d.contested.has(slot+count) {
			break
		}
	}
	return count
}

func (d *disk) overlap(slot int64) error {
	return layer.Damaged(d.file, d.slotAt(slot), "several entries of the block map point to this block")
}

// Check implements [layer.Layer].
func (d *disk) Check(c *layer.Checker) {
	var space layer.Space
	space.Claim(0, d.slotAt(0))
	var end int64 // of the used slots
	for slot := range d.slotsInFile() {
		if d.contested.has(slot) && !c.Stopped() {
			c.Report(layer.Overlap, d.overlap(slot))
		}
		if d.used.has(slot) {
			space.Claim(d.slotAt(slot), d.slotBytes())
			end = slot + 1
		}
	}
	for off := int64(0); off < d.info.Size && !c.Stopped(); {
		run := d.Map(off, d.info.Size-off)
		if off += run.Length; run.Kind == layer.Bad {
			c.Report(layer.Damage, run.Err)
		}
	}
	// A writer takes the slot that this count names for its next block.
	if end > int64(d.BlocksAllocated) {
		c.Report(layer.Redundancy, layer.ErrorAt(d.file, allocatedAt, "the header counts %d allocated blocks, but the block map uses %d", d.BlocksAllocated, end))
	}
	c.Leaks(d.file, &space, d.file.Size(), d.slotBytes(), nil)
}
