package testimg

import "encoding/binary"

// VDI describes a VirtualBox image. With a ParentID it is a differencing one.
type VDI struct {
	Data, Below []byte
	// BlockBytes is 1 MiB if it is 0, which is all that qemu reads. ExtraBytes come before each block.
	BlockBytes, ExtraBytes int
	// These numbers become the first field of a UUID.
	ID, Revision, ParentID, ParentRevision uint32
	// Shuffle, unless it is 0, seeds the order of the blocks in the file.
	Shuffle uint64
}

// Build lays the image out. The Directory is the block map.
func (v VDI) Build() *File {
	const headerBytes, free, zero = 512, 0xffffffff, 0xfffffffe
	if v.BlockBytes == 0 {
		v.BlockBytes = 1 << 20
	}
	f, blocks := &File{}, unitsIn(len(v.Data), v.BlockBytes)
	f.Header, f.Directory, f.Grains = f.reserve(headerBytes), f.reserve(4*blocks), make([]Span, blocks)
	dataAt, allocated := len(f.Bytes), 0
	for block := range blocks {
		f.put32(f.Directory, block, free)
	}
	for _, block := range differing(v.Data, v.Below, v.BlockBytes, v.Shuffle) {
		data := window(v.Data, block*v.BlockBytes, v.BlockBytes)
		if blank(data) {
			f.put32(f.Directory, block, zero)
			continue
		}
		f.reserve(v.ExtraBytes)
		f.Grains[block] = f.add(data)
		f.put32(f.Directory, block, uint32(allocated))
		allocated++
	}
	imageType := 1
	if v.ParentID != 0 {
		imageType = 4
	}
	header := f.At(f.Header)
	copy(header, "<<< Oracle VM VirtualBox Disk Image >>>\n")
	binary.LittleEndian.PutUint64(header[368:], uint64(len(v.Data)))
	for at, value := range map[int]int{
		64: 0xbeda107f, 68: 0x00010001, 72: 400, 76: imageType, 340: headerBytes, 344: dataAt, 360: sectorBytes,
		376: v.BlockBytes, 380: v.ExtraBytes, 384: blocks, 388: allocated,
		392: int(v.ID), 408: int(v.Revision), 424: int(v.ParentID), 440: int(v.ParentRevision),
	} {
		binary.LittleEndian.PutUint32(header[at:], uint32(value))
	}
	return f
}
