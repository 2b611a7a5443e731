package chain

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"
	"sync"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

// severalDisks is the cause of a refusal to guess which disk is meant.
type severalDisks int

func (n severalDisks) Error() string { return fmt.Sprintf("the archive holds %d disks", int(n)) }

// errNoSuchDisk is the cause of a refusal of the user's choice of a disk.
var errNoSuchDisk = errors.New("no such disk")

// archiveMemo is the archive that was opened last. Its index takes as long to
// read as it has members, so its disks and their layers share one.
type archiveMemo struct {
	file    fs.FileInfo
	archive layer.Archive // nil if it did not open
}

func (m *archiveMemo) open(l *Link, f hostfs.File) (_ layer.Archive, err error) {
	file := l.Files[0].Info
	if m.archive != nil && os.SameFile(m.file, file) && m.file.Size() == file.Size() && m.file.ModTime().Equal(file.ModTime()) {
		return m.archive.Reopen(f), nil
	}
	m.file = file
	m.archive, err = l.Source.Driver().OpenArchive(f, formats.NamedLikeDisk)
	return m.archive, err
}

// EachDisk calls use with opts, or else once for each disk of an archive. What
// the disks have in common is read, and warned of, only once.
func EachDisk(opts Options, use func(Options) error) error {
	opts.archive, opts.Seen = &archiveMemo{}, locate.NewSeen()
	if warn := opts.Warn; warn != nil {
		var warned sync.Map
		opts.Warn = func(err error) {
			if _, again := warned.LoadOrStore(err.Error(), true); !again {
				warn(err)
			}
		}
	}
	err := use(opts)
	count, several := errors.AsType[severalDisks](err)
	if !several || opts.Overlay != "" {
		return err
	}
	for i := range int(count) {
		opts.Disk = strconv.Itoa(i + 1)
		if err := use(opts); err != nil {
			return err
		}
	}
	return nil
}

// openMember opens the archive in f, and in it the disk that the link is to be.
func (b *builder) openMember(l *Link, f hostfs.File) (_ hostfs.File, err error) {
	if l.Archive, err = b.opts.archive.open(l, f); err != nil {
		return nil, err
	}
	for _, warning := range l.Archive.Warnings() {
		b.disk.warn(warning)
	}
	if l.Source.Member == "" {
		if l.Source.Member, err = chooseDisk(f.Name(), l.Archive.Disks(), b.opts.Disk); err != nil {
			return nil, err
		}
	}
	return l.Archive.File(l.Source.Member)
}

func chooseDisk(archive string, disks []string, choice string) (string, error) {
	if n, err := strconv.Atoi(choice); err == nil && n >= 1 && n <= len(disks) {
		return disks[n-1], nil
	}
	var listed []string
	for i, name := range disks {
		if choice == name || choice == (locate.Source{Member: name}).Stem() || choice == "" && len(disks) == 1 {
			return name, nil
		}
		listed = append(listed, fmt.Sprintf("%d (%s)", i+1, name))
	}
	advice := "choose with --disk: " + strings.Join(listed, ", ")
	if choice != "" {
		return "", layer.Errorf(archive, "the archive has no disk %q", choice).Advise(advice).Wrap(errNoSuchDisk)
	}
	several := severalDisks(len(disks))
	return "", layer.Errorf(archive, "%v", several).Advise(advice).Wrap(several)
}

// openBeside returns an Env.OpenFile for a link in an archive.
func (l *Link) openBeside() func(bool, ...string) (hostfs.File, error) {
	members := make(map[string]hostfs.File)
	return func(_ bool, names ...string) (f hostfs.File, err error) {
		for _, name := range names {
			// A name that is made from the member's own starts, like that, with the archive's.
			name = strings.TrimPrefix(name, path.Base(l.Source.Path)+":")
			name = path.Join(path.Dir(l.Source.Member), locate.BaseName(name))
			if f = members[name]; f != nil {
				return f, nil
			}
			if f, err = l.Archive.File(name); err == nil {
				members[name] = f
				return f, nil
			}
		}
		return nil, err
	}
}
