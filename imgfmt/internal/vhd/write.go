package vhd

import (
	"bytes"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

const (
	hostPageBytes = 4096
	// alignedBlockBytes is the least block size that is worth padding to host pages.
	alignedBlockBytes = 256 << 10
	maxGrowthBytes    = 256 << 20
)

// growth is the room between the last block and the footer.
//
// The file must end in a footer at every instant, so the footer is durably
// written further on before any block goes beyond it. To make that rare, the
// room doubles each time until the next commit gives back what is left. Every
// block is preceded by a gap in which an old footer can stay.
type growth struct {
	blocks int64 // how many the next step makes room for
	soiled bool  // a failed allocation wrote to the room
}

var (
	_ layer.Writable = (*sparse)(nil)
	_ layer.Writable = (*fixed)(nil)
)

func (d *sparse) Prepare(int64) error { return nil }
func (d *sparse) Finish() error       { return d.file.Sync() }

func (d *sparse) Pending() int64 {
	return d.bitmaps.Dirty()*d.bitmapBytes + d.bat.Dirty()*hostPageBytes
}

func (d *sparse) Unit(off int64) (layer.Unit, error) {
	limit := min(layer.RoundUp(off+1, d.blockBytes), d.info.Size)
	return layer.Unit{Start: off &^ (sector - 1), Size: sector, Limit: limit}, nil
}

func (d *sparse) Allocate(start, end int64, fill layer.Fill) error {
	block, inBlock := start/d.blockBytes, start%d.blockBytes
	put := func(at int64, fresh bool) error {
		at += d.bitmapBytes + inBlock
		switch {
		case fill != nil:
			return fill(d.file, at, fresh)
		case !fresh:
			return d.file.Punch(at, end-start)
		}
		return nil
	}
	mark := func(bitmap []byte) { d.bitOrder.Set(bitmap, inBlock/sector, layer.CeilDiv(end-start, sector)) }
	at, _, err := d.findBlock(block, 1)
	switch {
	case err != nil:
		return err
	case at == 0:
		return d.addBlock(block, put, mark)
	case d.info.Parent == nil:
		if err := d.markWholeBlock(block, at); err != nil {
			return err
		}
		return put(at, true)
	}
	d.mu.Lock()
	bitmap, err := d.bitmaps.Edit(block, int(d.bitmapBytes), func(b []byte) error { return layer.Read(d.file, b, at) }, at)
	d.mu.Unlock()
	if err == nil {
		err = put(at, false)
	}
	if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	mark(bitmap)
	return nil
}

// markWholeBlock sets every bit of a dynamic disk's bitmap. Some readers ignore
// the bitmap and rely on unmarked sectors being zero, so here the bits become
// durable before the data and not after it.
func (d *sparse) markWholeBlock(block, at int64) error {
	view, err := d.viewBitmap(block, at)
	if err != nil {
		return err
	}
	bitmap := bytes.Clone(view.B)
	view.Release()
	buffer := blockcache.NewBuffer(1 << 20)
	defer buffer.Free()
	sectors, cleaned := layer.CeilDiv(d.blockNeeds(block), sector), false
	for i := int64(0); i < sectors; {
		present, count := d.bitOrder.Run(bitmap, i, min(sectors-i, int64(len(buffer.B))/sector))
		content, off := buffer.B[:count*sector], at+d.bitmapBytes+i*sector
		if i += count; present {
			continue
		}
		if err := layer.Read(d.file, content, off); err != nil {
			return err
		}
		if !blockcache.AllZero(content) {
			if err := hostfs.WriteZeros(d.file, off, count*sector); err != nil {
				return err
			}
			cleaned = true
		}
	}
	if cleaned {
		if err := d.file.Sync(); err != nil {
			return err
		}
	}
	d.bitOrder.Set(bitmap, 0, sectors)
	err = d.file.WriteDurably(bitmap, at)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.bitmaps.Invalidate(block)
	return err
}

// blockAfter returns where the block that follows end starts and ends.
func (d *sparse) blockAfter(end int64) (at, next int64) {
	alignment := int64(sector)
	if d.blockBytes >= alignedBlockBytes {
		alignment = hostPageBytes
	}
	data := layer.RoundUp(end+footerBytes+d.bitmapBytes, alignment)
	return data - d.bitmapBytes, data + d.blockBytes
}

func (d *sparse) addBlock(block int64, put func(at int64, fresh bool) error, mark func([]byte)) error {
	at, end := d.blockAfter(d.end)
	if end > layer.MaxFileBytes {
		return layer.Full(d.file)
	}
	if err := d.makeRoom(end); err != nil {
		return err
	}
	if d.growth.soiled {
		if err := d.file.Punch(at, end-at); err != nil {
			return err
		}
	}
	bitmap := make([]byte, d.bitmapBytes)
	if d.info.Parent == nil {
		d.bitOrder.Set(bitmap, 0, d.blockBytes/sector)
	} else {
		mark(bitmap)
	}
	d.growth.soiled = true
	if _, err := d.file.WriteAt(bitmap, at); err != nil {
		return err
	}
	if err := put(at, true); err != nil {
		return err
	}
	// The commit will put the footer here.
	if err := d.file.Reserve(end, footerBytes); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.bat.Set(block, uint64(at/sector)); err != nil {
		return err
	}
	d.end, d.growth.soiled = end, false
	return nil
}

// makeRoom moves the footer to end or beyond.
func (d *sparse) makeRoom(end int64) error {
	if end+footerBytes <= d.file.Size() {
		return nil
	}
	_, next := d.blockAfter(end)
	far := end + d.growth.blocks*(next-end)
	err := d.file.WriteDurably(d.footerRaw, far)
	if err != nil && far > end && d.file.Size() < end {
		err = d.file.WriteDurably(d.footerRaw, end) // the host may limit the size of a file
	}
	d.growth.blocks = min(2*d.growth.blocks+1, maxGrowthBytes/(next-end), 1024)
	return err
}

func (d *sparse) Commit() error {
	spare := d.tail != nil && d.file.Size() > d.end+footerBytes
	if spare {
		if _, err := d.file.WriteAt(d.footerRaw, d.end); err != nil {
			return err
		}
	}
	if err := layer.Commit(d.file, &d.mu, &d.bitmaps, &d.bat.Pages); err != nil {
		return err
	}
	d.growth.blocks = 0
	if spare {
		return d.file.Truncate(d.end + footerBytes)
	}
	return nil
}
