// Package filesystem is the contract between the readers of guest file systems
// and everything that shows their files.
//
// A reader finds inodes and says where their bytes lie. It resolves no path,
// follows no link and copies no content: a file only maps, and package rangemap
// follows the map down to the host's files.
//
// Readers are read-only and safe for concurrent use. What they keep outside the
// shared cache does not grow with the inodes that are opened, since a caller may
// walk millions of files and reopens each by its [ID].
package filesystem

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// Opener opens the file system on a volume. It refuses, by name, a feature that
// it would misread.
type Opener func(volume rangemap.Source, env Env) (FileSystem, error)

// Env is what a reader needs from its surroundings.
type Env struct {
	Cache *blockcache.Cache
	// NoReplay shows the volume as it lies, without its journal.
	NoReplay bool
	// Siblings are the machine's other volumes of the same type, for a file system
	// that spans several.
	Siblings []rangemap.Source
}

// FileSystem is an open file system.
type FileSystem interface {
	Summary() Summary
	// Root names the folder that the guest sees when it mounts the volume plainly.
	Root() ID
	Inode(ID) (Inode, error)
}

// Subvolumes is a [FileSystem] with several trees, of which Root is the default.
type Subvolumes interface {
	// TopLevel names the folder from which every subvolume can be reached.
	TopLevel() ID
	// Subvolume names the root of the subvolume with a number.
	Subvolume(number uint64) (ID, error)
}

// Journal is the state of a file system's journal or log.
type Journal string

// The states of a journal.
const (
	JournalClean    Journal = ""         // there is none, or it holds nothing
	JournalReplayed Journal = "replayed" // all of it was applied, in memory
	JournalPending  Journal = "pending"  // it holds changes that are not shown
)

// Summary describes a whole file system.
type Summary struct {
	Journal Journal
	// Warnings are what a user should know before trusting the files, such as
	// that Windows is hibernated, or why the journal is pending.
	Warnings []string
	// Windows says that names match in any case, that owners and modes are made
	// up, and that a link's target may start with a drive letter.
	Windows bool
	// UnsharedUnit is the bytes of a block or cluster, if each may have only one use.
	// It is 0 where files share them by design.
	UnsharedUnit int64
}

// ID names an inode for as long as the volume is unchanged. The names of a
// hard-linked file have one ID.
type ID struct {
	// Space tells apart inodes that share a number, as those of two subvolumes or
	// the streams of one file do. It is 0 where there is only one.
	Space uint64
	// Number is the guest's own inode number, where it has such a thing.
	Number uint64
}

// Inode is a file, folder, link or device. Callers use each method only on an
// inode of the type that it is for.
type Inode interface {
	Stat() Stat
	// Lookup finds a name in a folder through its on-disk index, or returns
	// [fs.ErrNotExist]. It may know names that List leaves out.
	Lookup(name string) (ID, error)
	// List yields a folder's entries, without "." and "..", in an order that never
	// changes, until yield returns false. Where a part of the folder is damaged, it
	// yields what it can read and then returns the error.
	List(yield func(Entry) bool) error
	// Content maps the Stat().Size bytes of a regular file. For a folder it maps the
	// folder's own blocks, or fails.
	Content() (rangemap.Mapper, error)
	// Target returns where a symbolic link points. Windows's targets have forward
	// slashes: "../a", "/a", "C:/a" or "//server/share/a".
	Target() (string, error)
	// Attributes returns the extended attributes of any inode.
	Attributes() ([]Attribute, error)
}

// Packed is the content of a compressed file, in a file system with a [Summary.UnsharedUnit].
type Packed interface {
	// Stored returns the bytes as they lie on the volume.
	Stored() *rangemap.View
}

// Entry is a name in a folder.
type Entry struct {
	// Name is as the volume stores it, in UTF-8 where the encoding is known. It may
	// hold any byte; callers make it safe.
	Name string
	ID   ID
}

// Stat is what an inode records of itself.
type Stat struct {
	// Mode has the type and the permissions, with the set-ID and sticky bits.
	Mode     fs.FileMode
	UID, GID uint32
	Links    uint32
	// Size is never negative. Allocated is the space that the content takes.
	Size, Allocated int64
	Major, Minor    uint32 // of a device
	// A time that the volume does not record is the zero time.
	Accessed, Modified, Changed, Born time.Time
}

// Attribute is an extended attribute, named and encoded as Linux shows it.
type Attribute struct {
	Name string
	// Value is read only on request, since an NTFS stream can be vast.
	Value rangemap.Source
}

// ErrDamaged is the cause of every error about metadata that breaks its format's rules.
var ErrDamaged = errors.New("the file system is damaged")

// Damaged returns an error that wraps [ErrDamaged].
func Damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// Unsupported returns an error that matches [errors.ErrUnsupported], for sound
// data that diskfuse cannot read, such as an encrypted file.
func Unsupported(format string, args ...any) error { return unsupported(fmt.Sprintf(format, args...)) }

type unsupported string

func (u unsupported) Error() string        { return string(u) }
func (u unsupported) Is(target error) bool { return target == errors.ErrUnsupported }
