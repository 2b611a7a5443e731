package ext

import (
	"slices"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// The offsets in a group descriptor.
const (
	descriptorTableLow  = 0x08
	descriptorChecksum  = 0x1e
	oldDescriptorBytes  = 0x20
	descriptorTableHigh = 0x28
)

// inodeTable returns the first block of a group's inode table.
func (f *fileSystem) inodeTable(group uint32) (int64, error) {
	size := uint32(f.DescriptorBytes)
	perBlock := uint32(f.blockBytes) / size
	index := group / perBlock
	block, err := f.descriptorBlocks.Block(int64(index), int(f.blockBytes), func(block []byte) error {
		return f.readBlock(block, f.descriptorBlock(index, index*perBlock))
	})
	if err != nil {
		return 0, err
	}
	descriptor := block[group%perBlock*size:][:size]
	if !f.descriptorIsIntact(group, descriptor) {
		return 0, filesystem.Damaged("the descriptor of group %d fails its checksum", group)
	}
	table := int64(le.Uint32(descriptor[descriptorTableLow:]))
	if size > oldDescriptorBytes {
		table |= int64(le.Uint32(descriptor[descriptorTableHigh:])) << 32
	}
	return table, f.checkBlocks(table, 1)
}

// descriptorBlock finds a block of descriptors. They follow the superblock, but
// with meta_bg each lies in the first of the groups that it describes.
func (s *superblock) descriptorBlock(index, firstGroup uint32) int64 {
	if s.Incompat&incompatMetaBG == 0 || index < s.FirstMetaBG || index == 0 {
		return superblockOffset/s.blockBytes + 1 + int64(index)
	}
	block := int64(s.groupStart(firstGroup))
	if s.hasBackupSuperblock(firstGroup) {
		block++
	}
	return block
}

// hasBackupSuperblock is for any group but the first.
func (s *superblock) hasBackupSuperblock(group uint32) bool {
	if s.Compat&compatSparseSuper2 != 0 {
		return slices.Contains(s.BackupGroups[:], group)
	}
	isPowerOf := func(base uint32) bool {
		rest := group
		for rest%base == 0 {
			rest /= base
		}
		return rest == 1
	}
	return s.ROCompat&roCompatSparseSuper == 0 || isPowerOf(3) || isPowerOf(5) || isPowerOf(7)
}

var zeroHalfChecksum [2]byte

func (s *superblock) descriptorIsIntact(group uint32, descriptor []byte) bool {
	before, after := descriptor[:descriptorChecksum], descriptor[oldDescriptorBytes:]
	stored := le.Uint16(descriptor[descriptorChecksum:])
	switch {
	case s.checksummed:
		crc := crc32c(crc32cWord(s.ChecksumSeed, group), before)
		return stored == uint16(crc32c(crc32c(crc, zeroHalfChecksum[:]), after))
	case s.ROCompat&roCompatGDTCsum != 0:
		crc := crc16(crc16(0xffff, s.UUID[:]), le.AppendUint32(nil, group))
		return stored == crc16(crc16(crc, before), after)
	}
	return true
}
