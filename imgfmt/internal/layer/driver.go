package layer

import (
	"errors"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

// Driver is all that the rest of diskfuse knows of a format. A format's package
// exports one, and the table in package formats lists it. Only Name, Title,
// Detect, and Open or OpenArchive must be set.
type Driver struct {
	// Name is the word that --format takes. Overlays record it, so it is fixed.
	Name string
	// Title is the name in a sentence.
	Title string
	// Extensions end the names of the format's images, and SnapshotExtensions
	// those of children only. They are in lower case, with the dot.
	Extensions, SnapshotExtensions []string
	// HasChains says that an image may be the child of another.
	HasChains bool
	// ChangesUnmarked says that the disk may change while its identity does not,
	// so that an overlay must look harder to know its base again.
	ChangesUnmarked bool

	// Detect says how much f, which starts with head, looks like this format.
	Detect func(f hostfs.File, head []byte) (Evidence, error)
	// Identify returns what Open would give as the identity, and opens no other
	// file. It fails with ErrOnlyPart for a file that is no image by itself.
	Identify func(f hostfs.File) (Identity, error)
	// Open returns the layer in f.
	Open func(f hostfs.File, env Env) (Layer, error)
	// OpenArchive takes the place of Open for a file that holds other images.
	OpenArchive func(f hostfs.File, env ArchiveEnv) (Archive, error)

	// Join returns the whole of a file that was cut into pieces, if f is the
	// first of them, and otherwise f. It sees every file before detection, so it
	// must go by the name first.
	Join func(f hostfs.File, env Env) (hostfs.File, error)
	// ListParts returns the files that the image in f names, and opens none.
	ListParts func(f hostfs.File) (Parts, error)
	// FirstPart returns the names that an image's first file may have, the best
	// first, if f can be a later one of its numbered files. It sees every file that the user names.
	FirstPart func(f hostfs.File) []string
	// ContinuesRaw reports whether f, which passes for a raw disk, is only the first
	// of an image's files. beside gives the size of another file that has no other format.
	ContinuesRaw func(f hostfs.File, beside func(name string) (size int64, found bool)) bool
	// PartByName says whether a file's name is that of a part of an image.
	PartByName func(name string) Part
	// TakesGivenParts lets --parent name a part, as it does a backing file.
	TakesGivenParts bool

	// Writes says that Open may be asked for a [Writable] layer.
	Writes bool
	// TrimsLeaks lets the first write cut leaked space off the file's end even
	// if no crash explains it.
	TrimsLeaks bool
	// InUse returns the sign, if there is one, that a hypervisor has a file open.
	InUse func(path string) string
	// UncleanWarning is what opening a layer that is Unclean warns of.
	UncleanWarning string
	// Inherits is set if the properties are a disk database, and says which of
	// them a child takes from its parent.
	Inherits func(property string) bool

	// Types are what Create makes, the usual one first.
	Types []string
	// Create makes an image with no parent, and leaves nothing behind if it fails.
	Create func(image NewImage) error
	// LargeSectors says that Create can record sectors of LargeSectorSize.
	LargeSectors bool
	// CreateChild makes an empty overlay, which ChildNoun describes.
	CreateChild func(path string, base Base) error
	ChildNoun   string
	// ChildByName keeps CreateChild to overlays that have one of the format's
	// extensions. Any other name gives what it gave before the format had its own.
	ChildByName bool
}

// Evidence is how much a file looks like a format. The strongest wins.
type Evidence uint8

// The degrees of evidence. A guest can end its disk with any footer, and start a
// flat one with any header, so only a name can settle some cases.
const (
	NoEvidence    Evidence = iota
	ByName                 // the name fits, and the content may be anything
	ByInnerMagic           // a signature that does not start the file
	ByFooter               // a footer that leads to other structures
	ByHeader               // a signature in the header
	ByExactFooter          // a footer that accounts for the whole file
	ByNamedHeader          // a signature in the header, and the name agrees
)

// HeaderEvidence is the evidence of a header that was found, or not, in a file
// whose name should have one of the extensions.
func HeaderEvidence(found bool, f hostfs.File, extensions ...string) Evidence {
	switch {
	case !found:
		return NoEvidence
	case HasExtension(f.Name(), extensions...):
		return ByNamedHeader
	}
	return ByHeader
}

// HasExtension reports whether a name ends in one of the extensions, in any letter case.
func HasExtension(name string, extensions ...string) bool {
	return slices.Contains(extensions, strings.ToLower(filepath.Ext(name)))
}

// ErrOnlyPart is the cause of a refusal to open a file that is only a part of an
// image. The image that it belongs to is then looked for beside it.
var ErrOnlyPart = errors.New("only a part of an image")

// Parts holds the names, in every spelling, that an image has for its files.
type Parts struct {
	Self   []string // for the file that holds these names
	Others []string
}

// Part is what a file's name says about its place in an image.
type Part struct {
	Kind PartKind
	// Image is the name that the image had when it was given this part.
	Image string
}

// PartKind says what use a part is if the image that it belongs to is lost.
type PartKind uint8

// The kinds of part.
const (
	NotPart        PartKind = iota
	StructuredPart          // it has a header, so its format decides
	WholeDiskPart           // it is the whole disk, as raw bytes
	PiecePart               // it is some of the bytes, and only salvage serves it
)

// Base is the layer that a new overlay is to lie on.
type Base struct {
	Layer Layer
	Info  *Info
	Size  int64 // of the disk
	// Path is that of its file, and Relative the same from the overlay's folder.
	Path, Relative string
	Modified       time.Time
	// Files are the paths of all that the disk is read from. An overlay holds
	// copies of their data, so it may be no more open than they are.
	Files []string
	// Foreign and Member are as in Parent.
	Foreign, Member string
	// Fingerprint computes what Parent.Fingerprint is to hold.
	Fingerprint func() (string, error)
}

// ArchiveEnv is what an archive needs from the chain, which closes the files that it gives.
type ArchiveEnv struct {
	// NamedLikeDisk is for an archive that does not say which members are disks.
	NamedLikeDisk func(name string) bool
	// Unpack returns a file with what fill writes. It runs fill once for each name.
	Unpack func(name string, fill Unpacker) (hostfs.File, error)
	// SizeBeside and OpenBeside reach a file of the host that the archive names and may use.
	SizeBeside func(name string) (int64, error)
	// A file that has a namesake in another folder must be exactly where its name says.
	OpenBeside func(name string, hasNamesake bool) (hostfs.File, error)
}

// Unpacker writes, in one pass, a content that cannot be read in place.
type Unpacker func(w io.Writer, progress func(done, total int64)) error

// Archive is a file that holds, or lists, the images of several disks.
type Archive interface {
	// Disks returns the names of the members that are disks; there is at least
	// one. The caller must not change them.
	Disks() []string
	// ParentOf reports whether the archive says that a disk holds only the changes
	// to another. That is parent, which is empty if the archive lacks it.
	ParentOf(disk string) (parent string, isChild bool)
	// Reopen returns the archive as read through f, another opening of its file.
	Reopen(f hostfs.File, env ArchiveEnv) (Archive, error)
	// File returns a member. One that is not there is an fs.ErrNotExist.
	File(name string) (hostfs.File, error)
	// Warnings returns the problems that did not stop the opening.
	Warnings() []error
	// Verify reports the archive's own faults. It tells advance of each stretch
	// that it has read, and these add up to DigestBytes.
	Verify(c *Checker, advance func(bytes int64))
	DigestBytes() int64
}
