package vmdk

import (
	"bytes"
	"errors"
	"io/fs"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// Names of the format and of its identifiers.
const (
	Format   = "vmdk"
	KindCID  = "CID"
	kindUUID = "UUID"
)

// Detect reports whether a file that starts with head is a descriptor or a sparse extent.
func Detect(head []byte) bool {
	if hasSparseMagic(head) {
		return true
	}
	text, _ := charset.ToText(head)
	binary := strings.ContainsFunc(text[:min(len(text), sector)], func(r rune) bool { return r < '\t' || r > '\r' && r < 0x1a })
	return !binary && descriptorSign.MatchString(text)
}

// source is a descriptor and its place.
type source struct {
	*descriptor
	file           hostfs.File
	offset, length int64
	embedded       bool // file is also the first extent
}

func readSource(f hostfs.File) (*source, error) {
	magic, err := readMagic(f)
	if err != nil {
		return nil, err
	}
	bare := layer.Errorf(f.Name(), "this is one extent of a VMDK, and no descriptor beside it names it").
		Advise("give the descriptor (the small .vmdk file), or pass --salvage to read this extent alone").Wrap(layer.ErrOnlyPart)
	s := &source{file: f, length: f.Size()}
	var ownSectors int64
	if bytes.HasPrefix(magic, []byte(hostedMagic)) {
		h, err := readHostedHeader(f, 0)
		if err != nil {
			return nil, err
		}
		if s.offset, s.length = h.findDescriptor(f); s.length == 0 {
			return nil, bare
		}
		// A writer that streams may know the capacity only when it reaches the footer.
		if h.Capacity == 0 && h.GDOffset == directoryAtEnd {
			if footer, _, _ := readFooter(f, h); footer != nil {
				h = footer
			}
		}
		ownSectors = int64(h.Capacity)
		s.embedded = ownSectors > 0
	} else if hasSparseMagic(magic) {
		return nil, bare
	}
	if s.length > maxDescriptorBytes {
		return nil, layer.Malformed(f, s.offset, "a descriptor of %d bytes is past the limit of %d MiB", s.length, maxDescriptorBytes>>20)
	}
	raw, err := s.read()
	if err != nil {
		return nil, err
	}
	if s.embedded && blockcache.AllZero(raw) {
		return nil, bare
	}
	if s.descriptor, err = parseDescriptor(f.Name(), raw, ownSectors); err != nil {
		return nil, err
	}
	if s.embedded && s.extents[0].kind != sparseExtent {
		return nil, layer.Malformed(f, s.offset, "the embedded descriptor does not list this file as a sparse extent")
	}
	return s, nil
}

func (s *source) read() ([]byte, error) {
	if !hostfs.Contains(s.file, s.offset, s.length) {
		return nil, layer.CutOff(s.file)
	}
	raw := make([]byte, s.length)
	return raw, layer.Read(s.file, raw, s.offset)
}

// listParts reads a descriptor, and opens none of its extents.
func listParts(f hostfs.File) (layer.Parts, error) {
	s, err := readSource(f)
	if err != nil {
		return layer.Parts{}, err
	}
	var l layer.Parts
	for i, e := range s.extents {
		if i == 0 && s.embedded {
			l.Self = charset.Spellings(s.page, e.name)
		} else if e.name != "" {
			l.Others = append(l.Others, charset.Spellings(s.page, e.name)...)
		}
	}
	return l, nil
}

// Open opens the link whose descriptor is in f.
func Open(f hostfs.File, env layer.Env) (layer.Layer, error) {
	s, err := readSource(f)
	if err != nil {
		if env.Salvage && !errors.Is(err, errors.ErrUnsupported) {
			return openAlone(f, &env, err)
		}
		return nil, err
	}
	l := &link{source: s, info: layer.Info{Identity: s.identity(), Type: s.get("createType"), Properties: s.database()}}
	l.info.Creator = s.creator()
	if s.raw("ddb.logicalSectorSize") == "4096" {
		l.info.SectorSize = 4096
	}
	if path := s.get("changeTrackPath"); path != "" {
		l.info.Hazards = append(l.info.Hazards, "it has change tracking ("+path+"), and incremental backups would miss what is written")
	}
	if s.hidden && !s.embedded {
		env.Warn(layer.Errorf(f.Name(), "extent lines after a NUL byte in the descriptor are ignored, as VMware ignores them"))
	}
	if s.assumed {
		l.info.ReadOnly = "its descriptor does not describe its extent"
		env.Warn(layer.Errorf(f.Name(), "the embedded descriptor does not describe this extent; the header's size is used"))
	}
	if err := l.openExtents(&env); err != nil {
		return nil, err
	}
	return l, nil
}

func (d *descriptor) creator() string {
	switch {
	case d.raw(keyCreator) != "":
		return d.get(keyCreator)
	case d.find(keyImageUUID) >= 0:
		return "VirtualBox"
	}
	return ""
}

// openAlone salvages a sparse extent whose descriptor is missing or damaged.
// Nothing says whether it had a parent, so it asks for one without an identity.
func openAlone(f hostfs.File, env *layer.Env, cause error) (layer.Layer, error) {
	if magic, err := readMagic(f); err != nil || !hasSparseMagic(magic) {
		return nil, cause
	}
	m, err := openSparse(f, env)
	if err != nil {
		return nil, err
	}
	l := &link{info: layer.Info{Identity: layer.Identity{Format: Format, Size: m.shape().capacity, Parent: &layer.Parent{}}, Type: "extent"}}
	env.Warn(layer.Errorf(f.Name(), "the extent is read without a descriptor, so its parent, if it had one, is unknown"))
	l.describe(m)
	l.extents = []extent{{mapper: m, size: l.info.Size}}
	return l, nil
}

func (l *link) openExtents(env *layer.Env) error {
	var start int64
	var writable bool
	opened := make(map[hostfs.File]sparseMapper)
	written := make(map[string]bool) // several extents may share a file
	for _, line := range l.source.extents {
		if env.Writable && line.access == readWrite {
			written[line.name] = true
		}
	}
	for i, line := range l.source.extents {
		e := extent{start: start, size: line.sectors * sector, access: line.access}
		if e.size == 0 {
			continue
		}
		var err error
		if e.mapper, err = l.openExtent(i, env, opened, written[line.name]); err != nil {
			// A file that may not be opened is not missing: the user has a flag for it.
			if !env.Salvage || errors.Is(err, fs.ErrPermission) {
				return err
			}
			env.Warn(err)
			e.mapper = constant{kind: layer.Bad, err: err}
		}
		_, canWrite := e.mapper.(writer)
		writable = writable || canWrite && e.access == readWrite
		if env.Writable && (!canWrite || e.access != readWrite) {
			l.info.ReadOnlyRanges = append(l.info.ReadOnlyRanges, layer.Span{Start: start, End: start + e.size})
		}
		start += e.size
		if m, ok := e.mapper.(sparseMapper); ok && m.shape().capacity < e.size && m.shape().wholeGrains() == e.size {
			// The descriptor counts the padding of the last grain, which nothing holds.
			e.size = m.shape().capacity
			l.extents = append(l.extents, e)
			e = extent{mapper: constant{kind: layer.Absent}, start: e.start + e.size, size: start - e.start - e.size}
		}
		l.extents = append(l.extents, e)
	}
	if !writable && l.info.ReadOnly == "" {
		l.info.ReadOnly = "its descriptor has no writable extent"
	}
	l.source.extents = nil // there may be tens of thousands
	return nil
}

func (l *link) openExtent(i int, env *layer.Env, opened map[hostfs.File]sparseMapper, write bool) (mapper, error) {
	line, f := l.source.extents[i], l.source.file
	size := line.sectors * sector
	switch {
	case line.access == noAccess:
		err := layer.Errorf(f.Name(), "extent %d is marked NOACCESS and cannot be read", i+1).Advise("pass --salvage to read it as zeros")
		return constant{kind: layer.Bad, err: err, intended: true}, nil
	case line.kind == zeroExtent:
		return constant{kind: layer.Zero}, nil
	case i > 0 || !l.source.embedded:
		var err error
		if f, err = env.OpenFile(write, charset.Spellings(l.source.page, line.name)...); err != nil {
			return nil, err
		}
		if f == l.source.file {
			return nil, layer.Errorf(f.Name(), "the descriptor names itself as an extent").Advise("give it back its own name, and put the extent beside it")
		}
	}

	m, seen := opened[f]
	if seen && (m != nil || line.kind == sparseExtent) {
		l.info.ReadOnly = "it uses one sparse file for two extents"
	}
	if line.kind == flatExtent {
		opened[f] = m
		flat := &layer.Flat{File: f, Offset: line.offsetSectors * sector, Size: size}
		if !hostfs.Contains(f, flat.Offset, size) {
			env.Warn(layer.CutOff(f))
		}
		return flat, nil
	}
	if m == nil {
		var err error
		if m, err = openSparse(f, env); err != nil {
			return nil, err
		}
		opened[f] = m
		l.describe(m)
	}
	// Writers round one size or the other up to whole grains.
	if shape := m.shape(); shape.capacity != size && shape.wholeGrains() != size && shape.capacity != layer.RoundUp(size, shape.grainBytes) {
		env.Warn(layer.Errorf(f.Name(), "the descriptor gives this extent %d bytes and its header %d; the descriptor's size is used", size, shape.capacity))
	}
	return m, nil
}

// describe adds what a sparse extent says about its link.
func (l *link) describe(m sparseMapper) {
	shape := m.shape()
	l.info.UnitSize = shape.grainBytes
	l.info.Unclean = l.info.Unclean || shape.unclean
	if shape.readOnly != "" {
		l.info.ReadOnly = shape.readOnly
	}
}

// openSparse goes by the file's magic, whichever sparse type its line gives.
func openSparse(f hostfs.File, env *layer.Env) (sparseMapper, error) {
	magic, err := readMagic(f)
	switch {
	case err != nil:
		return nil, err
	case bytes.HasPrefix(magic, []byte(hostedMagic)):
		return openHosted(f, env)
	case bytes.HasPrefix(magic, []byte(cowdMagic)):
		return openCOWD(f, env)
	case bytes.HasPrefix(magic, []byte(sesparseMagic)):
		return openSESparse(f, env)
	}
	return nil, layer.Damaged(f, 0, "the descriptor lists a sparse extent, but the file has no sparse header")
}
