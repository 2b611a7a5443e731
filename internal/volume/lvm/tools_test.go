package lvm

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

const (
	diskBytes   = 8 << 20
	extentBytes = 64 << 10
)

// machine runs the LVM tools on loop devices of its own, without device mapper.
type machine struct {
	t     *testing.T
	dir   string
	loops []string
}

func newMachine(t *testing.T, disks int) *machine {
	t.Helper()
	testenv.Root(t)
	testenv.Tools(t, "lvm", "losetup")
	m := &machine{t: t, dir: t.TempDir()}
	m.write("lvm.conf", fmt.Sprintf(`global { activation = 0 locking_dir = %q }
backup { backup = 0 archive = 0 }
devices { hints = "none" obtain_device_list_from_udev = 0 }
`, m.dir))
	for i := range disks {
		path := filepath.Join(m.dir, strconv.Itoa(i))
		testenv.Run(t, "truncate", "-s", strconv.Itoa(diskBytes), path)
		loop := strings.TrimSpace(string(testenv.Run(t, "losetup", "--find", "--show", path)))
		t.Cleanup(func() { testenv.Run(t, "losetup", "--detach", loop) })
		m.loops = append(m.loops, loop)
	}
	return m
}

func (m *machine) write(name, content string) {
	m.t.Helper()
	if err := os.WriteFile(filepath.Join(m.dir, name), []byte(content), 0o600); err != nil {
		m.t.Fatal(err)
	}
}

func (m *machine) read(name string) []byte {
	m.t.Helper()
	content, err := os.ReadFile(filepath.Join(m.dir, name))
	if err != nil {
		m.t.Fatal(err)
	}
	return content
}

// run takes LVM commands in which $0 is the first disk, and returns the output
// of the last.
func (m *machine) run(commands ...string) (out []byte) {
	m.t.Helper()
	for _, command := range commands {
		args := strings.Fields(os.Expand(command, func(digit string) string { return m.loops[digit[0]-'0'] }))
		cmd := exec.Command("lvm", append(args, "--devices", strings.Join(m.loops, ","))...)
		cmd.Dir, cmd.Env = m.dir, append(os.Environ(), "LVM_SYSTEM_DIR="+m.dir)
		out = testenv.RunCmd(m.t, cmd)
	}
	return out
}

// disks returns a copy of each disk as it is now.
func (m *machine) disks() (disks [][]byte) {
	for i := range m.loops {
		disks = append(disks, m.read(strconv.Itoa(i)))
	}
	return disks
}

// found is a volume with the numbers of the disks that it lies on.
type found struct {
	*volume.Volume
	Group, Name string
	Devices     []int
	disks       []*volume.Volume
}

func (v *found) Locate(off int64) (device int, deviceOff, length int64) {
	run, err := v.Map(off, v.Size()-off)
	if err != nil {
		return -1, 0, 0
	}
	return slices.Index(v.disks, run.From.(*volume.Volume)), run.Offset, run.Length
}

func scan(disks ...[]byte) (volumes []*found, warnings []string) {
	result := volumetest.Scan([]*volume.Kind{Kind}, volume.Options{}, disks...)
	wholes := result.Volumes[:len(disks)]
	for _, v := range result.Volumes[len(disks):] {
		if v.Fault != nil {
			continue
		}
		f := &found{Volume: v, Group: v.Logical.Group, Name: v.Logical.Volume, disks: wholes}
		for _, whole := range v.WholeDisks() {
			f.Devices = append(f.Devices, slices.Index(wholes, whole))
		}
		slices.Sort(f.Devices)
		volumes = append(volumes, f)
	}
	return volumes, result.Warnings
}

// expect scans disks for volumes, each written as group/name[devices], and for
// exactly the given warnings.
func expect(t *testing.T, disks [][]byte, want string, wantWarnings ...string) []*found {
	t.Helper()
	volumes, warnings := scan(disks...)
	var got []string
	for _, v := range volumes {
		got = append(got, fmt.Sprint(v.Group, "/", v.Name, v.Devices))
	}
	slices.Sort(got)
	if strings.Join(got, " ") != want {
		t.Fatalf("volumes %q, want %q; warnings %q", got, want, warnings)
	}
	if len(warnings) != len(wantWarnings) || slices.ContainsFunc(wantWarnings, func(w string) bool { return !strings.Contains(strings.Join(warnings, "\n"), w) }) {
		t.Errorf("warnings %q, want %q", warnings, wantWarnings)
	}
	return volumes
}

type place struct {
	device int
	off    int64
}

// reportedSectors returns where each sector of a volume is, by the tools' reports.
func (m *machine) reportedSectors(v *found) (sectors []place) {
	m.t.Helper()
	var out struct {
		Report []struct {
			Seg []struct {
				UUID       string `json:"lv_uuid"`
				Ranges     string `json:"seg_pe_ranges"`
				Bytes      int64  `json:"seg_size,string"`
				ChunkBytes int64  `json:"stripe_size,string"`
			}
		}
	}
	const units = " --units b --nosuffix "
	report := m.run("lvs --segments --reportformat json -O seg_start -o lv_uuid,seg_pe_ranges,seg_size,stripe_size" + units + v.Group + "/" + v.Name)
	if err := json.Unmarshal(report, &out); err != nil {
		m.t.Fatalf("%v in %s", err, report)
	}
	starts := map[string]int64{}
	for line := range strings.Lines(string(m.run("pvs --noheadings -o pv_name,pe_start" + units))) {
		if fields := strings.Fields(line); len(fields) == 2 {
			starts[fields[0]] = natural(fields[1])
		}
	}
	for _, seg := range out.Report[0].Seg {
		if seg.UUID != v.UUID {
			m.t.Errorf("UUID %s, lvs has %s", v.UUID, seg.UUID)
		}
		var cursors []place
		for _, r := range strings.Fields(seg.Ranges) {
			loop, extents, _ := strings.Cut(r, ":")
			first, _, _ := strings.Cut(extents, "-")
			cursors = append(cursors, place{slices.Index(m.loops, loop), starts[loop] + natural(first)*extentBytes})
		}
		for left, turn := seg.Bytes, 0; left > 0; turn = (turn + 1) % len(cursors) {
			for range cmp.Or(seg.ChunkBytes, seg.Bytes) / sectorBytes {
				sectors = append(sectors, cursors[turn])
				cursors[turn].off += sectorBytes
				left -= sectorBytes
			}
		}
	}
	return sectors
}

func overwrite(t *testing.T, loop string, disk []byte) {
	t.Helper()
	cmd := exec.Command("dd", "of="+loop, "bs=1M", "conv=fsync")
	cmd.Stdin = bytes.NewReader(disk)
	testenv.RunCmd(t, cmd)
}
