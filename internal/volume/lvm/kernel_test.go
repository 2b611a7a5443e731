package lvm

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

var loaded map[string]volumetest.Fixture

// groups returns what LVM and Linux made, by testdata/make.sh. No test may change it.
func groups(t testing.TB) map[string]volumetest.Fixture {
	t.Helper()
	if loaded == nil {
		loaded = volumetest.Fixtures(t, "testdata/groups.tar.zst")
	}
	return loaded
}

// expectKernel scans disks for a fixture's volumes, but for those left out, and
// compares each with what the kernel read.
func expectKernel(t *testing.T, f volumetest.Fixture, disks [][]byte, leftOut string, warnings ...string) map[string]*found {
	t.Helper()
	volumes, gotWarnings := scan(disks...)
	volumetest.WantWarnings(t, gotWarnings, warnings...)
	byName := map[string]*found{}
	var got, want []string
	for _, v := range volumes {
		byName[v.Name], got = v, append(got, v.Name+" "+volumetest.SHA256(t, v))
	}
	for line := range strings.SplitSeq(f.SHA256, "\n") {
		if !slices.Contains(strings.Fields(leftOut), strings.Fields(line)[0]) {
			want = append(want, line)
		}
	}
	slices.Sort(got)
	if slices.Sort(want); !slices.Equal(got, want) {
		t.Errorf("read\n%s\nand the kernel\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
	return byName
}

func TestThinVolumes(t *testing.T) {
	f := groups(t)["thin"]
	volumes := expectKernel(t, f, f.Disks, "", `"vg/undone" is shown as it will be once the snapshot "undo" is merged`)
	for name, want := range map[string]int64{"empty": 0, "wide": 270 * 64 << 10, "thin": 512 << 10} {
		if v := volumes[name]; v.Allocated() != want || !v.Computed() {
			t.Errorf("%s has %d bytes that are not holes", name, v.Allocated())
		}
	}
	for name, v := range volumes {
		if v.Past != slices.Contains([]string{"snap", "second", "classic"}, name) {
			t.Errorf("%s: Past is %v", name, v.Past)
		}
	}
	if details := fmt.Sprint(volumes["outer"].Details); details != "[{type thin} {pool pool} {external origin base}]" {
		t.Errorf("details %s", details)
	}
}

func TestClassicSnapshots(t *testing.T) {
	f := groups(t)["snapshots"]
	volumes := expectKernel(t, f, f.Disks, "", `"vg/full" is left out: the kernel has given this snapshot up`, `"undo" is merged`)
	for name, v := range volumes {
		if v.Past != slices.Contains([]string{"fine", "coarse", "untouched"}, name) {
			t.Errorf("%s: Past is %v", name, v.Past)
		}
	}
	if origin := volumes["origin"]; !origin.ReadOnly || origin.Computed() || !volumes["fine"].Computed() {
		t.Error("a snapshot or its origin could be written to")
	}
}

func TestMirrors(t *testing.T) {
	f := groups(t)["mirrors"]
	expectKernel(t, f, f.Disks, "")
	expectKernel(t, f, f.Disks[:1], "", `"vg/raid1" is read degraded`)
	expectKernel(t, f, f.Disks[1:], "core", `"vg/core" is left out: no log shows`, `"vg/logged" is read degraded`, `(2 MiB, last seen as "/dev/loop`)
	expectKernel(t, f, f.Disks[1:2], "core logged", `"vg/core" is left out`, `"vg/logged" is left out`, `"vg/raid1" is read degraded`)

	log := bytes.Clone(f.Disks[2])
	log[bytes.Index(log, []byte("rRiM"))+logBitsAt] &^= 1 << 2
	volumes, _ := scan(f.Disks[1], log)
	logged := volumes[slices.IndexFunc(volumes, func(v *found) bool { return v.Name == "logged" })]
	if n, err := io.Copy(io.Discard, io.NewSectionReader(logged, 0, logged.Size())); n != 2*64<<10 || err == nil {
		t.Errorf("read %d bytes past a region that is not in sync: %v", n, err)
	}
}

func TestLegThatIsOutOfSyncIsNeverUsed(t *testing.T) {
	f := groups(t)["stale"]
	expectKernel(t, f, f.Disks, "", "its image 0 is stale")
	f = groups(t)["rebuilding"]
	expectKernel(t, f, f.Disks, "", "degraded: its image 1 was still being rebuilt")
	expectKernel(t, f, f.Disks[1:], "raid1", "left out")
}

func TestWriteMostlyImageIsTheLastResort(t *testing.T) {
	const linear = `%s { id = "x" status = %q segment_count = 1
s { start_extent = 0 extent_count = 1 type = "striped" stripe_count = 1 stripes = ["pv1", %d] } } `
	text := `both { id = "x" status = "VISIBLE" segment_count = 1
s { start_extent = 0 extent_count = 1 type = "raid1" raids = ["meta", "slow", "meta", "fast"] } } ` +
		fmt.Sprintf(linear, "meta", "", 0) + fmt.Sprintf(linear, "slow", "WRITEMOSTLY", 1) + fmt.Sprintf(linear, "fast", "", 2)
	disks := withVolumes(text)
	extents := disks[1][16*sectorBytes:]
	_, _ = binary.Encode(extents, le, raidSuperblock{Magic: raidMagic, Images: 2, Level: 1, RecoveredToSector: raidComplete})
	copy(extents[1024:], "old")
	copy(extents[2048:], "new")
	volumes, warnings := scan(disks...)
	got := make([]byte, 3)
	if _, err := volumes[0].ReadAt(got, 0); string(got) != "new" {
		t.Errorf("%s reads as %q: %v, %q", volumes[0].Name, got, err, warnings)
	}
}

func TestRAIDLevels(t *testing.T) {
	f := groups(t)["raid"]
	expectKernel(t, f, f.Disks, "")
	degraded := slices.Repeat([]string{"is read degraded"}, 7)
	expectKernel(t, f, f.Disks[1:], "raid0 raid0_meta", append(degraded, `"vg/raid0" is left out`, `"vg/raid0_meta" is left out`)...)
	f = groups(t)["reshaped"]
	expectKernel(t, f, f.Disks, "")

	reshaping := slices.Clone(f.Disks)
	for i, disk := range reshaping {
		reshaping[i] = bytes.Clone(disk)
		reshaping[i][bytes.Index(disk, []byte("DmRd"))+60] |= raidReshaping
	}
	expectKernel(t, f, reshaping, "raid5", "being reshaped")
}

// The limits that are too costly to reach are lowered to just what a fixture needs.
func TestBudgets(t *testing.T) {
	for limit, budgetOf := range map[int]func(*scanner) *int{
		maxExceptions: func(s *scanner) *int { return &s.exceptionBudget },
		maxLinks:      func(s *scanner) *int { return &s.linkBudget },
	} {
		scanWith := func(budget int) (over bool, used int) {
			var left *int
			kind := *Kind
			kind.Start = func(scan *volume.Scan) volume.Finder {
				s := Kind.Start(scan).(*scanner)
				left = budgetOf(s)
				*left += budget - limit
				return s
			}
			warnings := volumetest.Scan([]*volume.Kind{&kind}, volume.Options{}, groups(t)["snapshots"].Disks...).Warnings
			return strings.Contains(fmt.Sprint(warnings), fmt.Sprint("over the limit of ", limit)), budget - *left
		}
		_, needed := scanWith(limit)
		atEdge, _ := scanWith(needed)
		if pastEdge, _ := scanWith(needed - 1); atEdge || !pastEdge {
			t.Errorf("limit %d, lowered to %d: refused %v, and %v with one less", limit, needed, atEdge, pastEdge)
		}
	}
}

func TestSnapshotOfATemplateIsNotPast(t *testing.T) {
	const writable, readOnly, skipped = `"READ", "WRITE"`, `"READ"`, `"READ", "WRITE", "ACTIVATION_SKIP"`
	for _, c := range []struct {
		origin, snapshot string
		past             bool
	}{{writable, writable, true}, {readOnly, writable, false}, {readOnly, readOnly, true}, {skipped, writable, false}, {skipped, skipped, true}} {
		const linear = `segment_count = 1 segment1 { start_extent = 0 extent_count = 2 type = "striped" stripe_count = 1 stripes = [%q, 0] }`
		head, _, _ := strings.Cut(builtText, "logical_volumes")
		text := head + fmt.Sprintf(`logical_volumes { base { id = "a" status = [%s, "VISIBLE"] `+linear+` } clone { id = "b" status = [%s] `+linear+` }
			snapshot0 { id = "c" status = ["READ", "VISIBLE"] segment_count = 1
			segment1 { start_extent = 0 extent_count = 2 type = "snapshot" chunk_size = 1 origin = "base" cow_store = "clone" } } } }`,
			c.origin, "pv0", c.snapshot, "pv1")
		if clone := expect(t, builtGroup(text), "vg/base[0] vg/clone[0 1]")[1]; clone.Past != c.past {
			t.Errorf("%+v: Past is %v", c, clone.Past)
		}
	}
}
