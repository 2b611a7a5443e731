package ext

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// Every block of the log but a copy starts with a header:
//
//	header     | magic 4 | type 4 | sequence 4 |
//	descriptor | header | tag | UUID | tag | ... | checksum 4 |
//	tag        | block 4 | checksum 2 | flags 2 | block, high 4 | version 3's checksum 4 |
//	revoke     | header | bytes used 4 | block | ... | checksum 4 |
//	commit     | header | checksum's type and size 4 | checksum 4 | ... | time 8 |
const (
	headerType     = 4
	headerSequence = 8
	headerBytes    = 12

	tagChecksumV2 = 4
	tagFlags      = 6
	tagBlockHigh  = 8
	tagChecksumV3 = 12
	uuidBytes     = 16

	tagEscaped  = 0x1 // the copy began with the magic, which was cleared
	tagSameUUID = 0x2
	tagLast     = 0x8

	revokeUsed     = 12
	revokeRecords  = 16
	commitChecksum = 0x10
	commitSeconds  = 0x30
)

// blockCopy is the log's copy of one of the volume's blocks.
type blockCopy struct {
	physical           int64
	sequence, checksum uint32
	escaped            bool
}

// committedLog is the sum of whole transactions.
type committedLog struct {
	copies       map[int64]blockCopy // by the block that each replaces
	nextSequence uint32
	seconds      uint64 // of the last commit
}

// transaction is what has been read since the last commit.
type transaction struct {
	copies   map[int64]blockCopy
	revoked  []int64
	crcV1    uint32
	checksOK bool
}

func newTransaction() transaction {
	return transaction{copies: map[int64]blockCopy{}, crcV1: crcStart, checksOK: true}
}

type logReader struct {
	*journal
	position, remaining int64
	log                 committedLog
	open                transaction
}

// readLog returns the transactions that are whole, even with an error.
func (j *journal) readLog() (committedLog, error) {
	r := logReader{
		journal: j, position: int64(j.Start), remaining: j.logEnd - int64(j.First), open: newTransaction(),
		log: committedLog{copies: map[int64]blockCopy{}, nextSequence: j.Sequence},
	}
	block := make([]byte, j.BlockBytes)
	for more := true; more && r.remaining > 0; {
		var err error
		if more, err = r.next(block); err != nil {
			return r.log, fmt.Errorf("the journal was replayed only up to transaction %d: %w", r.log.nextSequence, err)
		}
	}
	return r.log, nil
}

// advance returns the next block of the ring.
func (r *logReader) advance() int64 {
	logical := r.position
	if r.position++; r.position == r.logEnd {
		r.position = int64(r.First)
	}
	r.remaining--
	return logical
}

// next takes in one block with a header, and reports whether the log goes on.
func (r *logReader) next(block []byte) (more bool, err error) {
	if err := r.visit(block, r.advance()); err != nil {
		return false, err
	}
	if be.Uint32(block) != journalMagic || be.Uint32(block[headerSequence:]) != r.log.nextSequence {
		return false, nil
	}
	switch be.Uint32(block[headerType:]) {
	case blockDescriptor:
		return true, r.descriptor(block)
	case blockRevoke:
		r.revoke(block)
		return true, nil
	case blockCommit:
		return r.commit(block)
	}
	return false, nil
}

// body checks a descriptor or revoke block, and returns it without its checksum.
// A failure matters only if the transaction turns out to be committed.
func (r *logReader) body(block []byte) []byte {
	if !r.hasBlockChecksums() {
		return block
	}
	end := len(block) - checksumBytes
	r.open.checksOK = r.open.checksOK && r.isIntact(r.seed, block, end)
	return block[:end]
}

func (j *journal) tagBytes() int {
	if j.Incompat&journalChecksumV3 != 0 {
		return tagChecksumV3 + checksumBytes
	}
	size := tagBlockHigh
	if j.Incompat&journal64Bit != 0 {
		size += 4
	}
	if j.Incompat&journalChecksumV2 != 0 {
		size += 2 // These are unused, by an oversight that version 3 mends.
	}
	return size
}

func (r *logReader) descriptor(block []byte) error {
	var copied []byte
	if r.Compat&journalChecksumV1 != 0 {
		r.open.crcV1, copied = crc32BigEndian(r.open.crcV1, block), make([]byte, len(block))
	}
	body := r.body(block)
	for at := headerBytes; at+r.tagBytes() <= len(body); at += r.tagBytes() {
		tag := body[at:]
		flags, target := be.Uint16(tag[tagFlags:]), int64(be.Uint32(tag))
		physical, err := r.locate(r.advance())
		if err != nil {
			return err
		}
		c := blockCopy{physical, r.log.nextSequence, uint32(be.Uint16(tag[tagChecksumV2:])), flags&tagEscaped != 0}
		if r.Incompat&journal64Bit != 0 {
			target |= int64(be.Uint32(tag[tagBlockHigh:])) << 32
		}
		if r.Incompat&journalChecksumV3 != 0 {
			c.checksum = be.Uint32(tag[tagChecksumV3:])
		}
		r.open.copies[target] = c
		if copied != nil {
			if err := r.file.fs.readBlock(copied, physical); err != nil {
				return err
			}
			r.open.crcV1 = crc32BigEndian(r.open.crcV1, copied)
		}
		if flags&tagLast != 0 {
			break
		}
		if flags&tagSameUUID == 0 {
			at += uuidBytes
		}
	}
	return nil
}

func (r *logReader) revoke(block []byte) {
	body, used := r.body(block), int64(be.Uint32(block[revokeUsed:]))
	if used > int64(len(body)) {
		r.open.checksOK = false
		return
	}
	wide := r.Incompat&journal64Bit != 0
	for at := int64(revokeRecords); at+4 <= used; at += 4 {
		target := int64(be.Uint32(body[at:]))
		if wide {
			if at += 4; at+4 > used {
				break
			}
			target = target<<32 | int64(be.Uint32(body[at:]))
		}
		r.open.revoked = append(r.open.revoked, target)
	}
}

func (r *logReader) commit(block []byte) (more bool, err error) {
	intact := r.isIntact(r.seed, block, commitChecksum)
	// A kernel that knows no version 1 checksums leaves their type, size and value zero.
	if r.Compat&journalChecksumV1 != 0 && be.Uint64(block[headerBytes:]) != 0 {
		intact = intact && be.Uint32(block[commitChecksum:]) == r.open.crcV1
	}
	seconds := be.Uint64(block[commitSeconds:])
	if !intact || !r.open.checksOK {
		// A commit that is older than the last is left from an earlier file system.
		// An asynchronous one may get ahead of its blocks, but not of the next commit.
		if seconds < r.log.seconds || r.Incompat&journalAsyncCommit != 0 && !r.nextTransactionFollows(block) {
			return false, nil
		}
		return false, filesystem.Damaged("that transaction fails its checksum")
	}
	maps.Copy(r.log.copies, r.open.copies)
	for _, target := range r.open.revoked {
		delete(r.log.copies, target)
	}
	r.log.nextSequence++
	r.log.seconds, r.open = seconds, newTransaction()
	return true, nil
}

func (r *logReader) nextTransactionFollows(block []byte) bool {
	return r.visit(block, r.advance()) == nil &&
		be.Uint32(block) == journalMagic && be.Uint32(block[headerSequence:]) == r.log.nextSequence+1
}

// patches returns what to lay over the volume. Where a block's last copy is
// damaged, the block becomes unreadable, since what lies in its place is stale.
func (j *journal) patches(copies map[int64]blockCopy) (patches map[int64]rangemap.Run, firstErr error) {
	f := j.file.fs
	patches = make(map[int64]rangemap.Run, len(copies))
	block := make([]byte, f.blockBytes)
	inLogOrder := func(a, b int64) int { return cmp.Compare(copies[a].physical, copies[b].physical) }
	for _, target := range slices.SortedFunc(maps.Keys(copies), inLogOrder) {
		c := copies[target]
		run := rangemap.At(f.volume, c.physical*f.blockBytes, f.blockBytes)
		if err := j.checkCopy(c, block); err != nil {
			err = fmt.Errorf("the journal's copy of block %d: %w", target, err)
			firstErr = cmp.Or(firstErr, err)
			unreadable := func(int64, int64) (rangemap.Run, error) { return rangemap.Run{}, err }
			run = rangemap.At(rangemap.NewView(rangemap.MapFunc(unreadable), f.blockBytes), 0, f.blockBytes)
		} else if c.escaped {
			run.From, run.Offset = rangemap.Patch(rangemap.Slice(f.volume, run.Offset, run.Length), 4, restoredMagic), 0
		}
		patches[target] = run
	}
	return patches, firstErr
}

var restoredMagic = map[int64]rangemap.Run{0: rangemap.At(rangemap.Bytes(be.AppendUint32(nil, journalMagic)), 0, 4)}

func (j *journal) checkCopy(c blockCopy, block []byte) error {
	if !j.hasBlockChecksums() {
		return nil
	}
	if err := j.file.fs.readBlock(block, c.physical); err != nil {
		return err
	}
	crc := crc32c(crc32c(j.seed, be.AppendUint32(nil, c.sequence)), block)
	if j.Incompat&journalChecksumV3 == 0 {
		crc &= math.MaxUint16
	}
	if crc != c.checksum {
		return filesystem.Damaged("it fails its checksum")
	}
	return nil
}
