package ext

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The journal (jbd2) is a file, and big-endian. Its log is a ring:
//
//	| superblock | ... descriptor | copies | revoke | commit | descriptor ... | fast commits |
//	               ^ first         one transaction, from start                  ^ logEnd
const (
	journalMagic = 0xc03b3998

	blockDescriptor   = 1
	blockCommit       = 2
	blockSuperblockV1 = 3
	blockSuperblockV2 = 4
	blockRevoke       = 5

	journalSuperblockBytes    = 1024
	journalSuperblockChecksum = 0xfc
	defaultFastCommitBlocks   = 256
)

// The features of a journal. Only the first is compatible.
const (
	journalChecksumV1 = 0x1

	journalRevoke      = 0x1
	journal64Bit       = 0x2
	journalAsyncCommit = 0x4
	journalChecksumV2  = 0x8
	journalChecksumV3  = 0x10
	journalFastCommit  = 0x20

	journalKnown = journalRevoke | journal64Bit | journalAsyncCommit | journalChecksumV2 | journalChecksumV3 | journalFastCommit
)

// journalSuperblock is journal_superblock_t. Version 1 ends before Compat.
type journalSuperblock struct {
	Magic, Type, _            uint32
	BlockBytes, Blocks, First uint32
	Sequence, Start, _        uint32 // Start is 0 if the log is empty
	Compat, Incompat, _       uint32
	UUID                      [16]byte
	_                         [20]byte
	FastCommitBlocks          uint32
}

type journal struct {
	journalSuperblock
	file   *inode
	logEnd int64
	seed   uint32
	// visited holds where the blocks that were parsed lie. Meeting one again
	// means a loop, in the log or in the journal's own block map.
	visited map[int64]bool
}

// withJournal returns the file system with as much of its journal as can be trusted.
func (f *fileSystem) withJournal(env filesystem.Env) *fileSystem {
	j, err := f.openJournal()
	switch {
	case err != nil:
	case j.Start == 0:
		return f
	case env.NoReplay:
		f.summary.Journal = filesystem.JournalPending
		return f
	default:
		f, err = j.replay(env)
	}
	if err != nil {
		f.summary.Journal = filesystem.JournalPending
		f.warn("recent changes may be missing: " + err.Error())
	}
	return f
}

// replay always returns a file system, and an error if that lacks some of the journal.
func (j *journal) replay(env filesystem.Env) (*fileSystem, error) {
	f := j.file.fs
	log, logErr := j.readLog()
	patches, copyErr := j.patches(log.copies)
	replayed, err := openAsItLies(rangemap.Patch(f.volume, f.blockBytes, patches), env.Cache)
	if err != nil {
		return f, fmt.Errorf("the journal was not replayed, since after it %w", err)
	}
	if logErr == nil && j.Incompat&journalFastCommit != 0 {
		commits, err := j.fastCommits(log.nextSequence)
		if err == nil {
			replayed.fastCommitted, err = replayed.replayFastCommits(commits)
		}
		if err != nil {
			logErr = fmt.Errorf("the journal's fast commits were not replayed: %w", err)
		}
	}
	if log.nextSequence != j.Sequence || len(replayed.fastCommitted) > 0 {
		replayed.summary.Journal = filesystem.JournalReplayed
	}
	if logErr != nil {
		return replayed, logErr
	}
	return replayed, copyErr
}

func (f *fileSystem) openJournal() (*journal, error) {
	if f.JournalInode == 0 {
		return nil, errors.New("the journal is on another device")
	}
	file, err := f.readInode(f.JournalInode)
	if err != nil {
		return nil, fmt.Errorf("opening the journal: %w", err)
	}
	j := &journal{file: file, visited: map[int64]bool{}}
	block := make([]byte, f.blockBytes)
	if err := j.visit(block, 0); err != nil {
		return nil, err
	}
	if _, err := binary.Decode(block, be, &j.journalSuperblock); err != nil {
		return nil, err
	}
	if j.Type == blockSuperblockV1 {
		j.Compat, j.Incompat = 0, 0
	}
	j.logEnd, j.seed = int64(j.Blocks), crc32c(crcStart, j.UUID[:])
	if j.Incompat&journalFastCommit != 0 {
		if j.FastCommitBlocks == 0 {
			j.FastCommitBlocks = defaultFastCommitBlocks
		}
		j.logEnd -= int64(j.FastCommitBlocks)
	}
	switch {
	case j.Magic != journalMagic || j.Type != blockSuperblockV1 && j.Type != blockSuperblockV2:
		return nil, filesystem.Damaged("the journal has no superblock")
	case !j.isIntact(crcStart, block[:journalSuperblockBytes], journalSuperblockChecksum):
		return nil, filesystem.Damaged("the journal's superblock fails its checksum")
	case j.Incompat&^journalKnown != 0:
		return nil, filesystem.Unsupported("the journal has the unknown features %#x", j.Incompat&^journalKnown)
	case int64(j.BlockBytes) != f.blockBytes || int64(j.Blocks) > file.size/f.blockBytes || j.First == 0 ||
		j.Start != 0 && (j.Start < j.First || int64(j.Start) >= j.logEnd):
		return nil, filesystem.Damaged("the sizes in the journal's superblock are impossible")
	}
	return j, nil
}

func (j *journal) hasBlockChecksums() bool {
	return j.Incompat&(journalChecksumV2|journalChecksumV3) != 0
}

// isIntact verifies a block that holds its own checksum at an offset.
func (j *journal) isIntact(seed uint32, block []byte, at int) bool {
	return !j.hasBlockChecksums() || crc32cAround(seed, block, at) == be.Uint32(block[at:])
}

// locate returns the block of the volume that is a block of the journal.
func (j *journal) locate(logical int64) (int64, error) {
	run, err := j.file.mapBlocks(logical, 1)
	if err == nil && run.physical == 0 {
		err = filesystem.Damaged("the journal has a hole at block %d", logical)
	}
	return run.physical, err
}

// visit reads a block of the journal that is to be parsed.
func (j *journal) visit(block []byte, logical int64) error {
	physical, err := j.locate(logical)
	if err != nil {
		return err
	}
	if j.visited[physical] {
		return filesystem.Damaged("the journal loops at block %d", logical)
	}
	j.visited[physical] = true
	return j.file.fs.readBlock(block, physical)
}
