package vhd

import (
	"errors"
	"math"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// minLeakBytes is more than the padding that writers leave between blocks.
const minLeakBytes = 8192

func (d *sparse) Check(c *layer.Checker) {
	if d.knownVersion() {
		d.check(c)
	} else {
		c.WithdrawFixes(d.check)
	}
}

func (d *sparse) check(c *layer.Checker) {
	var space layer.Space
	first, used := int64(math.MaxInt64), int64(0)
	for block, blocks := int64(0), layer.CeilDiv(d.info.Size, d.blockBytes); block < blocks && !c.Stopped(); {
		at, count, err := d.findBlock(block, blocks-block)
		if size := d.bitmapBytes + d.blockNeeds(block); at != 0 {
			first, used = min(first, at), max(used, at+d.bitmapBytes+d.blockBytes)
			if at+size > d.end {
				err = layer.CutOff(d.file)
			}
			if !space.Claim(at, size) {
				c.Report(layer.Overlap, layer.ErrorAt(d.file, at, "block %d overlaps another", block))
			}
		}
		if err != nil {
			c.Report(layer.Damage, err)
		}
		block += count
	}
	// What the last block has past the disk's end is no leak, though some writers leave it out.
	if at, _, _ := d.findBlock(d.info.Size/d.blockBytes, 1); at != 0 {
		space.Claim(at, d.bitmapBytes+d.blockBytes)
	}
	for _, span := range d.metadata {
		space.Claim(span.Start, span.End-span.Start)
		used = max(used, layer.RoundUp(span.End, sector))
	}
	used = max(used, d.claimSpare(&space, first))
	if used-d.blockBytes > d.end {
		c.Report(layer.Damage, layer.CutOff(d.file))
	}

	// A footer on a file that was cut off would hide that.
	whole := c.Unmendable == 0
	for _, fault := range d.faults() {
		if fault.Cure != "" && whole {
			fault.Fix = func() error { return d.mendFooters(used) }
		}
		c.Add(fault)
	}

	// Writers keep spare table entries and data of their own before the first
	// block. With no block, that ends where the footer was before a crash.
	if first == math.MaxInt64 {
		first = d.oldFooter(used)
		used = first
	}
	space.Claim(0, first)
	c.Leaks(d.file, &space, d.end, max(d.blockBytes, minLeakBytes), func(int64) error { return d.trim(used) })
}

// claimSpare claims what no read needs, and is still no leak: something points to
// it, and other programs refuse a file without it. firstBlock is where the disk's
// own blocks start. It returns the end of its last claim.
func (d *sparse) claimSpare(space *layer.Space, firstBlock int64) (used int64) {
	claim := func(start, length int64) {
		if end := min(layer.RoundUp(start+length, sector), d.end); start < end {
			space.Claim(start, end-start)
			used = max(used, end)
		}
	}
	entries := d.spare.Present()
	if start := d.spare.Offset(0); start <= firstBlock {
		entries = min(entries, (firstBlock-start)/batEntryBytes)
	}
	claim(d.spare.Offset(0), entries*batEntryBytes)
	for i := int64(0); i < entries; {
		entry, count, err := d.spare.Run(i, entries-i)
		if i += count; err == nil && entry != unusedBlock && entry != 0 {
			claim(int64(entry)*sector, d.bitmapBytes+d.blockBytes)
		}
	}
	for _, l := range d.header.Locators {
		if span, ok := l.span(d.file); ok && d.info.Parent != nil {
			claim(span.Start, l.room())
		}
	}
	if batmap, at := d.readBatmap(); batmap != nil {
		claim(at, sector)
		claim(layer.Offset(batmap.Offset), int64(batmap.Sectors)*sector)
	}
	return used
}

// oldFooter returns the first copy of the footer shortly after off, or else d.end.
func (d *sparse) oldFooter(off int64) int64 {
	for end := min(off+2*maxLocatorBytes, d.end); off < end; off += sector {
		if ft, _ := readFooter(d.file, off); ft != nil && ft.UniqueID == d.best.UniqueID {
			return off
		}
	}
	return d.end
}

func (d *sparse) mendFooters(used int64) error {
	end := d.end
	if d.tail == nil {
		// What little follows the last block is the wreck of the footer.
		if end = layer.RoundUp(d.file.Size(), sector); end <= used+footerBytes {
			end = used
		}
	}
	for _, off := range []int64{end, 0} {
		if err := d.file.WriteDurably(d.footerRaw, off); err != nil {
			return err
		}
	}
	return d.footerMoved(end)
}

// trim moves the footer back to end, past which nothing is in use.
func (d *sparse) trim(end int64) error {
	if end >= d.end {
		return nil
	}
	if err := d.file.WriteDurably(d.footerRaw, end); err != nil {
		return err
	}
	// A split image cannot shrink into an earlier file, and keeps its leak.
	if err := d.file.Truncate(end + footerBytes); errors.Is(err, errors.ErrUnsupported) {
		return nil
	} else if err != nil {
		return err
	}
	if err := d.footerMoved(end); err != nil {
		return err
	}
	return d.file.Sync()
}

func (d *sparse) footerMoved(end int64) (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.end = end
	d.footers, err = readFooters(d.file)
	return err
}
