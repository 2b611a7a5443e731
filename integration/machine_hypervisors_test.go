package integration

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// TestHypervisorsHabits has the layouts in which it is easy to take a wrong disk or state.
func TestHypervisorsHabits(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds several machines")
	}
	w := newWebServer(t)
	t.Run("linked clone", w.testLinkedClone)
	t.Run("names", w.testVirtualBoxNames)
	t.Run("outside snapshots", w.testDiskOutsideSnapshots)
	t.Run("datastores", w.testSameNamesOnTwoDatastores)
	t.Run("suspended", w.testSuspended)
}

func replaceIn(t testing.TB, path, pattern, replacement string) {
	t.Helper()
	text, re := readFile(t, path), regexp.MustCompile(pattern)
	if !re.Match(text) {
		t.Fatalf("%s has no %s", path, pattern)
	}
	writeFile(t, path, re.ReplaceAll(text, []byte(replacement)))
}

// A clone's folder has only its newest layers, which the original's settings register.
func (w *webServer) testLinkedClone(t *testing.T) {
	original := w.virtualBox(t)
	clone := fillTree(t, filepath.Join(filepath.Dir(original), "Clone"), map[string]string{
		"Snapshots/": "", "Clone.vbox": string(readFile(t, original+"/Web Server.vbox")),
	})
	replaceIn(t, clone+"/Clone.vbox", `<MediaRegistry>.*</Snapshot>`, "")
	for _, newest := range glob(t, original, "Snapshots/*6e-*") {
		noError(t, os.Rename(newest, clone+"/Snapshots/"+filepath.Base(newest)))
	}
	wantText(t, wantState(t, 'n', clone).stderr, "Web Server.vbox")
	wantExit(t, 1, []string{"ls", "--confine", clone}, "is missing")
	wantState(t, 'n', "--confine", "--allow-path", original, clone)

	replaceIn(t, original+"/Web Server.vbox", `location="web.vdi" format="VDI">`, `$0<Property name="CRYPT/KeyStore" value="AAAA"/>`)
	wantExit(t, 1, []string{"hash", "--disk", "1", clone}, "encrypted by VirtualBox")
}

func (w *webServer) testVirtualBoxNames(t *testing.T) {
	dir := w.virtualBox(t)
	wantText(t, succeed(t, "ls", dir).stdout, "web/part1")
	wantHash(t, w.at(1, 'x')[mebibyte:], "--snapshot", "Experiment", "--volume", "web_1/part1", dir)
	// A file that is given by itself keeps its own name.
	newest := glob(t, dir, "Snapshots/*6e-*")[0]
	wantText(t, mount(t, newest).raws[0], strings.TrimSuffix(filepath.Base(newest), "vdi")+"raw")
	// The overlays of two states must not meet.
	changes := t.TempDir()
	mount(t, "--overlay", changes, dir).unmount(t)
	mount(t, "--overlay", changes, "--snapshot", "Experiment", dir).unmount(t)
}

// Snapshots pass over VMware's independent disks, and VirtualBox's write-through ones.
func (w *webServer) testDiskOutsideSnapshots(t *testing.T) {
	dir := w.vmware(t)
	replaceIn(t, dir+"/Web Server.vmsd", `web_1-000001`, "web_1-000002")
	wantText(t, succeed(t, "ls", "--snapshot", "Before upgrade", dir).stderr, "sata0:0", "read as it is now")
	replaceIn(t, dir+"/Web Server.vmsd", `.*\.(disk1|numDisks).*`, "")
	wantText(t, succeed(t, "ls", "--snapshot", "Before upgrade", dir).stderr, "sata0:0", "left out")
}

// ESXi gives a machine's first disk on each datastore the same name.
func (w *webServer) testSameNamesOnTwoDatastores(t *testing.T) {
	dir := w.vmware(t)
	replaceIn(t, dir+"/Web Server.vmx", `web_1-000002`, "/vmfs/volumes/other/web/web-000001")
	wantExit(t, 1, []string{"hash", "--disk", "2", dir}, "may be another of its disks")
	wantHash(t, w.at(0, 'n'), "--disk", "1", dir)
}

func (w *webServer) testSuspended(t *testing.T) {
	dir := w.vmware(t)
	writeFile(t, dir+"/Web Server.vmx", []byte(webVMX+`checkpoint.vmState = ""`))
	mount(t, "--rw", dir).unmount(t)
	writeFile(t, dir+"/Web Server.vmx", []byte(webVMX+`checkpoint.vmState = "web-5f2a.vmss"`))
	wantExit(t, 1, []string{"mount", "--rw", dir, mountPoint(t)}, "suspended", "--force")
	mount(t, "--rw", "--force", dir).unmount(t)
	mount(t, "--overlay", t.TempDir(), dir).unmount(t)

	// Vagrant's machines have VMDKs under VirtualBox.
	writeFile(t, dir+"/web.vbox", []byte(`<VirtualBox><Machine stateFile="Snapshots/1.sav">
		<MediaRegistry><HardDisks><HardDisk uuid="{1}" location="web-000002.vmdk"/></HardDisks></MediaRegistry>
		<StorageControllers><StorageController><AttachedDevice type="HardDisk"><Image uuid="{1}"/></AttachedDevice></StorageController></StorageControllers>
		</Machine></VirtualBox>`))
	wantExit(t, 1, []string{"mount", "--rw", dir + "/web.vbox", mountPoint(t)}, "suspended")
}
