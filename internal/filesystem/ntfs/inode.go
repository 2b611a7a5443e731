package ntfs

import (
	"bytes"
	"errors"
	"io/fs"
	"sync"
	"time"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The value of $STANDARD_INFORMATION.
const (
	standardBorn     = 0x00
	standardModified = 0x08
	standardChanged  = 0x10
	standardAccessed = 0x18
	standardFlags    = 0x20
	// standardShortBytes is its size without the fields that NTFS 3 added.
	standardShortBytes = 0x30

	fileReadOnly = 0x000001
	fileHidden   = 0x000002
	fileSystem   = 0x000004
	fileOffline  = 0x001000
	// fileRecall says that some of the data must first be fetched from elsewhere.
	fileRecall = 0x400000
)

// NTFS has no modes, so these are made up.
const (
	fileMode   = 0o644
	folderMode = fs.ModeDir | 0o755
	linkMode   = fs.ModeSymlink | 0o777
	ownerWrite = 0o200
)

// inode is a file, or one of its named streams.
type inode struct {
	file
	stat     filesystem.Stat
	isStream bool
	// standard is the value of $STANDARD_INFORMATION.
	standard []byte
	// These are the first pieces of attributes, or nil.
	data, indexRoot, indexAllocation attribute
	reparse                          reparsePoint
	target                           string
}

func (v *volume) inode(id filesystem.ID) (*inode, error) {
	if id.Space == spaceStale {
		return nil, filesystem.Damaged("the name is left from a file that is gone: record %d was freed or given to another", id.Number)
	}
	f, err := v.file(id.Number)
	if err != nil {
		return nil, err
	}
	n := &inode{file: f, isStream: id.Space != 0}
	if err := n.readStandard(); err != nil {
		return nil, err
	}
	n.stat.Links = n.countNames()
	if n.isStream {
		err = n.describeStream(id.Space)
	} else {
		err = n.describeFile()
	}
	return n, err
}

func (n *inode) readStandard() error {
	a, err := n.find(kindStandardInformation, nil)
	if err != nil {
		return err
	}
	if a == nil || len(a.value()) < standardShortBytes {
		return n.damaged("it has no $STANDARD_INFORMATION")
	}
	n.standard = a.value()
	n.stat = filesystem.Stat{
		Mode: fileMode, Born: n.time(standardBorn), Modified: n.time(standardModified),
		Changed: n.time(standardChanged), Accessed: n.time(standardAccessed),
	}
	if n.has(fileReadOnly) {
		n.stat.Mode &^= ownerWrite
	}
	return nil
}

func (n *inode) has(flags uint32) bool { return le.Uint32(n.standard[standardFlags:])&flags != 0 }

// time converts a count of 100 ns since 1601, where 0 says that there is no time.
func (n *inode) time(field int) time.Time {
	const ticksPerSecond, secondsTo1970 = 10_000_000, 11_644_473_600
	ticks := int64(le.Uint64(n.standard[field:]))
	if ticks == 0 {
		return time.Time{}
	}
	return time.Unix(ticks/ticksPerSecond-secondsTo1970, ticks%ticksPerSecond*100).UTC()
}

// countNames counts hard links. The count in the record includes 8.3 aliases.
func (f *file) countNames() (count uint32) {
	if le.Uint16(f.base[recordLinks:]) == 1 {
		return 1
	}
	for m := range f.members {
		if m.kind != kindFileName {
			continue
		}
		// A name that cannot be read is no reason to withhold the file.
		a, err := f.load(m)
		if err != nil || len(a.value()) < fileNameText || a.value()[fileNameNamespace] != namespaceDOS {
			count++
		}
	}
	return max(count, 1)
}

// namedStreams yields the first piece of each named stream, with its Space.
func (f *file) namedStreams(yield func(uint64, member) bool) {
	space := uint64(0)
	for m := range f.members {
		if m.kind == kindData && len(m.name) > 0 && m.firstVCN == 0 {
			if space++; !yield(space, m) {
				return
			}
		}
	}
}

func (n *inode) describeStream(wanted uint64) (err error) {
	for space, m := range n.namedStreams {
		if space == wanted {
			if n.data, err = n.load(m); err == nil {
				n.setSize(n.data)
			}
			return err
		}
	}
	return fs.ErrNotExist
}

func (n *inode) setSize(a attribute) {
	if a != nil {
		n.stat.Size, n.stat.Allocated = a.size(), a.storedBytes()
	}
}

func (n *inode) describeFile() (err error) {
	var reparse, ea, wofData attribute
	for m := range n.members {
		var slot *attribute
		switch {
		case m.firstVCN != 0:
		case m.kind == kindData && len(m.name) == 0:
			slot = &n.data
		case m.kind == kindData && bytes.Equal(m.name, wofStreamName):
			slot = &wofData
		case m.kind == kindIndexRoot && bytes.Equal(m.name, folderIndexName):
			slot = &n.indexRoot
		case m.kind == kindIndexAllocation && bytes.Equal(m.name, folderIndexName):
			slot = &n.indexAllocation
		case m.kind == kindReparsePoint:
			slot = &reparse
		case m.kind == kindEA:
			slot = &ea
		}
		if slot != nil && *slot == nil {
			if *slot, err = n.load(m); err != nil {
				return err
			}
		}
	}
	if reparse != nil {
		if n.reparse, err = n.readReparsePoint(reparse); err != nil {
			return err
		}
	}
	switch {
	case n.reparse.isLink():
		return n.describeLink()
	case n.base.has(recordFolder):
		if n.indexRoot == nil {
			return n.damaged("the folder has no index")
		}
		n.stat.Mode = folderMode
		n.setSize(n.indexAllocation)
		return nil
	case n.data == nil && !n.has(fileSystem): // $Secure, $UsnJrnl and the like have only named attributes
		return n.damaged("the file has no $DATA")
	}
	n.setSize(n.data)
	if n.reparse.tag == tagWOF && wofData != nil {
		n.stat.Allocated = wofData.storedBytes()
	}
	return n.describeUnixFile(ea)
}

func (n *inode) setTarget(target string) error {
	if target == "" {
		return n.damaged("the link has no target")
	}
	n.target, n.stat.Mode, n.stat.Size = target, linkMode, int64(len(target))
	return nil
}

// Stat implements [filesystem.Inode].
func (n *inode) Stat() filesystem.Stat { return n.stat }

// Target implements [filesystem.Inode].
func (n *inode) Target() (string, error) { return n.target, nil }

// Content implements [filesystem.Inode].
func (n *inode) Content() (rangemap.Mapper, error) {
	switch {
	case !n.stat.Mode.IsRegular():
		return nil, errors.New("not a regular file")
	case n.stat.Size == 0:
		return rangemap.Bytes(nil), nil
	case n.reparse.tag == tagWOF:
		return n.wofContent()
	case n.reparse.tag != 0:
		if err := n.checkDataIsHere(); err != nil {
			return nil, err
		}
	}
	return n.content(n.data)
}

// privateStreamPrefix marks the streams in which ntfs-3g keeps privileged attributes.
var privateStreamPrefix = mustName("ntfs-3g.")

// Attributes implements [filesystem.Inode]. Named streams are attributes as in
// ntfs-3g, except the one in which WOF keeps the file's own bytes.
func (n *inode) Attributes() (all []filesystem.Attribute, err error) {
	if n.isStream {
		return nil, nil
	}
	for _, m := range n.namedStreams {
		if bytes.HasPrefix(m.name, privateStreamPrefix) || n.reparse.tag == tagWOF && bytes.Equal(m.name, wofStreamName) {
			continue
		}
		head, err := n.load(m)
		if err != nil {
			return nil, err
		}
		all = append(all, filesystem.Attribute{Name: "user." + m.name.String(), Value: n.deferredValue(head)})
	}
	return all, nil
}

// deferredValue returns a value that is opened, and can fail, only when it is read.
func (f *file) deferredValue(head attribute) rangemap.Source {
	open := sync.OnceValues(func() (rangemap.Mapper, error) { return f.content(head) })
	return rangemap.NewView(rangemap.MapFunc(func(off, length int64) (rangemap.Run, error) {
		content, err := open()
		if err != nil {
			return rangemap.Run{}, err
		}
		return content.Map(off, length)
	}), head.size())
}
