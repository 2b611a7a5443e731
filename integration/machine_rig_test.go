package integration

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

const (
	stampBytes = 512
	webFstab   = "/dev/mapper/vg0-root / ext4 defaults 0 1\nLABEL=boot /boot ext4 defaults 0 2\n/dev/vg0/var /var ext4 defaults 0 2\n"
)

// webServer is a guest on two disks. /boot is a partition of the first, the root
// lies across both, and /var is on the second. Each disk holds a stamp, a file
// that says which state that disk is in: /boot/stamp and /var/stamp.
type webServer struct {
	disks  [2][]byte
	stamps [2]int // their offsets
	root   []byte
}

func newWebServer(t testing.TB) *webServer {
	pvs := lvmOn(t, []int64{4 * mebibyte, 7 * mebibyte}, "vgcreate -s 1M vg0 $0 $1", "lvcreate -an -Zn -n root -l 4 vg0 $0 $1:0-0", "lvcreate -an -Zn -n var -l 4 vg0")
	unstamped := strings.Repeat("stamp...", stampBytes/8)
	w := &webServer{root: readFile(t, ext4With(t, map[string]string{
		"etc/os-release": `PRETTY_NAME="Test Linux 1"`, "etc/hostname": "web\n", "etc/fstab": webFstab, "boot/": "", "var/": "",
	}))}
	copy(w.root[len(w.root)-8:], "the end.") // so that the part on the second disk matters
	copy(pvs[0][mebibyte:], w.root)
	copy(pvs[1][mebibyte:], w.root[3*mebibyte:])
	copy(pvs[1][2*mebibyte:], readFile(t, ext4With(t, map[string]string{"stamp": unstamped})))
	pv := filepath.Join(t.TempDir(), "pv")
	writeFile(t, pv, pvs[0])
	boot := fscheck.Format(t, 2*mebibyte, "mkfs.ext4", "-q", "-L", "boot", "-d", fillTree(t, t.TempDir(), map[string]string{"stamp": unstamped}))
	w.disks = [2][]byte{readFile(t, diskOf(t, "disk", boot, pv)), inPartition(t, pvs[1])}
	for i, disk := range w.disks {
		w.stamps[i] = bytes.Index(disk, []byte(unstamped))
	}
	return w
}

// at returns a disk in a state.
func (w *webServer) at(disk int, state byte) []byte {
	content := bytes.Clone(w.disks[disk])
	copy(content[w.stamps[disk]:], bytes.Repeat([]byte{state}, stampBytes))
	return content
}

// webStates gives each state's parent. b is the snapshot "Installed", u "Before
// upgrade", x the abandoned "Experiment", and n is now.
var webStates = []struct{ state, parent byte }{{'b', 0}, {'x', 'b'}, {'u', 'b'}, {'n', 'u'}}

// writeVMDKs has qemu-img write every state of both disks into dir.
func (w *webServer) writeVMDKs(t testing.TB, dir string, name func(disk int, state byte) string) {
	for disk, subformat := range []string{"monolithicSparse", "monolithicFlat"} {
		for _, s := range webStates {
			path := filepath.Join(dir, name(disk, s.state))
			noError(t, os.MkdirAll(filepath.Dir(path), 0o755))
			if s.parent == 0 {
				testimg.Convert(t, path, w.at(disk, s.state), "vmdk", "subformat="+subformat)
				continue
			}
			qemuChild(t, filepath.Join(dir, name(disk, s.parent)), filepath.Base(path), fmt.Sprintf("write -P %d %d %d", s.state, w.stamps[disk], stampBytes))
		}
	}
}

func vmwareName(disk int, state byte) string {
	return []string{"web", "web_1"}[disk] + map[byte]string{'x': "-000003", 'u': "-000001", 'n': "-000002"}[state] + ".vmdk"
}

const webVMX = `.encoding = "windows-1252"
displayName = "Web Server"
sata0.present = "TRUE"
sata0:0.present = "TRUE"
sata0:0.fileName = "web_1-000002.vmdk"
sata0:1.present = "TRUE"
sata0:1.deviceType = "cdrom-image"
sata0:1.fileName = "C:\ISOs\install.iso"
scsi0.present = "TRUE"
scsi0:0.present = "TRUE"
scsi0:0.fileName = "web-000002.vmdk"
scsi0:1.present = "FALSE"
scsi0:1.fileName = "removed.vmdk"
`

// vmware returns the folder of a VMware machine.
func (w *webServer) vmware(t testing.TB) string {
	dir := filepath.Join(t.TempDir(), "Web Server")
	w.writeVMDKs(t, dir, vmwareName)
	vmsd := "snapshot.current = \"3\"\nsnapshot.numSnapshots = \"3\"\n"
	for i, name := range []string{"Installed", "Experiment", "Before upgrade"} {
		lines := fmt.Sprintf("uid = \"%d\"\ndisplayName = %q\ncreateTimeHigh = \"388801\"\ncreateTimeLow = \"-814770620\"\nnumDisks = \"2\"\n", i+1, name)
		if i > 0 {
			lines += "parent = \"1\"\n"
		}
		for disk, node := range []string{"scsi0:0", "sata0:0"} {
			lines += fmt.Sprintf("disk%d.fileName = %q\ndisk%[1]d.node = %[3]q\n", disk, vmwareName(disk, webStates[i].state), node)
		}
		for line := range strings.Lines(lines) {
			vmsd += fmt.Sprint("snapshot", i, ".", line)
		}
	}
	return fillTree(t, dir, map[string]string{"Web Server.vmx": webVMX, "Web Server.vmsd": vmsd, "vmware.log": "a log"})
}

// virtualBox returns the folder of a VirtualBox machine that was made on Windows.
func (w *webServer) virtualBox(t testing.TB) string {
	dir := filepath.Join(t.TempDir(), "Web Server")
	id := func(disk int, state byte) uint32 { return uint32(disk+1)<<8 | uint32(state) }
	uuid := func(disk int, state byte) string {
		return fmt.Sprintf("{%08x-0000-0000-0000-000000000000}", id(disk, state))
	}
	name := func(disk int, state byte) string {
		if state == 'b' {
			return []string{"web.vdi", "web_1.vdi"}[disk]
		}
		return "Snapshots/" + uuid(disk, state) + ".vdi"
	}
	files, registry := map[string]string{}, ""
	for disk := range w.disks {
		for _, s := range webStates {
			image := testimg.VDI{Data: w.at(disk, s.state), ID: id(disk, s.state)}
			if s.parent != 0 {
				image.Below, image.ParentID = w.at(disk, s.parent), id(disk, s.parent)
			}
			files[name(disk, s.state)] = string(image.Build().Bytes)
		}
		medium := func(state byte, children string) string {
			location := name(disk, state)
			if disk == 1 {
				location = `D:\VMs\Web Server\` + strings.ReplaceAll(location, "/", `\`)
			}
			return fmt.Sprintf(`<HardDisk uuid="%s" location="%s" format="VDI">%s</HardDisk>`, uuid(disk, state), location, children)
		}
		registry += medium('b', medium('x', "")+medium('u', medium('n', "")))
	}
	hardware := func(state byte) string {
		const device = `<AttachedDevice type="%s" port="%d" device="0"><Image uuid="%s"/></AttachedDevice>`
		return `<Hardware><StorageControllers><StorageController name="SATA">` + fmt.Sprintf(device+device+device,
			"HardDisk", 2, uuid(1, state), "DVD", 1, uuid(2, 0), "HardDisk", 0, uuid(0, state)) + `</StorageController></StorageControllers></Hardware>`
	}
	snapshot := func(state byte, name, children string) string {
		return fmt.Sprintf(`<Snapshot uuid="%s" name="%s" timeStamp="2022-12-01T09:44:19Z">%s<Snapshots>%s</Snapshots></Snapshot>`, uuid(3, state), name, hardware(state), children)
	}
	files["Web Server.vbox"] = fmt.Sprintf(`<?xml version="1.0"?>
<VirtualBox xmlns="http://www.virtualbox.org/" version="1.19-windows"><Machine name="Web Server" currentSnapshot="%s">
<MediaRegistry><HardDisks>%s</HardDisks></MediaRegistry>%s%s</Machine></VirtualBox>`,
		uuid(3, 'u'), registry, snapshot('b', "Installed", snapshot('x', "Experiment", "")+snapshot('u', "Before upgrade", "")), hardware('n'))
	files["Web Server.vbox-prev"] = "older settings"
	return fillTree(t, dir, files)
}

// exported returns the files of an OVF package of the present state.
func (w *webServer) exported(t testing.TB, gzip bool, chunkBytes int) []testimg.OVAMember {
	o := testimg.OVA{ChunkSize: chunkBytes}
	for disk := range w.disks {
		path := qemuImage(t, fmt.Sprintf("disk%d.vmdk", disk+1), w.at(disk, 'n'), "subformat=streamOptimized")
		if gzip {
			testenv.Run(t, "gzip", path)
			path += ".gz"
		}
		o.Disks = append(o.Disks, path)
	}
	return o.Members(t)
}

func looseFiles(t testing.TB, members []testimg.OVAMember) (dir string) {
	dir = t.TempDir()
	for _, m := range members {
		writeFile(t, filepath.Join(dir, m.Name), m.Data)
	}
	return dir
}

// wantState fails unless both disks of the machine that args give are in a state.
func wantState(t testing.TB, state byte, args ...string) result {
	t.Helper()
	r := succeed(t, append(append([]string{"cat"}, args...), "/etc/fstab", "/boot/stamp", "/var/stamp")...)
	if want := webFstab + strings.Repeat(string(state), 2*stampBytes); r.stdout != want {
		t.Errorf("%q is not in state %c:\n%s", args, state, r.stdout)
	}
	return r
}

func wantHash(t testing.TB, want []byte, args ...string) {
	t.Helper()
	wantText(t, succeed(t, append([]string{"hash"}, args...)...).stdout, hexSHA256(want))
}

func removeFiles(t testing.TB, dir string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		for _, path := range glob(t, dir, pattern) {
			noError(t, os.Remove(path))
		}
	}
}

func glob(t testing.TB, dir, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	if err != nil || len(paths) == 0 {
		t.Fatalf("nothing matches %s: %v", pattern, err)
	}
	return paths
}
