package vhdx

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Check implements [layer.Layer]. It reports no leaks: VHDX has no record of
// free space but the gaps between its structures, and healthy files have them.
func (d *disk) Check(c *layer.Checker) {
	first := len(c.Faults)
	for _, fault := range d.faults {
		c.Add(fault)
	}
	d.checkBlocks(c)
	// Every cure writes, and none is certain in a file that is not understood.
	if c.Unmendable > 0 || d.readOnly != "" {
		for i := first; i < len(c.Faults); i++ {
			c.Faults[i].Fix = nil
		}
	}
}

func (d *disk) checkBlocks(c *layer.Checker) {
	// Map keeps blocks out of the regions, so only blocks need to claim space.
	// They claim it in the real file only, whose size then bounds the memory.
	var space layer.Space
	claim := func(what string, number, index, off, length int64) {
		if !hostfs.Contains(d.file, off, length) {
			c.Report(layer.Damage, layer.CutOff(d.file.File))
		} else if !space.Claim(off, min(length, d.file.File.Size()-off)) {
			c.Report(layer.Overlap, layer.Malformed(d.file, d.bat.Offset(index), "%s %d, at byte %d, overlaps another block", what, number, off))
		}
	}
	for chunk := int64(0); chunk < d.bitmapChunks() && !c.Stopped(); chunk++ {
		if off, present, err := d.bitmapBlock(chunk); err != nil {
			c.Report(layer.Damage, err)
		} else if present {
			claim("sector bitmap", chunk, d.bitmapIndex(chunk), off, bitmapBlockBytes)
		}
	}
	for block := int64(0); block < d.blocks && !c.Stopped(); {
		e, end, err := d.lookUp(block, d.blocks-1)
		if err == nil && !e.empty() {
			end = block + 1
			if err = d.vetPayload(block, e); err == nil {
				claim("block", block, d.payloadIndex(block), e.offset(), d.usedBytes(block))
			}
			if err == nil && e.state() == partiallyPresent {
				_, err = d.neededBitmap(block / d.chunkRatio)
			}
		}
		if err != nil {
			c.Report(layer.Damage, err)
		}
		block = end
	}
}
