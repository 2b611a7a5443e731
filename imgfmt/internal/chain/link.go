package chain

import (
	"io/fs"
	"sync"

	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

// Link is an open layer, with the files that it is made of.
type Link struct {
	layer.Layer
	Source locate.Source
	// Driver is the layer's format, which in an archive is not its file's.
	Driver  *layer.Driver
	Files   []File
	Archive layer.Archive // if the layer is a member of one
	size    int64         // from Info, for the walk
	// parentByArchive says that only the archive knows of the layer's parent.
	parentByArchive bool
	// lostGrains, in a salvaged chain, returns in order the ranges whose grains do not inflate.
	lostGrains func() []lostRange
}

// File is a host file, with what the host said of it when it was opened.
type File struct {
	hostfs.File
	Info fs.FileInfo
}

func (l *Link) setLayer(opened layer.Layer, salvage bool) {
	l.Layer, l.size = opened, opened.Info().Size
	if salvage {
		l.lostGrains = sync.OnceValue(l.findLostGrains)
	}
}

func (l *Link) image() locate.Image {
	parts := make(map[hostfs.ID]string)
	for _, f := range l.Files[1:] {
		parts[hostfs.IDOf(f.Info)] = f.Name()
	}
	return locate.Image{Source: l.Source, Info: l.Info(), File: hostfs.IDOf(l.Files[0].Info), Archive: l.Archive, Parts: parts}
}

// inUse returns the sign, if there is one, that a hypervisor has the layer open.
func (l *Link) inUse() string {
	if l.Archive != nil || l.Driver.InUse == nil {
		return ""
	}
	for _, f := range l.Files {
		if sign := l.Driver.InUse(f.Name()); sign != "" {
			return sign
		}
	}
	return ""
}

func (b *builder) openLink(src locate.Source, write bool) (*Link, error) {
	l := &Link{Source: src, Driver: src.Driver()}
	files := &linkFiles{
		link: l, shared: b.disk.shared, mustLock: b.opts.changesFiles(), wrap: b.opts.WrapFile,
		parts: b.finder.PartsOf(src), warnings: b.fileWarnings, byID: make(map[hostfs.ID]hostfs.File),
	}
	f, err := files.open(src.Path, write)
	if err != nil {
		return nil, err
	}
	env := layer.Env{Cache: b.disk.cache, Writable: write, Salvage: b.opts.Salvage, Warn: files.warn, OpenFile: files.openPart}
	if l.Driver.OpenArchive != nil {
		if f, err = b.openMember(files, f); err != nil {
			return nil, err
		}
		env.OpenFile = l.openBeside()
		if l.Driver = formats.Named(src.MemberFormat); l.Driver == nil {
			if l.Driver, err = formats.DetectMember(f); err != nil {
				return nil, err
			}
		}
	}
	if l.Driver.Join != nil {
		if f, err = l.Driver.Join(f, env); err != nil {
			return nil, err
		}
	}
	opened, err := l.Driver.Open(f, env)
	if err != nil {
		return nil, err
	}
	files.finish()
	l.setLayer(opened, b.opts.Salvage)
	if l.Archive != nil && l.Info().Parent == nil {
		if _, l.parentByArchive = l.Archive.ParentOf(l.Source.Member); l.parentByArchive {
			l.Info().Parent = &layer.Parent{}
		}
	}
	sign := ""
	if !write { // a writer looks for itself, and refuses
		sign = l.inUse()
	}
	if sign != "" {
		b.warnf(src.Path, "%s, so what is read may be inconsistent", sign)
	} else if l.Info().Unclean && l.Driver.UncleanWarning != "" {
		b.warnf(src.String(), "%s", l.Driver.UncleanWarning)
	}
	return l, nil
}
