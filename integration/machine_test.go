package integration

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/guest"
	"github.com/diskfuse/diskfuse/internal/report"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func TestMachines(t *testing.T) {
	w := newWebServer(t)
	for name, test := range map[string]func(*testing.T){
		"VMware":       func(t *testing.T) { w.testDefined(t, w.vmware(t), "Web Server.vmx") },
		"VirtualBox":   func(t *testing.T) { w.testDefined(t, w.virtualBox(t), "Web Server.vbox") },
		"unregistered": w.testUnregisteredDisks,
		"OVF":          w.testOVF,
		"loose disks":  w.testLooseDisks,
		"patterns":     w.testPatterns,
		"overlays":     w.testOverlayFolder,
		"moved":        w.testMovedAndConfined,
		"qcow2":        w.testQcow2Snapshots,
		"boxes":        w.testBoxes,
	} {
		t.Run(name, func(t *testing.T) {
			if testing.Short() && name != "VMware" {
				t.Skip("one machine is enough for a short run")
			}
			test(t)
		})
	}
}

// testPresent runs every command on a machine.
func (w *webServer) testPresent(t *testing.T, machine string) {
	wantState(t, 'n', machine)
	wantGuestFiles(t, machine, map[string]string{"/var/stamp": strings.Repeat("n", stampBytes)})
	wantText(t, succeed(t, "check", machine).stdout, "no faults")
	for _, command := range []string{"hash", "map"} {
		wantExit(t, 1, []string{command, machine}, "2 disks", "--disk", "1 (", "2 (")
	}
	succeed(t, "map", "--disk", "1", machine)
	wantHash(t, w.at(1, 'n'), "--sha256", "--disk", "2", machine)
	wantHash(t, w.root, "--volume", "vg0-root", machine)

	m := mount(t, "-o", "ro", machine)
	for disk := range w.disks {
		wantContent(t, m.raws[disk], w.at(disk, 'n'))
		wantContent(t, beside(m.raws[disk], "lvm/vg0-root.raw"), w.root)
	}
	info := decoded[report.Machine](t, succeed(t, "info", "--json", machine).stdout)
	if len(info.Disks) != 2 || len(info.Disks[1].LogicalVolumes) != 2 || info.Guest == nil || info.Guest.Systems[0].HostName != "web" {
		t.Errorf("info gives %+v", info)
	}
}

func (w *webServer) testDefined(t *testing.T, dir, definition string) {
	definition = filepath.Join(dir, definition)
	w.testPresent(t, dir)
	wantText(t, wantState(t, 'n', "--confine", definition).stderr, "taking ")
	wantState(t, 'n', filepath.Dir(dir))
	for name, state := range map[string]byte{"Installed": 'b', "experiment": 'x', "Before upgrade": 'u', "web_1": 'b'} {
		if r := wantState(t, state, "--snapshot", name, dir); strings.Contains(r.stderr, "latest") {
			t.Errorf("a chosen snapshot is warned of:\n%s", r.stderr)
		}
	}
	wantHash(t, w.at(1, 'x'), "--snapshot", "Experiment", "--disk", "web_1", dir)
	wantExit(t, 1, []string{"ls", "--snapshot", "Other", dir}, `no snapshot "Other"`, `"Experiment"`)
	wantMatch(t, succeed(t, "info", definition).stdout, `Machine +Web Server`, `Before upgrade +2022-12-01T\S+ +Installed .* present`,
		"Disk 2 of 2", "Test Linux 1, host name web", `vg0-var .* /var`)
	if one := decoded[report.Machine](t, succeed(t, "info", "--json", "--disk", "1", dir).stdout); one.Info == nil || len(one.Layers) != 3 || len(one.Definition.Snapshots) != 3 {
		t.Errorf("info on one disk gives %+v", one)
	}

	m, disks, err := guest.OpenPath(dir, guest.Options{})
	noError(t, err)
	root, err := m.Root()
	noError(t, err)
	if text, err := fs.ReadFile(root, "var/stamp"); err != nil || text[0] != 'n' {
		t.Errorf("package guest reads %.8q, %v", text, err)
	}
	noError(t, disks.Close())

	second := filepath.Join(dir, "Copy"+filepath.Ext(definition))
	noError(t, os.Link(definition, second))
	wantExit(t, 1, []string{"ls", dir}, "2 definitions", filepath.Base(second), filepath.Base(definition))
	removeFiles(t, dir, "*"+filepath.Ext(definition))
	wantExit(t, 1, []string{"ls", dir}, "2 branches")
}

// A linked clone's settings attach disks for which they have no paths.
func (w *webServer) testUnregisteredDisks(t *testing.T) {
	dir := w.virtualBox(t)
	settings := dir + "/Web Server.vbox"
	writeFile(t, settings, regexp.MustCompile(`<MediaRegistry>.*</MediaRegistry>`).ReplaceAll(readFile(t, settings), nil))
	wantState(t, 'n', dir)
	wantState(t, 'b', "--snapshot", "Installed", dir)
	removeFiles(t, dir, "*.vbox", "Snapshots/*78-*")
	wantState(t, 'n', "--confine", dir)
}

func (w *webServer) testOVF(t *testing.T) {
	scratch := t.TempDir()
	t.Setenv("TMPDIR", scratch)
	for _, members := range [][]testimg.OVAMember{w.exported(t, false, 0), w.exported(t, true, 3000)} {
		dir := looseFiles(t, members)
		w.testPresent(t, dir+"/vm.ovf")
		wantText(t, wantState(t, 'n', dir).stderr, "taking disk1.vmdk")
		ova := filepath.Join(t.TempDir(), "vm.ova")
		testimg.OVAPack(t, ova, members)
		wantState(t, 'n', ova)
		wantHash(t, w.at(1, 'n'), "--disk", "disk2", ova)
	}
	wantListing(t, scratch, "")

	dir := looseFiles(t, w.exported(t, false, 20000))
	writeInto(t, dir+"/disk2.vmdk.000000001", 100, []byte("changed"))
	wantText(t, wantExit(t, 3, []string{"check", dir}).stdout, "the manifest says")
	removeFiles(t, dir, "disk2.vmdk.000000001")
	wantExit(t, 1, []string{"ls", dir}, `"disk2.vmdk.000000001" is missing`)

	dir, outside := looseFiles(t, w.exported(t, false, 0)), t.TempDir()
	noError(t, os.Rename(dir+"/disk2.vmdk", outside+"/disk2.vmdk"))
	wantExit(t, 1, []string{"ls", dir}, "disk2.vmdk is missing")
	noError(t, os.Symlink(outside+"/disk2.vmdk", dir+"/disk2.vmdk"))
	wantExit(t, 1, []string{"ls", dir}, "outside its folder")
	wantState(t, 'n', "--allow-path", outside, dir)
}

func (w *webServer) testLooseDisks(t *testing.T) {
	dir := w.vmware(t)
	both := []string{dir + "/web-000002.vmdk", "--with", dir + "/web_1-000002.vmdk"}
	wantState(t, 'n', both...)
	wantState(t, 'u', append(both, "--snapshot", "Before upgrade")...)
	wantExit(t, 1, append([]string{"ls", "--snapshot", "Experiment"}, both...), "does not descend")

	out := filepath.Join(t.TempDir(), "root.E01")
	wantText(t, succeed(t, slices.Concat([]string{"export", "--volume", "/dev/vg0/root"}, both, []string{out})...).stderr, "raw disk", "ewfacquire")
	wantContent(t, out, w.root)
	succeed(t, "convert", "--volume", "lvm/vg0-root", dir, out+".vmdk")
	testimg.WantSame(t, "the converted volume", qemuReads(t, out+".vmdk"), w.root)
	wantHash(t, w.at(1, 'n')[mebibyte:], "--volume", "web_1-000002/part1", dir)
	wantExit(t, 1, []string{"hash", "--volume", "part1", dir}, "web-000002/part1, web_1-000002/part1")
	wantExit(t, 1, []string{"hash", "--volume", "part9", dir}, "no volume", "vg0-var")
	wantExit(t, 1, []string{"hash", "--volume", "vg0-root", both[0]}, "cannot be read")
	device := loopDevice(t, blankFile(t, "device", mebibyte))
	wantExit(t, 1, []string{"export", both[0], device}, "it is a device", "redirect")
	wantContent(t, device, make([]byte, mebibyte))

	removeFiles(t, dir, "*.vm[xs]*", "*-000003.vmdk")
	writeFile(t, dir+"/web-ctk.vmdk", []byte("\xf2\x9f\x0b\x68CTK"))
	wantText(t, mount(t, both[0], dir+"/web-ctk.vmdk").stderr, "left out")
	wantText(t, wantState(t, 'n', dir).stderr, "taking web-000002.vmdk, web_1-000002.vmdk")
	wantHash(t, w.at(0, 'u'), "--snapshot", "web-000001", "--disk", "web", dir)
	wantExit(t, 1, []string{"ls", "--snapshot", "web-000001", dir}, "no snapshot", "web_1-000001")
}

func (w *webServer) testPatterns(t *testing.T) {
	dir := w.vmware(t)
	wantEachWithItsVolumes := func() {
		images := glob(t, dir, "*.vmdk")
		m := mount(t, images...)
		if len(m.raws) != len(images) {
			t.Fatalf("%d images gave %q", len(images), m.raws)
		}
		for i, raw := range m.raws {
			wantContent(t, raw, qemuReads(t, strings.Replace(images[i], "-flat", "", 1)))
			wantContent(t, beside(raw, "lvm/vg0-root.raw"), w.root)
		}
		for _, s := range []byte("bun") {
			second := m.dir + "/" + strings.TrimSuffix(vmwareName(1, s), ".vmdk")
			wantContent(t, second+"/lvm/vg0-var.raw", w.at(1, s)[3*mebibyte:][:4*mebibyte])
		}
		guest := mountPoint(t)
		succeed(t, slices.Concat([]string{"browse", "--root"}, images, []string{guest})...)
		wantContent(t, guest+"/var/stamp", []byte(strings.Repeat("n", stampBytes)))
	}
	wantEachWithItsVolumes()
	removeFiles(t, dir, "*.vm[xs]*")
	wantExit(t, 1, slices.Concat([]string{"browse"}, glob(t, dir, "*.vmdk"), []string{mountPoint(t)}), "2 branches", "-000003.vmdk")
	removeFiles(t, dir, "*-000003.vmdk")
	wantEachWithItsVolumes()
}

func (w *webServer) testOverlayFolder(t *testing.T) {
	ova := filepath.Join(t.TempDir(), "vm.ova")
	testimg.OVAPack(t, ova, w.exported(t, true, 0))
	for _, machine := range []string{w.vmware(t), ova, looseFiles(t, w.exported(t, false, 0))} {
		changes := filepath.Join(t.TempDir(), "changes")
		wantExit(t, 1, []string{"mount", "--overlay", changes + ".vmdk", machine, mountPoint(t)}, "--disk")
		wantExit(t, 1, []string{"mount", "--overlay", changes, machine, ova}, "not a folder")
		wantListing(t, filepath.Dir(changes), "")
		for disk := range w.disks { // the second mount opens both overlays again
			m := mount(t, "--overlay", changes, machine)
			writeInto(t, m.raws[disk], int64(w.stamps[disk]), []byte(strings.Repeat("w", stampBytes)))
			m.unmount(t)
		}
		wantState(t, 'w', changes)
		wantState(t, 'n', machine)
	}
	changes := t.TempDir()
	mount(t, "--overlay", changes, "--snapshot", "Experiment", w.vmware(t)).unmount(t)
	wantState(t, 'x', changes)
}

func (w *webServer) testMovedAndConfined(t *testing.T) {
	dir := w.vmware(t)
	name := func(second string) {
		writeFile(t, dir+"/Web Server.vmx", []byte(strings.Replace(webVMX, "web_1-000002.vmdk", second, 1)))
	}
	for _, moved := range []string{`/vmfs/volumes/5458b680/Web Server/web_1-000002.vmdk`, `D:\VMs\WEB_1-000002.VMDK`, `[store 2] web/web_1-000002.vmdk`} {
		name(moved)
		wantText(t, wantState(t, 'n', dir).stderr, "was found as")
	}
	name("/vmfs/volumes/other/web-000002.vmdk")
	wantExit(t, 1, []string{"ls", dir}, "may be another of its disks")
	// Windows 11 guests have this, for their TPM alone.
	name("web_1-000002.vmdk\"\nencryption.keySafe = \"vmware:key")
	wantState(t, 'n', dir)
	name("gone.vmdk")
	wantExit(t, 1, []string{"ls", dir}, "gone.vmdk is missing")
	wantHash(t, w.at(0, 'n'), "--disk", "scsi0:0", dir)
	wantText(t, succeed(t, "ls", "--salvage", dir).stderr, "left out")

	outside := qemuImage(t, "outside.vmdk", w.at(1, 'n'), "subformat=monolithicSparse")
	relative, err := filepath.Rel(dir, outside)
	noError(t, err)
	noError(t, os.Symlink(outside, dir+"/link.vmdk"))
	for _, path := range []string{outside, relative, "link.vmdk"} {
		name(path)
		wantExit(t, 1, []string{"ls", "--salvage", dir}, "outside its folder", "--allow-path")
		wantState(t, 'n', "--allow-path", outside, dir)
	}
	removeFiles(t, dir, "*.vmx")
	wantExit(t, 1, []string{"ls", dir}, "link.vmdk is a link", "outside its folder")
}

func (w *webServer) testQcow2Snapshots(t *testing.T) {
	dir := t.TempDir()
	for disk := range w.disks {
		path := fmt.Sprintf("%s/disk%d.qcow2", dir, disk)
		testimg.Convert(t, path, w.at(disk, 'b'), "qcow2", "compat=1.1")
		testenv.Run(t, "qemu-img", "snapshot", "-c", "clean", path)
		child := strings.TrimSuffix(path, "qcow2") + "snap1"
		testenv.Run(t, "qemu-img", "create", "-f", "qcow2", "-F", "qcow2", "-b", filepath.Base(path), child)
		testenv.Run(t, "qemu-io", "-c", fmt.Sprintf("write -P %d %d %d", 'u', w.stamps[disk], stampBytes), path)
		testenv.Run(t, "qemu-io", "-c", fmt.Sprintf("write -P %d %d %d", 'n', w.stamps[disk], stampBytes), child)
	}
	writeFile(t, dir+"/seed.img", make([]byte, mebibyte))
	wantState(t, 'n', dir)
	wantText(t, wantState(t, 'b', "--snapshot", "clean", dir).stderr, "seed.img", "read as it is")
	wantText(t, succeed(t, "check", "--snapshot", "clean", dir).stdout, "no faults")
	wantExit(t, 1, []string{"hash", "--snapshot", "clean", dir + "/seed.img"}, "no snapshot")
	wantExit(t, 1, []string{"ls", "--snapshot", "clean", dir + "/seed.img"}, "no snapshot")
	wantExit(t, 1, []string{"mount", "--snapshot", "clean", "--overlay", t.TempDir(), dir, mountPoint(t)}, "inside a file")
}

func (w *webServer) testBoxes(t *testing.T) {
	pack := func(members []testimg.OVAMember, flags ...string) string {
		box := filepath.Join(t.TempDir(), "web.box")
		testimg.OVAPack(t, box, append(members, testimg.OVAMember{Name: "metadata.json", Data: []byte("{}")}), flags...)
		return box
	}
	box := pack(w.exported(t, false, 0), "-z")
	w.testPresent(t, box)
	if shown, _ := onTerminal(t, "ls", box); !strings.Contains(shown, "unpacking") {
		t.Errorf("a terminal shows %q", shown)
	}

	// A box for libvirt has no descriptor, and is made with tar -S.
	dir := fillTree(t, t.TempDir(), map[string]string{"metadata.json": "{}"})
	for disk := range w.disks {
		testimg.Convert(t, fmt.Sprintf("%s/box_%d.img", dir, disk), w.at(disk, 'n'), "qcow2", "preallocation=metadata")
	}
	for _, format := range []string{"gnu", "pax"} {
		libvirt := filepath.Join(t.TempDir(), "libvirt.box")
		testenv.Run(t, "tar", "--format", format, "--sort=name", "-Sczf", libvirt, "-C", dir, ".")
		if r := wantState(t, 'n', libvirt); r.stderr != "" {
			t.Errorf("a sound box is warned of:\n%s", r.stderr)
		}
	}

	whole := readFile(t, box)
	writeFile(t, box, append(slices.Clone(whole), make([]byte, 1000)...))
	wantState(t, 'n', box)
	for _, damaged := range [][]byte{whole[:len(whole)-12], slices.Concat(whole[:len(whole)-8], []byte("checksum"))} {
		writeFile(t, box, damaged)
		wantExit(t, 1, []string{"ls", box}, "cannot be unpacked whole", "--salvage")
		wantState(t, 'n', "--salvage", box)
		wantExit(t, 3, []string{"check", box})
	}

	writeFile(t, box, whole)
	small, _ := kernelMount(t, "-t", "tmpfs", "-o", "size=16k", "tmpfs")
	t.Setenv("TMPDIR", small)
	wantExit(t, 1, []string{"ls", box}, small, "no space left", "TMPDIR")
	wantListing(t, small, "")
}

func TestVolumeIsDecryptedOnlyWithAKey(t *testing.T) {
	dir := fillTree(t, t.TempDir(), map[string]string{"key": "secret", "wrong": "guess"})
	plain := testimg.Content(1, mebibyte)
	writeFile(t, dir+"/luks", append(slices.Clone(plain), make([]byte, 4*mebibyte)...))
	testenv.Run(t, "cryptsetup", "reencrypt", "--encrypt", "-q", "--force-offline-reencrypt", "--reduce-device-size", "4M",
		"--pbkdf", "pbkdf2", "--pbkdf-force-iterations", "1000", "--key-file", dir+"/key", dir+"/luks")
	stored := readFile(t, dir+"/luks")
	writeFile(t, dir+"/disk.raw", inPartition(t, stored))
	wantHash(t, stored, "--volume", "part1", dir+"/disk.raw")
	for _, name := range []string{"part1", "unlocked/part1"} {
		exported := succeed(t, "export", "--volume", name, "--key-file", dir+"/key", dir+"/disk.raw", "-").stdout
		testimg.WantSame(t, name, []byte(exported[:mebibyte]), plain)
		wantExit(t, 1, []string{"hash", "--volume", name, "--key-file", dir + "/wrong", dir + "/disk.raw"}, "locked")
	}
}

func TestHyperVExport(t *testing.T) {
	dir := fillTree(t, t.TempDir(), map[string]string{"Web/Virtual Machines/1.vmcx": "\x14\x20\x28\x01", "Web/Virtual Hard Disks/": "", "Web/Snapshots/2.vmcx": "\x14\x20\x28\x01"})
	// A guest's state file is itself a fixed VHD.
	testimg.Convert(t, dir+"/Web/Snapshots/2.vmgs", make([]byte, mebibyte), "vpc", "subformat=fixed")
	_, contents := testimg.VHDXChain(t, dir+"/Web/Virtual Hard Disks", 2*mebibyte, 512, 2)
	wantHash(t, contents[2], dir)
	wantHash(t, contents[1], "--snapshot", "child1", dir+"/Web")
	wantExit(t, 1, []string{"hash", dir + "/Web/Virtual Machines/1.vmcx"}, "Hyper-V", "folder")
	changes := t.TempDir()
	mount(t, "--overlay", changes, dir).unmount(t)
	wantListing(t, changes, "child2-overlay.vhdx")
	// A newest layer that is damaged must not let the one before it pass for the disk.
	writeFile(t, dir+"/Web/Virtual Hard Disks/child2.avhdx", []byte("lost"))
	wantExit(t, 1, []string{"ls", dir}, "child2.avhdx")
}

func TestMachinesThatAreRefusedByName(t *testing.T) {
	dir := fillTree(t, t.TempDir(), map[string]string{
		"locked/vm.vmx": "encryption.keySafe = \"vmware:key\"\nencryption.data = \"AAAA\"\n", "backup.vma": "VMA\x00\x00\x00\x00\x01",
		"all.vbox": "<VirtualBox><MachineEncrypted/></VirtualBox>", "empty/": "",
	})
	testimg.OVAPack(t, dir+"/vm.xva", []testimg.OVAMember{{Name: "ova.xml"}, {Name: "Ref:1/00000000"}})
	for name, reason := range map[string]string{
		"locked": "encrypted VMware", "all.vbox": "encrypted VirtualBox", "backup.vma": "(VMA)", "vm.xva": "(XVA)", "empty": "no disk image",
	} {
		wantExit(t, 1, []string{"info", filepath.Join(dir, name)}, reason)
	}
}

// Real descriptors, each with a disk made for every name that it gives.
func TestPublicOVFDescriptors(t *testing.T) {
	for descriptor, disks := range map[string][]string{
		"vmware+govmomi/ubuntu24.10.ovf":               {"ubuntu-oracular-24.10-cloudimg.vmdk"},
		"vmware+govmomi/Nostalgia.ovf":                 {"Nostalgia-disk1.vmdk"},
		"vmware+govmomi/xp-multinic.ovf":               {"disk1.vmdk.gz", "disk2.vmdk.gz"},
		"libguestfs+virt-v2v/test-i-ova-two-disks.ovf": {"disk1.vmdk", "disk2.vmdk"},
	} {
		path := testenv.Unpack(t, descriptor)[0]
		for i, name := range disks {
			content := testimg.Content(uint64(i), mebibyte)
			image, gzip := strings.CutSuffix(filepath.Join(filepath.Dir(path), name), ".gz")
			if testimg.Convert(t, image, content, "vmdk", "subformat=streamOptimized"); gzip {
				testenv.Run(t, "gzip", image)
			}
			wantHash(t, content, "--disk", fmt.Sprint(i+1), path)
		}
	}
}

func TestCommitDoesNotChooseAMachinesLayer(t *testing.T) {
	base := qemuImage(t, "web.vmdk", make([]byte, mebibyte), "")
	top := qemuChild(t, base, "web-000001.vmdk", "write -P 1 0 64k")
	hash := sha256Of(t, base)
	wantExit(t, 1, []string{"commit", filepath.Dir(base)}, "whole machine", top)
	if sha256Of(t, base) != hash {
		t.Error("the snapshot is gone")
	}
}
