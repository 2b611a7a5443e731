package chain

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

// severalDisks is the cause of a refusal to guess which disk is meant.
type severalDisks int

func (n severalDisks) Error() string { return fmt.Sprintf("the archive holds %d disks", int(n)) }

// errBadChoice is the cause of a refusal of the user's choice of a disk or a snapshot.
var errBadChoice = errors.New("no such disk or snapshot")

// archiveMemo is the archive that was opened last. Its index takes as long to
// read as it has members, so its disks and their layers share one.
type archiveMemo struct {
	file     fs.FileInfo
	archive  layer.Archive // nil if it did not open
	unpacked map[string]unpackedFile
}

func newArchiveMemo() *archiveMemo { return &archiveMemo{unpacked: make(map[string]unpackedFile)} }

// close leaves the unpacked files to the disks that use them.
func (m *archiveMemo) close() {
	for _, u := range m.unpacked {
		_ = u.scratch.Close()
	}
}

func (m *archiveMemo) open(l *Link, f hostfs.File, env layer.ArchiveEnv) (_ layer.Archive, err error) {
	file := l.Files[0].Info
	if m.archive != nil && os.SameFile(m.file, file) && m.file.Size() == file.Size() && m.file.ModTime().Equal(file.ModTime()) {
		return m.archive.Reopen(f, env)
	}
	m.file = file
	m.archive, err = l.Source.Driver().OpenArchive(f, env)
	return m.archive, err
}

func (b *builder) archiveEnv(files *linkFiles) layer.ArchiveEnv {
	archive := files.link.Source.Path
	return layer.ArchiveEnv{
		NamedLikeDisk: formats.NamedLikeDisk, Unpack: b.unpack,
		SizeBeside: func(name string) (int64, error) { return b.finder.SizeNamedBy(archive, name) },
		OpenBeside: func(name string, hasNamesake bool) (hostfs.File, error) {
			path, moved, err := b.finder.NamedBy(archive, name)
			switch {
			case err != nil:
				return nil, err
			case moved && hasNamesake:
				return nil, layer.Errorf(archive, "its file %s is missing, and %s may be another of its files", name, path).Advise(layer.AdviceCopy)
			case moved:
				b.warnf(archive, "its file %s was found as %s", name, path)
			}
			return files.open(path, false)
		},
	}
}

// openMember opens the archive in f, and in it the disk that the link is to be.
func (b *builder) openMember(files *linkFiles, f hostfs.File) (_ hostfs.File, err error) {
	l := files.link
	if l.Archive, err = b.opts.archive.open(l, f, b.archiveEnv(files)); err != nil {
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
		return "", layer.Errorf(archive, "the archive has no disk %q", choice).Advise(advice).Wrap(errBadChoice)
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
