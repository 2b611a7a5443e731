package scan

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

func findAmong(salvaged *volume.Volume, others [][]byte) *volume.Result {
	wholes := []*volume.Volume{salvaged}
	for i, disk := range others {
		wholes = append(wholes, volume.WholeSource(fmt.Sprint("other", i), rangemap.Bytes(disk)))
	}
	return volume.Find(Kinds, volume.Options{Keyring: volume.NewKeyring(volumetest.Keys{"key"})}, wholes...)
}

// bytesOf reads the volume with a name, or with "" the only one.
func bytesOf(t *testing.T, result *volume.Result, name string) []byte {
	t.Helper()
	for _, v := range result.FileSystems() {
		if name == "" || v.Name == name {
			data := make([]byte, v.Size())
			for off := 0; off < len(data); off += 30_011 {
				if err := rangemap.ReadFull(v, data[off:min(off+30_011, len(data))], int64(off)); err != nil {
					t.Fatal(err)
				}
			}
			return data
		}
	}
	t.Fatalf("no volume %q, with the warnings %q", name, result.Warnings)
	return nil
}

// wantLoss has the first disk lose a range. Each byte of the volume must then be
// right or zero, and at most mostZeros may be zero that should not.
func wantLoss(t *testing.T, disks [][]byte, name string, off, length, mostZeros int) {
	t.Helper()
	want := bytesOf(t, findAmong(volume.WholeSource("sound", rangemap.Bytes(disks[0])), disks[1:]), name)
	got := bytesOf(t, findAmong(volumetest.Salvaged(t, disks[0], off, length), disks[1:]), name)
	var noise, zeros int
	for i := range want {
		if got[i] != want[i] && got[i] != 0 {
			noise++
		} else if got[i] != want[i] {
			zeros++
		}
	}
	if noise > 0 || zeros > mostZeros || zeros == 0 && mostZeros > 0 {
		t.Errorf("%d bytes are noise and %d are zeroed, want none and up to %d", noise, zeros, mostZeros)
	}
}

func TestWhatIsLostIsNotDecrypted(t *testing.T) {
	// The loss starts and ends inside sectors.
	const length = 100_003
	content := bytes.Repeat([]byte("content "), 256<<10)
	for name, encrypt := range map[string]func(*testing.T) []byte{
		"LUKS": func(t *testing.T) []byte { return testimg.LUKS2(t, content, "key") },
		"LUKS in large sectors": func(t *testing.T) []byte {
			return testimg.LUKS2(t, content, "key", "--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000", "--sector-size=4096")
		},
		"BitLocker": func(*testing.T) []byte { return testimg.BitLocker{}.Encrypt(content) },
		"BitLocker in LUKS": func(t *testing.T) []byte {
			return testimg.LUKS2(t, testimg.BitLocker{Method: testimg.BitLockerElephant, SectorBytes: 4096}.Encrypt(content), "key")
		},
	} {
		t.Run(name, func(t *testing.T) { wantLoss(t, [][]byte{encrypt(t)}, "", 15*length, length, length+2*4096) })
	}
}

func TestWhatAnArrayHasLostComesFromItsOtherMembers(t *testing.T) {
	const length = 40_009
	arrays := volumetest.Fixtures(t, "../md/testdata/arrays.tar.zst", "raid1-1.2", "raid10-n2-of3", "raid5-1.2", "raid6-ls", "raid0", "dirty")
	for _, c := range []struct {
		name               string
		members, mostZeros int
	}{
		{"raid1-1.2", 2, 0}, {"raid10-n2-of3", 3, 0}, {"raid5-1.2", 3, 0}, {"raid6-ls", 5, 0}, {"raid6-ls", 4, 0},
		{"raid1-1.2", 1, length}, {"raid0", 3, length}, {"raid5-1.2", 2, 2 * length}, {"raid6-ls", 3, 3 * length},
		{"dirty", 3, length},
	} {
		t.Run(fmt.Sprint(c.name, " with ", c.members), func(t *testing.T) {
			wantLoss(t, arrays[c.name].Disks[:c.members], "", 4*length, length, c.mostZeros)
		})
	}
}

func TestLossShowsThroughAnArrayToTheCipher(t *testing.T) {
	const length = 100_003
	members := volumetest.Fixtures(t, "../md/testdata/arrays.tar.zst", "roomy")["roomy"].Disks
	locked := testimg.LUKS2(t, bytes.Repeat([]byte("content "), 128<<10), "key")
	for _, member := range members {
		copy(member[64<<10:], locked)
	}
	wantLoss(t, members, "", 6*length, length, 0)
	wantLoss(t, members[:1], "", 6*length, length, length+2*512)
}

func TestWhatAnLVMMirrorHasLostComesFromItsOtherLeg(t *testing.T) {
	const length = 32 << 10
	disks := volumetest.Fixtures(t, "../lvm/testdata/groups.tar.zst", "mirrors")["mirrors"].Disks
	// The volumes have the same content, and lie in this order. Nothing vouches for the second leg of "core".
	at := 0
	for _, c := range []struct {
		name      string
		mostZeros int
	}{{"vg-logged", 0}, {"vg-core", length}, {"vg-raid1", 0}} {
		at += 1 + bytes.Index(disks[0][at+1:], []byte("old 0000200"))
		t.Run(c.name, func(t *testing.T) { wantLoss(t, disks, c.name, at-at%length, length, c.mostZeros) })
	}
}

func TestASnapshotThatLostItsTableIsNotItsOrigin(t *testing.T) {
	const length = 64 << 10
	disk := volumetest.Fixtures(t, "../lvm/testdata/groups.tar.zst", "snapshots")["snapshots"].Disks[0]
	at := bytes.Index(disk, []byte("SnAp"))
	warnings := findAmong(volumetest.Salvaged(t, disk, at-at%length, length), nil).Warnings
	if !slices.ContainsFunc(warnings, func(w string) bool { return strings.Contains(w, "is left out") && strings.Contains(w, "is lost") }) {
		t.Errorf("warnings %q", warnings)
	}
}
