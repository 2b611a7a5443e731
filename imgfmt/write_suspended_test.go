package imgfmt

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// machineAround makes a machine's definition, its disk, and an image beside them that it does not attach.
func machineAround(t *testing.T, name, definition, diskName string) (disk, unattached string) {
	dir := t.TempDir()
	disk, unattached = filepath.Join(dir, diskName), filepath.Join(dir, "other.vmdk")
	writeMust(t, os.MkdirAll(filepath.Dir(disk), 0o755))
	writeMust(t, os.WriteFile(filepath.Join(dir, name), []byte(definition), 0o644))
	writeMust(t, Create(disk, "monolithicFlat", 1<<20))
	writeMust(t, Create(unattached, "", 1<<20))
	return disk, unattached
}

func TestDisksOfASuspendedMachineGivenByThemselves(t *testing.T) {
	const vmx = "scsi0.present = \"TRUE\"\nscsi0:0.present = \"TRUE\"\nscsi0:0.fileName = \"web.vmdk\"\n"
	const vbox = `<VirtualBox><Machine stateFile="Snapshots/1.sav">
		<MediaRegistry><HardDisks><HardDisk uuid="{1}" location="Snapshots/web.vmdk"/></HardDisks></MediaRegistry>
		<StorageControllers><StorageController><AttachedDevice type="HardDisk"><Image uuid="{1}"/></AttachedDevice></StorageController></StorageControllers>
		</Machine></VirtualBox>`
	for _, c := range []struct {
		name, definition, disk string
		suspended              bool
	}{
		{"suspended.vmx", vmx + `checkpoint.vmState = "web.vmss"`, "web.vmdk", true},
		{"saved.vbox", vbox, "Snapshots/web.vmdk", true},
		{"off.vmx", vmx + `checkpoint.vmState = ""`, "web.vmdk", false},
	} {
		t.Run(c.name, func(t *testing.T) {
			disk, unattached := machineAround(t, c.name, c.definition, c.disk)
			wantWarning := func(path string, opts Options, want bool) {
				t.Helper()
				d, err := Open(path, opts)
				writeMust(t, err)
				said := strings.Join(d.Warnings(), "\n")
				if got := strings.Contains(said, c.name+" is suspended"); got != want {
					t.Errorf("%s with %+v warns %q", path, opts, said)
				}
				writeMust(t, d.Close())
			}
			wantWarning(disk, Options{Writable: true}, c.suspended)
			wantWarning(disk, Options{Writable: true, Format: VMDK}, c.suspended)
			wantWarning(strings.TrimSuffix(disk, ".vmdk")+"-flat.vmdk", Options{Writable: true}, c.suspended)
			wantWarning(disk, Options{}, false)
			wantWarning(unattached, Options{Writable: true}, false)
			overlay := filepath.Join(t.TempDir(), "changes.vmdk")
			wantWarning(disk, Options{Overlay: overlay}, false)

			_, err := Commit(t.Context(), overlay, CommitOptions{})
			if refused := err != nil && strings.Contains(err.Error(), "is suspended"); refused != c.suspended {
				t.Errorf("commit gives %v", err)
			}
			_, err = Commit(t.Context(), overlay, CommitOptions{Options: Options{Force: true}})
			writeMust(t, err)
		})
	}
}
