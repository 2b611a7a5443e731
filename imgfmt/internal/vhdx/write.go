package vhdx

import (
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

var _ layer.Writable = (*disk)(nil)

// Prepare gives the disk a new identity before its content first changes.
func (d *disk) Prepare(int64) error {
	if d.changed {
		return nil
	}
	return d.setDataWriteGUID(newGUID())
}

func (d *disk) setDataWriteGUID(id guid) error {
	if d.header.logPending() {
		if err := d.flushLog(); err != nil {
			return err
		}
	}
	h := d.header
	h.DataWriteGUID = id
	err := d.writeBothHeaders(h)
	d.changed = err == nil
	return err
}

// Unit is a sector even where a whole block is allocated: the rest of such a
// block read as zeros before, and new space does too.
func (d *disk) Unit(off int64) (layer.Unit, error) {
	size := d.params.sectorBytes
	return layer.Unit{Start: off - off%size, Size: size, Limit: min(layer.RoundUp(off+1, d.params.blockBytes), d.info.Size)}, nil
}

func (d *disk) Pending() int64 { return (d.bitmaps.Dirty() + d.bat.Dirty()) * logSectorBytes }
func (d *disk) Finish() error  { return d.file.Sync() }

func (d *disk) Allocate(start, end int64, fill layer.Fill) error {
	block := start / d.params.blockBytes
	e, _, err := d.lookUp(block, block)
	if err == nil && d.free == nil {
		err = d.startAllocating()
	}
	switch {
	case err != nil:
		return err
	case e.state() == fullyPresent: // a second place would lose what the first holds
		return layer.Errorf(d.file.Name(), "block %d is already allocated", block)
	case e.state() == partiallyPresent:
		return d.addSectors(e.offset(), start, end, fill)
	case fill == nil && d.parent == nil && !d.free.keepsPlace(d.payloadIndex(block)):
		// Over a parent, zeros get a block too, which is a hole in the host's
		// file: some readers show the parent through a block in the zero state.
		d.mu.Lock()
		defer d.mu.Unlock()
		return d.bat.Set(d.payloadIndex(block), zero)
	}
	showsParent := d.parent != nil && e.state() == notPresent && end-start < d.usedBytes(block)
	return d.addBlock(block, showsParent, start, end, fill)
}

// startAllocating also reserves the log, while a full disk can still be reported
// to the writer.
func (d *disk) startAllocating() (err error) {
	if err = d.file.Reserve(d.header.log().Start, maxEntryBytes); err == nil {
		d.free, err = d.findFreeSpace()
	}
	return err
}

// addBlock stores a block of which only [start, end) of the disk is written. The
// rest is the parent's if the block is partial, and otherwise zeros.
func (d *disk) addBlock(block int64, partial bool, start, end int64, fill layer.Fill) error {
	first, index, state := block*d.params.blockBytes, d.payloadIndex(block), int64(fullyPresent)
	if partial {
		state = partiallyPresent
		if err := d.needBitmap(block / d.chunkRatio); err != nil {
			return err
		}
		// The bits of a block that is not present mean nothing, and may be set.
		if err := d.editBitmap(first, first+d.params.blockBytes, clearBits); err != nil {
			return err
		}
	}
	at, err := d.free.zeroed(index, d.params.blockBytes)
	if err == nil && fill != nil {
		err = fill(d.file.File, at+start-first, true)
	}
	if err == nil && partial {
		err = d.editBitmap(start, end, layer.LowBitFirst.Set)
	}
	if err != nil {
		return err
	}
	return d.enter(index, batEntry(at|state), d.params.blockBytes)
}

// addSectors stores more of the partially present block that lies at blockAt.
func (d *disk) addSectors(blockAt, start, end int64, fill layer.Fill) error {
	// Once its pages are held for editing, setting the bits cannot fail halfway.
	err := d.editBitmap(start, end, func([]byte, int64, int64) {})
	if err != nil {
		return err
	}
	if at := blockAt + start%d.params.blockBytes; fill != nil {
		err = fill(d.file.File, at, false)
	} else {
		err = d.file.Punch(at, end-start)
	}
	if err != nil {
		return err
	}
	return d.editBitmap(start, end, layer.LowBitFirst.Set)
}

// needBitmap gives a chunk its sector bitmap block, if it has none.
func (d *disk) needBitmap(chunk int64) error {
	if _, present, err := d.bitmapBlock(chunk); err != nil || present {
		return err
	}
	index := d.bitmapIndex(chunk)
	at, err := d.free.zeroed(index, bitmapBlockBytes)
	if err != nil {
		return err
	}
	return d.enter(index, batEntry(at|fullyPresent), bitmapBlockBytes)
}

// enter points a BAT entry to a new block of length bytes.
func (d *disk) enter(index int64, e batEntry, length int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := d.bat.Set(index, uint64(e))
	if err == nil {
		d.free.take(index, e.offset()+length)
	}
	return err
}

// editBitmap calls edit for each page with bits of [start, end) of the disk,
// which is whole sectors of one block.
func (d *disk) editBitmap(start, end int64, edit func(page []byte, bit, count int64)) error {
	sector, limit := start/d.params.sectorBytes, end/d.params.sectorBytes
	bitmap, err := d.neededBitmap(sector / sectorsPerChunk)
	if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for sector < limit {
		home, bit := bitOf(bitmap, sector)
		page, err := d.bitmaps.Edit(home/bitmapPageBytes, bitmapPageBytes, func(b []byte) error { return layer.Read(d.file, b, home) }, home)
		if err != nil {
			return err
		}
		count := min(limit-sector, bitsPerPage-bit)
		edit(page, bit, count)
		sector += count
	}
	return nil
}

// clearBits is for the bits of a block, which fill whole bytes.
func clearBits(page []byte, bit, count int64) { clear(page[bit/8:][:count/8]) }

// changedPages returns what a commit is to write, in an order of which every
// beginning leaves a valid file, since it may take several log entries. A block's
// bits come before its BAT entry, and so does the entry of its bitmap block,
// which lies further on in the BAT.
func (d *disk) changedPages() []layer.Write {
	table := d.bat.Changes()
	slices.Reverse(table)
	return append(d.bitmaps.Changes(), table...)
}

func (d *disk) Commit() error {
	if d.Pending() == 0 {
		return d.file.Sync()
	}
	if err := d.writeThroughLog(d.changedPages()); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.bitmaps.Forget()
	d.bat.Forget()
	return nil
}
