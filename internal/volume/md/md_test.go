package md

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/raid"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

// Where a version 1 superblock has the fields that tests change.
const (
	featuresAt  = 8
	uuidAt      = 16
	raidDisksAt = 92
	eventsAt    = 200
	checksum1At = 216
	devicesAt   = 220
	checksum0At = 152

	deviceFlagsAt = 184
	thisStateAt   = 3984 // in 0.90
)

var loaded map[string]volumetest.Fixture

// arrays returns what Linux made, by testdata/make.sh. No test may change it.
func arrays(t testing.TB) map[string]volumetest.Fixture {
	t.Helper()
	if loaded == nil {
		loaded = volumetest.Fixtures(t, "testdata/arrays.tar.zst")
	}
	return loaded
}

func scan(disks ...[]byte) *volume.Result {
	return volumetest.Scan([]*volume.Kind{Kind}, volume.Options{}, disks...)
}

// expect scans disks for one array with this hash, or with "" for one that is left out.
func expect(t *testing.T, disks [][]byte, sha256 string, warnings ...string) *volume.Volume {
	t.Helper()
	result := scan(disks...)
	volumetest.WantWarnings(t, result.Warnings, warnings...)
	found := result.FileSystems()
	if len(found) != 1 || found[0].Kind != Kind || (found[0].Fault != nil) != (sha256 == "") {
		t.Fatalf("found %v, with warnings %q", found, result.Warnings)
	}
	if sha256 != "" && volumetest.SHA256(t, found[0]) != sha256 {
		t.Errorf("%s differs from what the kernel read", found[0])
	}
	return found[0]
}

func superblockOf(t testing.TB, disk []byte) *member {
	t.Helper()
	m, err := readMember(volume.WholeSource("disk", rangemap.Bytes(disk)))
	if m == nil {
		t.Fatalf("no superblock: %v", err)
	}
	return m
}

// edited returns a member with a changed superblock, and the checksum to match.
func edited(t testing.TB, disk []byte, edit func(superblock []byte)) []byte {
	t.Helper()
	m := superblockOf(t, disk)
	disk = bytes.Clone(disk)
	sb := disk[m.superblockAt:][:superblockBytes]
	edit(sb)
	at, length := checksum1At, min(rolesAt+2*int(le.Uint32(sb[devicesAt:])), superblockBytes)
	if m.version == "0.90" {
		at, length = checksum0At, superblockBytes
	}
	le.PutUint32(sb[at:], sumWords(sb[:length], le.Uint32(sb[at:])))
	return disk
}

// TestEveryShape reads each array whole, and without every one and every two of its members.
func TestEveryShape(t *testing.T) {
	shapes := 0
	for name, f := range arrays(t) {
		if !strings.HasPrefix(name, "raid") && name != "linear" {
			continue
		}
		shapes++
		t.Run(name, func(t *testing.T) {
			reversed := slices.Clone(f.Disks)
			slices.Reverse(reversed)
			if v := expect(t, reversed, f.SHA256); v.Name != name && v.Name != "md0" || v.Folder != "md" || !v.Computed() {
				t.Errorf("it is at %s", v.Path())
			}
			if testing.Short() {
				return
			}
			for first := range f.Disks {
				for second := range first + 1 {
					left := slices.Clone(f.Disks)
					left[first], left[second] = nil, nil
					if left = slices.DeleteFunc(left, func(disk []byte) bool { return disk == nil }); len(left) > 0 {
						expectWithout(t, superblockOf(t, left[0]).shape, left, f.SHA256, second+1)
					}
				}
			}
		})
	}
	if shapes != 47 {
		t.Errorf("%d shapes", shapes)
	}
}

func expectWithout(t *testing.T, s shape, left [][]byte, sha256 string, firstLost int) {
	t.Helper()
	spare := map[raid.Level]int{1: s.members - 1, 4: 1, 5: 1, 6: 2, 10: int(s.layout&0xff*(s.layout>>8&0xff)) - 1}[s.level]
	lack := fmt.Sprint("lacks member ", firstLost)
	if s.members-len(left) > 1 {
		lack = fmt.Sprint("lacks members ", firstLost)
	}
	// RAID 10 survives more, as long as they are not copies of each other.
	if s.members-len(left) > spare && (s.level != 10 || scan(left...).FileSystems()[0].Fault != nil) {
		sha256 = ""
	}
	expect(t, left, sha256, lack)
}

func TestStaleMemberIsNeverUsed(t *testing.T) {
	for _, version := range []string{"0.90", "1.0"} {
		mirror, parity := arrays(t)["stale-raid1-"+version], arrays(t)["stale-raid5-"+version]
		expect(t, mirror.Disks, mirror.SHA256, "degraded", "disk0 disk is not used, as it is stale")
		expect(t, parity.Disks, parity.SHA256, "degraded", "disk0 disk is not used, as it is stale")
		expect(t, parity.Disks[:2], "", "stale")
	}
}

func TestEventsThatDifferByOne(t *testing.T) {
	withEvents := func(disk []byte, events uint64) []byte {
		return edited(t, disk, func(sb []byte) { le.PutUint64(sb[eventsAt:], events) })
	}
	f := arrays(t)["raid1-1.2"]
	expect(t, [][]byte{withEvents(f.Disks[0], 9), withEvents(f.Disks[1], 10)}, f.SHA256)
	expect(t, [][]byte{withEvents(f.Disks[0], 8), withEvents(f.Disks[1], 10)}, f.SHA256, "degraded", "stale")
	// One event is enough to drop a member.
	f = arrays(t)["stale-raid1-1.0"]
	expect(t, [][]byte{withEvents(f.Disks[0], 9), withEvents(f.Disks[1], 10)}, f.SHA256, "degraded", "stale")
}

// With write-behind, such a member lacks acknowledged writes after a crash.
func TestWriteMostlyMemberIsTheLastResort(t *testing.T) {
	for version, flag := range map[string]struct {
		at  int
		bit byte
	}{"1.2": {deviceFlagsAt, 1}, "0.90": {thisStateAt + 1, 2}} {
		f := arrays(t)["raid1-"+version]
		slow := edited(t, f.Disks[0], func(sb []byte) { sb[flag.at] |= flag.bit })
		expect(t, [][]byte{slow}, f.SHA256, "degraded")
		slow[superblockOf(t, slow).dataAt] ^= 1
		expect(t, [][]byte{slow, f.Disks[1]}, f.SHA256)
	}
}

func TestStates(t *testing.T) {
	f := arrays(t)["rebuilding"]
	expect(t, f.Disks[1:], f.SHA256, "degraded", "disk2 disk is not used, as it was still being rebuilt")
	expect(t, f.Disks, f.SHA256, "degraded", "rebuilt", "stale")
	expect(t, f.Disks[2:], "", "rebuilt")

	f = arrays(t)["spare"]
	expect(t, f.Disks, f.SHA256)
	expect(t, f.Disks[2:], "", "lacks members 1, 2 of 2")

	expect(t, arrays(t)["reshaping"].Disks, "", "being reshaped")

	f = arrays(t)["dirty"]
	if v := expect(t, f.Disks, f.SHA256); !slices.Contains(v.Details, volume.Detail{Name: "state", Value: "dirty"}) {
		t.Errorf("details %v", v.Details)
	}
	expect(t, f.Disks[1:], f.SHA256, "read degraded", "both dirty and degraded")
}

func TestBadBlocksAreReadElsewhere(t *testing.T) {
	f := arrays(t)["bad-blocks"]
	expect(t, f.Disks, f.SHA256, "disk0 disk lists bad blocks")
	alone := scan(f.Disks[0]).FileSystems()[0]
	if n, err := alone.ReadAt(make([]byte, 64<<10), 0); n != 16*sectorBytes || err == nil {
		t.Errorf("read %d bytes: %v", n, err)
	}
}

func TestMemberThatIsCutShort(t *testing.T) {
	f := arrays(t)["raid5-1.2"]
	expect(t, [][]byte{f.Disks[0][:100<<10], f.Disks[1], f.Disks[2]}, f.SHA256, "disk0 disk is too small")
}

func TestZonesWithNoLayout(t *testing.T) {
	var disks [][]byte
	for _, disk := range arrays(t)["raid0-original"].Disks {
		disks = append(disks, edited(t, disk, func(sb []byte) { le.PutUint32(sb[featuresAt:], 0) }))
	}
	result := scan(disks...)
	volumetest.WantWarnings(t, result.Warnings, "records no layout")
	v, want := result.FileSystems()[0], scan(arrays(t)["raid0-original"].Disks...).FileSystems()[0]
	got, wanted := make([]byte, v.Size()), make([]byte, v.Size())
	n, err := v.ReadAt(got, 0)
	if _, _ = want.ReadAt(wanted, 0); n == 0 || err == nil || !bytes.Equal(got[:n], wanted[:n]) {
		t.Errorf("read %d bytes: %v", n, err)
	}
}

func TestDiskAndItsSnapshot(t *testing.T) {
	f := arrays(t)["raid1-1.2"]
	found := scan(f.Disks[0], f.Disks[0]).FileSystems()
	if fmt.Sprint(found) != "[raid1-1.2 raid1-1.2-2]" || volumetest.SHA256(t, found[1]) != f.SHA256 {
		t.Errorf("found %v", found)
	}

	// Only events can tell which copies go together.
	f = arrays(t)["raid0"]
	volumetest.WantWarnings(t, scan(slices.Concat(f.Disks[:2], f.Disks[:1])...).Warnings, "appears twice", "appears twice", "appears twice")
	var later [][]byte
	for _, disk := range f.Disks {
		later = append(later, edited(t, disk, func(sb []byte) { sb[eventsAt] += 2 }))
	}
	result := scan(slices.Concat(f.Disks, later)...)
	if found = result.FileSystems(); len(found) != 2 || found[0].On[0] != result.Volumes[3] || volumetest.SHA256(t, found[1]) != f.SHA256 {
		t.Errorf("found %v, with warnings %q", found, result.Warnings)
	}
}

func TestDamagedSuperblock(t *testing.T) {
	for _, name := range []string{"raid5-0.90", "raid5-1.2"} {
		f := arrays(t)[name]
		damaged := bytes.Clone(f.Disks[0])
		damaged[superblockOf(t, damaged).superblockAt+40]++
		expect(t, [][]byte{damaged, f.Disks[1], f.Disks[2]}, f.SHA256, "fails its checksum", "degraded")
	}
	unknown := edited(t, arrays(t)["raid1-1.2"].Disks[0], func(sb []byte) { sb[featuresAt+2] = 1 })
	expect(t, [][]byte{unknown}, "", "unknown features")
}

func TestLimits(t *testing.T) {
	f := arrays(t)["raid1-1.1"]
	withMembers := func(count uint32) []byte {
		return edited(t, f.Disks[0], func(sb []byte) { le.PutUint32(sb[raidDisksAt:], count) })
	}
	expect(t, [][]byte{withMembers(raid.MaxMembers)}, f.SHA256, "and 246 more of 255")
	volumetest.WantWarnings(t, scan(withMembers(raid.MaxMembers+1)).Warnings, "limit of 255 members")

	var disks [][]byte
	for i := range uint32(maxScanMembers + 1) {
		disks = append(disks, edited(t, f.Disks[0][:superblockBytes], func(sb []byte) { le.PutUint32(sb[uuidAt:], i) }))
	}
	result := scan(disks...)
	if len(result.FileSystems()) != maxScanMembers || !strings.Contains(result.Warnings[0], "past the limit of 4096") {
		t.Errorf("%d arrays, and the warning %q", len(result.FileSystems()), result.Warnings[0])
	}
}

var mutated = []string{"raid0-original", "raid1-0.90", "raid5-0.90", "raid5-1.0", "raid6-ls", "raid10-f2-of3", "raid10-40201", "linear", "bad-blocks"}

// mutate makes edits, each an offset of 16 bits and a value, to the superblocks
// of the members in a mask, and drops those in another.
func mutate(t testing.TB, which, changed, dropped uint8, edits []byte) bool {
	t.Helper()
	var disks [][]byte
	for i, disk := range arrays(t)[mutated[int(which)%len(mutated)]].Disks {
		if changed>>i&1 != 0 {
			disk = edited(t, disk, func(sb []byte) {
				for rest := edits; len(rest) >= 3; rest = rest[3:] {
					sb[le.Uint16(rest)%superblockBytes] = rest[2]
				}
			})
		}
		if dropped>>i&1 == 0 {
			disks = append(disks, disk)
		}
	}
	return volumetest.Walk(t, scan(disks...))
}

func TestMutatedSuperblocks(t *testing.T) {
	if testing.Short() {
		t.Skip("it copies hundreds of arrays")
	}
	random, noticed, rounds := rand.New(rand.NewPCG(1, 2)), 0, 400
	for range rounds {
		var edits []byte
		for range 1 + random.IntN(4) {
			edits = append(binary.LittleEndian.AppendUint16(edits, uint16(random.IntN(270))), []byte{0, 1, 0x80, 0xff, byte(random.Uint32())}[random.IntN(5)])
		}
		if mutate(t, uint8(random.Uint32()), uint8(random.Uint32()|random.Uint32()), 0, edits) {
			noticed++
		}
	}
	if noticed == 0 || noticed == rounds {
		t.Errorf("%d of %d were noticed", noticed, rounds)
	}
}

func FuzzSuperblock(f *testing.F) {
	arrays(f)
	for which := range mutated {
		f.Add(uint8(which), uint8(0xff), uint8(2), []byte{76, 0, 1})
	}
	f.Fuzz(func(t *testing.T, which, changed, dropped uint8, edits []byte) {
		mutate(t, which, changed, dropped, edits)
	})
}
