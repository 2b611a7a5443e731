package imgfmt

import (
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/ova"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vhd"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vhdx"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vmdk"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// Open opens the image at path with its whole chain. Until it is closed, the
// disk keeps writers away from its files with locks that qemu honours.
func Open(path string, opts Options) (*Disk, error) {
	return newOpener(opts).open(path)
}

// OpenAll is Open for an image that may hold several disks, as an OVA may.
func OpenAll(path string, opts Options) (disks []*Disk, err error) {
	if opts.Cache == nil {
		opts.Cache = NewCache(DefaultCacheSize)
	}
	err = eachDisk(opts, func(opts Options) error {
		d, err := Open(path, opts)
		if err == nil {
			disks = append(disks, d)
		}
		return err
	})
	if err != nil {
		for _, d := range disks {
			_ = d.Close()
		}
		return nil, err
	}
	return disks, nil
}

// severalDisks is the cause of a refusal to guess which disk is meant.
type severalDisks int

func (n severalDisks) Error() string { return fmt.Sprintf("the archive holds %d disks", int(n)) }

// eachDisk calls use with opts, or else once for each disk of an archive.
func eachDisk(opts Options, use func(Options) error) error {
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

// source is where a layer is to be found.
type source struct {
	path   string // absolute, with no symbolic link
	member string // of the archive at path
	format Format // of the file at path
}

func (s source) String() string {
	if s.member != "" {
		return s.path + ":" + s.member
	}
	return s.path
}

func (s source) dir() string { return filepath.Dir(s.path) }

func (s source) stem() string {
	if s.member != "" {
		return stem(s.member)
	}
	return stem(s.path)
}

func stem(file string) string {
	name := path.Base(file)
	if ext := path.Ext(name); ext != name {
		return strings.TrimSuffix(name, ext)
	}
	return name
}

// opener is the state of one Open.
type opener struct {
	Options
	disk *Disk
	root string // the image's folder

	allowed []string // AllowPaths, resolved
	given   []givenParent
	folders map[string]*folder
	probes  map[string]*probed
	members map[source]*probed // of archives
	users   map[string]use     // by resolved path
	// opened and fileWarnings count over the whole chain.
	opened, fileWarnings int

	// repairing opens the top layer for writing, but makes no writer.
	repairing bool
	// wrap lets tests put a simulated disk in place of each file.
	wrap func(hostfs.File) hostfs.File
}

func newOpener(opts Options) *opener {
	if opts.Cache == nil {
		opts.Cache = NewCache(DefaultCacheSize)
	}
	shared := &chain{cache: (*blockcache.Cache)(opts.Cache), salvage: opts.Salvage, warned: make(map[string]bool), onWarn: opts.Warn}
	return &opener{
		Options: opts, disk: &Disk{chain: shared},
		folders: make(map[string]*folder), probes: make(map[string]*probed), members: make(map[source]*probed), users: make(map[string]use),
	}
}

func (o *opener) warnf(file, format string, args ...any) {
	o.disk.warn(layer.Errorf(file, format, args...))
}

func (o *opener) open(path string) (*Disk, error) {
	if err := o.build(path); err != nil {
		_ = o.disk.closeFiles()
		return nil, err
	}
	o.folders, o.probes, o.members, o.users = nil, nil, nil, nil // the layers keep the opener alive
	return o.disk, nil
}

func (o *opener) build(path string) error {
	switch {
	case o.Salvage && (o.Writable || o.Overlay != ""):
		return layer.Errorf(path, "a salvaged image is read-only").Advise("export it, and write to the copy")
	case o.Format != "" && !slices.Contains([]Format{VMDK, VHD, VHDX, OVA, Raw}, o.Format):
		return layer.Errorf(path, "%q is not a format that diskfuse reads", o.Format).Advise("use vmdk, vhd, vhdx, ova or raw")
	}
	if err := o.resolveOptions(); err != nil {
		return err
	}
	top, name, err := o.findTop(path)
	if err != nil {
		return err
	}
	o.root = top.dir()
	inPlace := o.Writable && o.Overlay == ""
	if inPlace && (top.format == OVA || top.format == VHDX) {
		return notInPlace(top, "diskfuse only reads "+strings.ToUpper(string(top.format)))
	}
	d := o.disk
	if err := o.push(top, inPlace || o.repairing && top.format != OVA && top.format != VHDX); err != nil {
		return err
	}
	d.name, d.size = name, d.links[0].size
	if top.format == OVA {
		d.name = d.links[0].source.stem()
	} else if o.Disk != "" && o.Disk != "1" {
		o.warnf(top.path, "--disk is ignored, as this is not an archive")
	}
	if err := o.pushAncestors(); err != nil {
		return err
	}
	if d.Parent() != nil && d.links[0].Info().Parent.Foreign != "" {
		d.size = min(d.size, d.links[1].size) // a raw base need not end on a sector
	}
	if o.Salvage {
		d.surveyLosses()
	}
	if inPlace {
		return o.startWriting()
	}
	o.noteChildren()
	if o.Overlay != "" {
		return o.addOverlay()
	}
	return nil
}

// push opens a layer and puts it at the bottom of the chain.
func (o *opener) push(src source, write bool) error {
	l, err := o.openLink(src, write)
	if err == nil {
		o.disk.links = append(o.disk.links, l)
	}
	return err
}

func (o *opener) openLink(src source, write bool) (*link, error) {
	l := &link{source: src}
	files := &linkFiles{opener: o, link: l, keep: true, opening: true}
	f, err := files.open(src.path, write)
	if err != nil {
		return nil, err
	}
	env, format := files.env(write), src.format
	if format == OVA {
		if f, err = o.openMember(l, f); err != nil {
			return nil, err
		}
		env.OpenFile = l.openBeside()
		if format, err = detectMember(f); err != nil {
			return nil, err
		}
	}
	switch format {
	case VMDK:
		l.Layer, err = vmdk.Open(f, env)
	case VHD:
		if f, err = vhd.Join(f, env); err == nil {
			l.Layer, err = vhd.Open(f, env)
		}
	case VHDX:
		l.Layer, err = vhdx.Open(f, env)
	default:
		l.Layer, err = layer.OpenRaw(f)
	}
	if err != nil {
		return nil, err
	}
	files.finish()
	l.size = l.Info().Size
	lock := ""
	if !write { // a writer looks for itself, and refuses
		lock = l.vmwareLock()
	}
	if lock != "" {
		o.warnf(src.path, "VMware may be using it (%s exists), so what is read may be inconsistent", lock)
	} else if l.Info().Unclean && format == VMDK {
		o.warnf(src.String(), "it is in use or was not closed cleanly, so its last writes may be missing")
	}
	return l, nil
}

// openMember opens the archive in f, and in it the disk that the link is to be.
func (o *opener) openMember(l *link, f hostfs.File) (_ hostfs.File, err error) {
	// The layers of one archive share its index, which a chain would multiply.
	if i := slices.IndexFunc(o.disk.links, func(other *link) bool { return other.archive != nil && other.source.path == l.source.path }); i >= 0 {
		l.archive = o.disk.links[i].archive
	} else if l.archive, err = ova.Open(f); err != nil {
		return nil, err
	}
	for _, warning := range l.archive.Warnings() {
		o.disk.warn(warning)
	}
	if l.source.member == "" {
		if l.source.member, err = chooseDisk(f.Name(), l.archive.Disks(), o.Disk); err != nil {
			return nil, err
		}
	}
	return l.archive.File(l.source.member)
}

func chooseDisk(archive string, disks []string, choice string) (string, error) {
	if n, err := strconv.Atoi(choice); err == nil && n >= 1 && n <= len(disks) {
		return disks[n-1], nil
	}
	var listed []string
	for i, name := range disks {
		if choice == name || choice == stem(name) || choice == "" && len(disks) == 1 {
			return name, nil
		}
		listed = append(listed, fmt.Sprintf("%d (%s)", i+1, name))
	}
	advice := "choose with --disk: " + strings.Join(listed, ", ")
	if choice != "" {
		return "", layer.Errorf(archive, "the archive has no disk %q", choice).Advise(advice)
	}
	several := severalDisks(len(disks))
	return "", layer.Errorf(archive, "%v", several).Advise(advice).Wrap(several)
}

// openBeside returns an Env.OpenFile for a link in an archive.
func (l *link) openBeside() func(bool, ...string) (hostfs.File, error) {
	members := make(map[string]hostfs.File)
	return func(_ bool, names ...string) (f hostfs.File, err error) {
		for _, name := range names {
			name = path.Join(path.Dir(l.source.member), baseNames(name)[0])
			if f = members[name]; f != nil {
				return f, nil
			}
			if f, err = l.archive.File(name); err == nil {
				members[name] = f
				return f, nil
			}
		}
		return nil, err
	}
}
