package volume_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

func firstByte(v *volume.Volume) byte {
	var b [1]byte
	_, _ = v.ReadAt(b[:], 0)
	return b[0]
}

// rest describes all of v but its first byte.
func rest(v *volume.Volume) volume.Spec {
	return volume.Spec{On: []*volume.Volume{v}, Size: v.Size() - 1, Map: volume.Slice(v, 1, v.Size()-1)}
}

// wrapper opens what starts with w, as a container, and fails to open what starts with l.
var wrapper = &volume.Kind{Name: "wrapper", Title: "wrapped", Folder: "open", Start: volume.Each(func(s *volume.Scan, v *volume.Volume) {
	switch firstByte(v) {
	case 'w':
		s.Consume(v, "a wrapper")
		s.Add(rest(v))
	case 'l':
		s.Consume(v, "a wrapper")
		s.Fail(rest(v), errors.New("it is locked"))
	}
})}

// pairs mirrors two volumes that start with p.
type pairs struct {
	scan    *volume.Scan
	waiting []*volume.Volume
}

var pair = &volume.Kind{Name: "pair", Folder: "pairs", Start: func(s *volume.Scan) volume.Finder { return &pairs{scan: s} }}

func (p *pairs) Examine(v *volume.Volume) {
	if firstByte(v) == 'p' {
		p.scan.Consume(v, "a pair")
		p.waiting = append(p.waiting, v)
	}
}

func (p *pairs) Assemble(lastCall bool) {
	if len(p.waiting) == 2 || lastCall && len(p.waiting) == 1 {
		spec := rest(p.waiting[0])
		spec.Name, spec.On, spec.Map = "part1", p.waiting, rangemap.MapFunc(spec.Map.Map)
		p.scan.Add(spec)
		p.waiting = nil
	}
}

func scan(disks ...string) *volume.Result {
	var contents [][]byte
	for _, disk := range disks {
		contents = append(contents, []byte(disk))
	}
	return volumetest.Scan([]*volume.Kind{pair, wrapper}, volume.Options{}, contents...)
}

func TestKindsNestAndWaitForMembers(t *testing.T) {
	for disks, want := range map[string]string{
		"x":          "disk at disk on 1",
		"wwx":        "disk at open/disk-2 on 1",
		"x wx":       "disk0/disk at disk on 1; disk1/disk at open/disk on 1",
		"px":         "part1-2 at pairs/part1-2 on 1",
		"pwx wwwpwx": "part1-2 at open/part1-2 on 2",
	} {
		var got []string
		for _, v := range scan(strings.Fields(disks)...).FileSystems() {
			got = append(got, fmt.Sprintf("%s at %s on %d", v.BrowseName, v.Path(), len(v.WholeDisks())))
			if firstByte(v) != 'x' || v.Computed() != strings.Contains(disks, "p") {
				t.Errorf("%s: %s starts with %q, and Computed is %v", disks, v, firstByte(v), v.Computed())
			}
		}
		if strings.Join(got, "; ") != want {
			t.Errorf("%s: %q, want %q", disks, got, want)
		}
	}
}

func TestVolumeThatCannotBeOpened(t *testing.T) {
	result := scan("x", "lx")
	volumetest.WantWarnings(t, result.Layouts[0].Warnings)
	volumetest.WantWarnings(t, result.Layouts[1].Warnings, "wrapped volume disk1 disk is left out: it is locked")
	locked := result.FileSystems()[1]
	if _, err := locked.ReadAt(make([]byte, 1), 0); locked.Fault == nil || !errors.Is(err, locked.Fault) {
		t.Errorf("a read gives %v", err)
	}
}

func TestLimits(t *testing.T) {
	// once runs on the disk alone.
	once := func(do func(*volume.Scan, *volume.Volume)) []string {
		kind := &volume.Kind{Start: volume.Each(func(s *volume.Scan, v *volume.Volume) {
			if v.Kind == nil {
				do(s, v)
			}
		})}
		return volumetest.Scan([]*volume.Kind{kind}, volume.Options{}, make([]byte, 9)).Warnings
	}
	many := func(count int, s *volume.Scan, on ...*volume.Volume) (added []*volume.Volume) {
		for range count {
			spec := rest(on[0])
			spec.On, spec.Suffix = on, "x"
			added = append(added, s.Add(spec))
		}
		return added
	}
	for extra := range 2 {
		want := func(warnings []string, limit string) {
			t.Helper()
			volumetest.WantWarnings(t, warnings, slices.Repeat([]string{limit}, extra)...)
		}
		want(scan(strings.Repeat("w", 16+extra)+"x").Warnings, "16 levels")
		want(once(func(s *volume.Scan, v *volume.Volume) { many(65535+extra, s, v) }), "limit of 65536 are")
		want(once(func(s *volume.Scan, v *volume.Volume) {
			many(1, s, append(many(256, s, many(256, s, v)...), many(extra, s, v)...)...)
		}), "65536 others")
		want(once(func(s *volume.Scan, _ *volume.Volume) {
			for i := range 1000 + 5*extra {
				s.Warn("%d", i)
			}
		})[1000:], "past the first 1000")
	}
}

func TestNames(t *testing.T) {
	names := volume.Names{}
	var got []string
	for _, name := range []string{"a", "a-2", "a", "a.raw", "b.raw", "b", "../c", "a"} {
		got = append(got, names.Claim(name))
	}
	if want := "a a-2 a-3 a.raw-2 b.raw b-2 .._c a-4"; strings.Join(got, " ") != want {
		t.Errorf("%q, want %q", got, want)
	}
}
