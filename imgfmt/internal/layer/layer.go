// Package layer is the contract between the formats and the chain, and the
// parts that the formats share.
//
// A format only maps. Asked about a range, a [Layer] answers with a [Run]:
//
//	Absent      ask the parent
//	Zero        zeros, whatever the parent holds
//	Stored      at this offset of this file
//	Compressed  part of this grain
//	Synthetic   known to the layer, in no one place of a file
//	Bad         unreadable, for this reason
//
// The chain resolves runs, and reads, splices, seeks and copies from them. A
// [Writable] layer adds allocation and commit.
package layer

import (
	"crypto"
	"io"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// SectorSize is the unit of VMDK and VHD offsets, in bytes.
const SectorSize = 512

// LargeSectorSize is the other logical sector size that images record.
const LargeSectorSize = 4096

// Limits on what an image may ask for, set above anything real.
const (
	MaxDiskBytes = 64 << 40
	// MaxTableEntries bounds a grain directory or a block allocation table.
	MaxTableEntries = 1 << 27
)

// Kind says where a run's bytes are.
type Kind uint8

// The kinds of run. The package comment gives their meanings.
const (
	Absent Kind = iota
	Zero
	Stored
	Compressed
	Synthetic
	Bad
)

// Run is a range of a layer whose bytes have one source.
type Run struct {
	Kind Kind
	// Undefined marks a Zero run whose content the format leaves to each reader.
	// Writing zeros over it is therefore a change.
	Undefined bool
	Length    int64

	// File and Offset give the first byte of a Stored run, and the grain of a
	// Compressed one. A Synthetic run is at Offset of Reader, and File is the
	// file that it derives from.
	File   hostfs.File
	Offset int64
	Reader io.ReaderAt

	Grain Grain // of a Compressed run
	Err   error // of a Bad run; equal messages are logged once
}

// Grain is a compressed unit that contains a run.
type Grain struct {
	Source Inflater
	Key    blockcache.Key // names the inflated grain in the cache
	Size   int32          // bytes once inflated
	Skip   int32          // where the run starts in those bytes
	Packed int32          // a guess at the bytes that it takes in the file, or 0
}

// Inflater reads compressed grains.
type Inflater interface {
	// Inflate fills dst, of g.Size bytes, from the grain at off in the file.
	Inflate(dst []byte, g Grain, off int64) error
}

// Unreadable returns a Bad run.
func Unreadable(length int64, err error) Run { return Run{Kind: Bad, Length: length, Err: err} }

// Layer is one image of a chain. It does not own its files.
type Layer interface {
	Info() *Info
	// Map returns the run that starts at off. The caller keeps the range inside
	// the layer's size, and the run has between 1 and length bytes. Map is
	// called concurrently, and does not allocate unless something is wrong.
	Map(off, length int64) Run
	// Check reports what is wrong with the layer's structure. It leaves the
	// inflating of grains to the caller.
	Check(c *Checker)
}

// Fill writes the content of newly allocated space, at off in f. Fresh space
// already reads as zeros.
type Fill func(f hostfs.File, off int64, fresh bool) error

// Unit is a grain, block or sector that is allocated as a whole.
type Unit struct {
	Start, Size int64
	// Limit is the end of the table or block that the unit belongs to. It cuts
	// the last unit of an extent short.
	Limit int64
}

// Writable is a layer that can change. Its methods are called one at a time,
// but concurrently with Map.
//
// Nothing on disk points to allocated space before Commit has made that space
// durable, so a crash leaves each sector old or new.
type Writable interface {
	Layer
	// Prepare is called before any change to the run at off.
	Prepare(off int64) error
	// Unit returns the allocation unit that holds off, which is Absent or Zero.
	Unit(off int64) (Unit, error)
	// Allocate gives storage to whole units that lie in one run, up to the
	// first one's Limit. A nil fill asks for zeros.
	Allocate(start, end int64, fill Fill) error
	// Pending estimates the memory, in bytes, that the next Commit frees.
	Pending() int64
	// Commit makes all changes durable.
	Commit() error
	// Finish marks the image as cleanly closed, after a last Commit.
	Finish() error
}

// Marked is a Writable whose files say that they are being written to.
type Marked interface {
	// MarkClean takes the mark off after a Commit, until the next Prepare. Unlike
	// Finish, it does not wait for that to be durable.
	MarkClean() error
}

// Identity is what a file says of itself and of its parent, and can be read
// without opening anything else.
type Identity struct {
	Format string // the Name of its Driver
	Size   int64
	// IDs are the names by which a child may refer to this layer.
	IDs []ID
	// FormerID is set where an earlier release took another value for the first
	// of the IDs. The overlays that it made still know the layer by that.
	FormerID string
	// Revision, if the format has one beside its IDs, changes with the content.
	Revision string
	Parent   *Parent // nil for a base
}

// ID is an identifier, such as {"CID", "fffffffe"}. Values are in lower case.
type ID struct{ Kind, Value string }

// Parent is a child's record of its parent.
type Parent struct {
	// IDs holds what the parent may have; one match is enough.
	IDs []ID
	// Hints are paths as the writing machine spelled them, the best first.
	Hints    []string
	Modified time.Time // zero if not recorded
	// ModifiedExactly says that the writer is known to record the very second.
	ModifiedExactly bool
	// Fingerprint is set in overlays that diskfuse made.
	Fingerprint string
	// Merged says that the overlay is being committed to a foreign parent. The
	// fingerprint is then of the two together, which the merge does not change.
	Merged bool
	// Foreign says that the parent is not of the child's format, or lies in an
	// archive as Member. Only the fingerprint then identifies it.
	Foreign string
	Member  string
	// Revision is the parent's when the child was made. Hypervisors let it go out
	// of date, so a difference is only a warning.
	Revision string
	// Pathless says that the format never records a path.
	Pathless bool
	// ByName says that the one hint is all that identifies the parent, which may
	// be of any format. Format names that, if the child records it.
	ByName bool
	Format string
}

// Info describes a layer.
type Info struct {
	Identity
	Type       string // the format's own word, such as "monolithicSparse" or "differencing"
	SectorSize int    // logical, in bytes; 0 where the format does not say
	UnitSize   int64  // of a grain or block, in bytes; 0 for a flat layer
	Creator    string
	Created    time.Time
	Unclean    bool
	Properties []Property
	Snapshots  []Snapshot
	Digests    []Digest

	// ReadOnly says why the layer cannot be written in place, if it cannot.
	ReadOnly string
	// ReadOnlyRanges are the parts of an otherwise writable disk that cannot be.
	ReadOnlyRanges []Span
	// Hazards are reasons not to write that the user may override.
	Hazards []string
}

// Snapshot is an earlier state of a layer that its own files hold. It has the
// same parent.
type Snapshot struct {
	Name    string
	Created time.Time
	Open    func() (Layer, error)
}

// Digest is a hash of the whole disk that the image stores, for a check to verify.
type Digest struct {
	Hash crypto.Hash
	Sum  []byte
}

// Property is a named value, such as an entry of a VMDK's disk database.
type Property struct{ Name, Value string }

// Env is what a format needs from its surroundings. Every field is set.
type Env struct {
	Cache    *blockcache.Cache
	Writable bool
	// Salvage asks for Bad runs in place of a refusal to open.
	Salvage bool
	// Warn takes a problem that did not stop the work, at any time.
	Warn func(error)
	// OpenFile opens, during Open only, a file that the image names, given
	// the spellings that the name may have. A file that is not there is an
	// fs.ErrNotExist. One file always gives the same File, which is writable as
	// the first call asked.
	OpenFile func(write bool, names ...string) (hostfs.File, error)
}

// CeilDiv returns a/b rounded up, for a >= 0 and b > 0.
func CeilDiv(a, b int64) int64 { return (a + b - 1) / b }

// RoundUp returns the first multiple of b that is at least a.
func RoundUp(a, b int64) int64 { return CeilDiv(a, b) * b }

// MaxOffset is past the end of any real file, and so far from overflow that a
// few offsets and lengths up to it may be added.
const MaxOffset = 1 << 60

// Offset converts an offset or a length in bytes from an image, saturating at MaxOffset.
func Offset(bytes uint64) int64 { return int64(min(bytes, MaxOffset)) }
