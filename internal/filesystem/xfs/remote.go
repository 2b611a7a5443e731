package xfs

import "github.com/diskfuse/diskfuse/internal/rangemap"

// A link's target or an attribute's value is remote when it has blocks of its own.
// In version 5, a header says which part of the whole follows it.
const (
	remoteOffsetAt = 4
	remoteLengthAt = 8

	maxTargetBytes = 1024
)

// Target implements [filesystem.Inode].
func (in *inode) Target() (string, error) {
	data, err := in.dataFork()
	switch {
	case err != nil:
		return "", err
	case in.size == 0 || in.size > maxTargetBytes || data.format == formatLocal && in.size > int64(len(data.area)):
		return "", in.damaged("is a link of %d bytes", in.size)
	case data.format == formatLocal:
		return string(data.area[:in.size]), nil
	}
	target, err := data.readRemote(remoteTargetBlock, 0, int(in.size))
	return string(target), err
}

// readRemote returns the size bytes that start at a file block.
func (f fork) readRemote(kind *blockKind, fileBlock int64, size int) ([]byte, error) {
	fsys := f.in.fsys
	header := fsys.headerBytes(kind)
	perBlock := fsys.blockBytes - header
	whole := make([]byte, 0, size)
	for len(whole) < size {
		off, length, err := f.locate(fileBlock)
		if err != nil {
			return nil, err
		}
		// A target has a header for each extent and is logged. A value has one for each
		// block, and is written in place.
		var piece []byte
		var replayed bool
		if kind == remoteTargetBlock {
			blocks := (size+perBlock-1)/perBlock - int(fileBlock)
			piece = make([]byte, min(length, max(blocks, 1)*fsys.blockBytes))
			replayed, err = fsys.metadata.read(piece, off)
		} else {
			piece = make([]byte, fsys.blockBytes)
			err = rangemap.ReadFull(fsys.volume, piece, off)
		}
		if err == nil {
			err = fsys.verifyHeader(piece, off, replayed, kind)
		}
		if err == nil {
			err = f.in.verifyOwner(remoteHeader, piece)
		}
		if err != nil {
			return nil, err
		}
		part := piece[header:][:min(len(piece)-header, size-len(whole))]
		if fsys.v5 && (be.Uint32(piece[remoteOffsetAt:]) != uint32(len(whole)) || be.Uint32(piece[remoteLengthAt:]) != uint32(len(part))) {
			return nil, damagedBlock(off, "holds another part of a link or an attribute than it should")
		}
		whole = append(whole, part...)
		fileBlock += int64(len(piece) >> fsys.blockShift)
	}
	return whole, nil
}
