package ext

import (
	"errors"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// Fast commits follow the last whole transaction. They hold no blocks, but
// little-endian records of what changed, none of which crosses a block:
//
//	| head | record | record | tail | record | pad | record | tail |
//	record | tag 2 | length 2 | value |
const (
	recordAddRange    = 1 // inode 4, extent 12
	recordDeleteRange = 2 // inode 4, logical block 4, count 4
	recordCreate      = 3 // folder 4, inode 4, name
	recordLink        = 4 // the same
	recordUnlink      = 5 // the same
	recordInode       = 6 // inode 4, the start of it as stored
	recordPad         = 7
	recordTail        = 8 // sequence 4, checksum since the last tail 4
	recordHead        = 9 // features 4, sequence 4

	recordHeaderBytes = 4
	// maxLoggedRanges bounds the work of keeping ranges in order.
	maxLoggedRanges = 1 << 16
)

type record struct {
	tag   uint16
	value []byte
}

func (r record) word(i int) uint32 { return le.Uint32(r.value[4*i:]) }

func (r record) isWellFormed(inodeBytes int) bool {
	switch size := len(r.value); r.tag {
	case recordAddRange:
		return size == 4+extentEntryBytes
	case recordDeleteRange:
		return size == 12
	case recordCreate, recordLink, recordUnlink:
		return size > 8 && size <= 8+maxNameBytes
	case recordInode:
		return size >= 4+oldInodeBytes && size <= 4+inodeBytes
	case recordTail:
		return size >= 8
	case recordHead:
		return size == 8
	}
	return r.tag == recordPad
}

// fastCommits returns the records of each whole commit that belongs to the
// transaction after the log's last. What follows those is torn or stale.
func (j *journal) fastCommits(sequence uint32) (commits [][]record, err error) {
	var open []record
	var crc uint32
	for logical := j.logEnd + 1; logical < int64(j.Blocks); logical++ {
		rest := make([]byte, j.BlockBytes)
		if err := j.visit(rest, logical); err != nil {
			return nil, err
		}
		for len(rest) >= recordHeaderBytes {
			end := recordHeaderBytes + int(le.Uint16(rest[2:]))
			if end > len(rest) {
				return commits, nil
			}
			r, first := record{le.Uint16(rest), rest[recordHeaderBytes:end]}, commits == nil && open == nil
			switch {
			case !r.isWellFormed(int(j.file.fs.InodeBytes)), first != (r.tag == recordHead), first && r.word(1) != sequence:
				return commits, nil
			case first && r.word(0) != 0:
				return nil, filesystem.Unsupported("they have the unknown features %#x", r.word(0))
			case r.tag != recordTail:
				open, crc = append(open, r), crc32c(crc, rest[:end])
			case r.word(0) != sequence:
				return commits, nil
			case r.word(1) == crc32c(crc, rest[:recordHeaderBytes+4]):
				commits, open, crc = append(commits, open), nil, 0
			case commits == nil:
				return nil, filesystem.Damaged("the first fails its checksum")
			default:
				return commits, nil
			}
			rest = rest[end:]
		}
	}
	return commits, nil
}

// replayFastCommits returns what fast commits make of the inodes that they change.
func (f *fileSystem) replayFastCommits(commits [][]record) (map[uint32]*loggedInode, error) {
	replay := fastReplay{fs: f, inodes: map[uint32]*loggedInode{}}
	for _, commit := range commits {
		// Inodes go first, since one may reuse a number, and its ranges may precede it.
		for _, r := range commit {
			if r.tag == recordInode {
				replay.inode(r.word(0)).setRaw(r.value[4:], int(f.InodeBytes))
			}
		}
		for _, r := range commit {
			if err := replay.apply(r); err != nil {
				return nil, err
			}
		}
	}
	return replay.inodes, nil
}

type fastReplay struct {
	fs     *fileSystem
	inodes map[uint32]*loggedInode
	ranges int
}

func (p *fastReplay) inode(number uint32) *loggedInode {
	if p.inodes[number] == nil {
		p.inodes[number] = p.fs.newLoggedInode(number)
	}
	return p.inodes[number]
}

func (p *fastReplay) apply(r record) error {
	switch r.tag {
	case recordAddRange, recordDeleteRange:
		e, valid := extent{int64(r.word(1)), hole(int64(r.word(2)))}, true
		if r.tag == recordAddRange {
			e, valid = decodeExtent(r.value[4:])
		}
		if !valid {
			return filesystem.Damaged("one has an extent without blocks")
		}
		if p.ranges++; p.ranges > maxLoggedRanges {
			return errors.New("they change too many ranges")
		}
		p.inode(r.word(0)).setRange(e)
	case recordCreate, recordLink, recordUnlink:
		folder, number := p.inode(r.word(0)), r.word(1)
		// There the name in a record need not be the one that the folder stores.
		if folder.raw != nil && folder.raw.u32(inodeFlags)&(flagCasefold|flagEncrypted) != 0 {
			return errors.New("they change a casefolded or encrypted folder")
		}
		switch r.tag {
		case recordCreate:
			p.inode(number).markNew()
		case recordUnlink:
			number = 0
		}
		folder.setName(string(r.value[8:]), number)
	}
	return nil
}
