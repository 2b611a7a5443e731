package volume

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume/fsprobe"
)

const (
	maxDepth   = 16
	maxVolumes = 1 << 16
	// maxRoutes bounds the work of one read or write, which would otherwise grow
	// as a power of the depth.
	maxRoutes   = 1 << 16
	maxWarnings = 1000

	defaultCacheBytes = 16 << 20
)

// Scan is what a kind's [Finder] reports to.
type Scan struct {
	Options
	kind *Kind
	*findings
}

// findings is what the kinds of one scan share.
type findings struct {
	result  *Result
	layouts map[*Volume]*Layout // by whole disk
	namer   namer
	warned  map[string]bool
}

// Find applies the kinds to whole disks, and then to the volumes that they
// yield, until nothing new appears. What is broken is a warning.
func Find(kinds []*Kind, opts Options, wholes ...*Volume) *Result {
	if opts.Cache == nil {
		opts.Cache = blockcache.New(defaultCacheBytes)
	}
	f := &findings{&Result{Volumes: slices.Clone(wholes)}, map[*Volume]*Layout{}, newNamer(wholes), map[string]bool{}}
	for i, whole := range wholes {
		whole.Key = fmt.Sprintf("%d %p", i, whole.disk)
		f.layouts[whole] = &Layout{Disk: whole.disk, Whole: whole}
		f.result.Layouts = append(f.result.Layouts, f.layouts[whole])
	}
	var finders []Finder
	for _, kind := range kinds {
		finders = append(finders, kind.Start(&Scan{opts, kind, f}))
	}
	for next := 0; next < len(f.result.Volumes) || f.assemble(finders, false) || f.assemble(finders, true); next++ {
		v := f.result.Volumes[next]
		for _, finder := range finders {
			if v.Fault == nil && v.ConsumedBy == "" && !v.unexamined {
				finder.Examine(v)
			}
		}
	}
	return f.result
}

// assemble stops at the first kind that yields a volume, which may hold a
// member that another kind is waiting for.
func (f *findings) assemble(finders []Finder, lastCall bool) (found bool) {
	before := len(f.result.Volumes)
	for _, finder := range finders {
		if finder.Assemble(lastCall); len(f.result.Volumes) > before {
			return true
		}
	}
	return false
}

// Found returns the volumes so far, for one that needs another to be read.
func (s *Scan) Found() []*Volume { return slices.Clip(s.result.Volumes) }

// Add makes the volume that spec describes. It returns nil past the scan's limits.
func (s *Scan) Add(spec Spec) *Volume { return s.add(spec, nil) }

// Fail records a volume that cannot be opened, and warns of it. spec needs no Map.
func (s *Scan) Fail(spec Spec, why error) {
	spec.Map = failing(why)
	v := s.add(spec, why)
	if v == nil {
		return
	}
	concerned := s.result.Layouts
	if spec.Name == "" {
		concerned = s.layoutsOf(v)
	}
	s.warn(concerned, fmt.Sprintf("%s is left out: %v", cmp.Or(spec.What, s.kind.Title+" volume "+v.String()), why))
}

func failing(why error) rangemap.Mapper {
	return rangemap.MapFunc(func(int64, int64) (rangemap.Run, error) { return rangemap.Run{}, why })
}

func (s *Scan) add(spec Spec, fault error) *Volume {
	_, direct := spec.Map.(Direct)
	v := &Volume{
		View: rangemap.NewView(spec.Map, spec.Size), Kind: s.kind, SectorSize: defaultSectorBytes, Fault: fault,
		UUID: spec.UUID, Partition: spec.Partition, Logical: spec.Logical, Details: spec.Details, ReadOnly: spec.ReadOnly,
		Past: spec.Past, Devices: spec.Devices, mapper: spec.Map, computed: !direct, unwritable: spec.ReadOnly || !direct,
	}
	for _, below := range spec.On {
		v.lieOn(below)
	}
	v.SectorSize, v.probe = cmp.Or(spec.SectorSize, v.SectorSize), probeOnce(v)
	if v.unexamined = spec.SameFileSystem; v.unexamined && fault == nil {
		v.probe = probeThrough(v)
	}
	switch {
	case len(s.result.Volumes) >= maxVolumes:
		s.Warn("volumes past the limit of %d are left out", maxVolumes)
		return nil
	case v.depth > maxDepth:
		s.Warn("volumes that are nested past the limit of %d levels are left out", maxDepth)
		return nil
	case v.routes > maxRoutes:
		s.Warn("volumes that are made of more than the limit of %d others are left out", maxRoutes)
		return nil
	}
	s.namer.name(v, spec)
	v.Key = key(v, spec.Identity)
	s.result.Volumes = append(s.result.Volumes, v)
	if v.Partition != nil {
		v.On[0].Parts = append(v.On[0].Parts, v)
	}
	for _, l := range s.layoutsOf(v) {
		l.Volumes = append(l.Volumes, v)
	}
	return v
}

func (v *Volume) lieOn(below *Volume) {
	if slices.Contains(v.On, below) {
		return
	}
	v.On = append(v.On, below)
	v.depth, v.routes = max(v.depth, below.depth+1), v.routes+below.routes
	v.SectorSize, v.Past = max(v.SectorSize, below.SectorSize), v.Past || below.Past
	v.computed, v.unwritable = v.computed || below.computed, v.unwritable || below.unwritable
	v.Salvaged = v.Salvaged || below.Salvaged
	for _, whole := range below.wholes {
		if !slices.Contains(v.wholes, whole) {
			v.wholes = append(v.wholes, whole)
		}
	}
}

func key(v *Volume, identity string) string {
	hash := sha256.New()
	fmt.Fprintf(hash, "%q %q %d %t %q", v.Kind.Name, v.Path(), v.Size(), v.unwritable, identity)
	for _, below := range v.On {
		fmt.Fprintf(hash, " %q", below.Key)
	}
	return string(hash.Sum(nil))
}

func probeOnce(v *Volume) func() fsprobe.Result {
	return sync.OnceValue(func() fsprobe.Result { return fsprobe.Probe(v, v.Size()) })
}

// probeThrough names v's file system after that of the volume below, unless that one is damaged.
func probeThrough(v *Volume) func() fsprobe.Result {
	own := v.probe
	return func() fsprobe.Result {
		below := v.On[0].Probe()
		if !below.IsFileSystem() {
			return own()
		}
		below.Label = "" // it may have changed since
		return below
	}
}

// Supersede marks v, and what lies on it, as past: another volume has its
// content, and is the one that a guest uses.
func (s *Scan) Supersede(v *Volume) {
	if v.Past {
		return
	}
	v.Past = true
	for _, above := range s.result.Volumes {
		above.Past = above.Past || slices.ContainsFunc(above.On, func(below *Volume) bool { return below.Past })
	}
}

// Consume marks v, and any partitions that show through it, as a part or the
// container of what by describes. A later call may describe that better.
func (*Scan) Consume(v *Volume, by string) {
	v.ConsumedBy = by
	for _, part := range v.Parts {
		part.ConsumedBy = by
	}
}

// Warn reports a problem that concerns all the disks.
func (s *Scan) Warn(format string, args ...any) {
	s.warn(s.result.Layouts, fmt.Sprintf(format, args...))
}

// WarnAbout reports a problem of v, under its name, on the disks that hold it.
func (s *Scan) WarnAbout(v *Volume, format string, args ...any) {
	name := v.String()
	if v.disk != nil {
		name = v.disk.Layers()[0].Path
	}
	s.warn(s.layoutsOf(v), name+": "+fmt.Sprintf(format, args...))
}

func (f *findings) warn(concerned []*Layout, text string) {
	if f.warned[text] || len(f.warned) > maxWarnings {
		return
	}
	if f.warned[text] = true; len(f.warned) > maxWarnings {
		concerned, text = f.result.Layouts, fmt.Sprintf("warnings past the first %d are not shown", maxWarnings)
	}
	f.result.Warnings = append(f.result.Warnings, text)
	for _, l := range concerned {
		l.Warnings = append(l.Warnings, text)
	}
}

func (f *findings) layoutsOf(v *Volume) (layouts []*Layout) {
	for _, whole := range v.wholes {
		layouts = append(layouts, f.layouts[whole])
	}
	return layouts
}
