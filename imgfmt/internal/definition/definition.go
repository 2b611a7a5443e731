// Package definition reads what a hypervisor records of a machine: which disks
// it has now, and which it had at each snapshot. It opens no file, and leaves the
// paths as the hypervisor's host spelled them.
//
// VMware keeps settings in lines of key = "value":
//
//	web.vmx    scsi0:0.present = "TRUE"
//	           scsi0:0.fileName = "web-000001.vmdk"
//	web.vmsd   snapshot0.displayName = "Before upgrade"
//	           snapshot0.disk0.fileName = "web.vmdk"
//	           snapshot0.disk0.node = "scsi0:0"
//
// VirtualBox keeps XML, in which each state attaches images by their UUIDs:
//
//	web.vbox   Machine
//	             MediaRegistry/HardDisks/HardDisk/HardDisk…    children inside parents
//	             Snapshot/Snapshots/Snapshot…                  each with its Hardware
//	             Hardware/StorageControllers/…/AttachedDevice/Image
package definition

import (
	"errors"
	"fmt"
	"time"
)

// Limits on a definition. VirtualBox repeats the hardware for each snapshot.
const (
	MaxBytes     = 16 << 20
	maxDisks     = 1024
	maxSnapshots = 4096
	maxTextBytes = 4096 // of a name or a path
)

// ErrEncrypted is the cause of a refusal of what the hypervisor has encrypted.
var ErrEncrypted = errors.New("encrypted")

var (
	errTooManyDisks     = fmt.Errorf("it is past the limit of %d disks", maxDisks)
	errTooManySnapshots = fmt.Errorf("it is past the limit of %d snapshots", maxSnapshots)
)

// Machine is what matters here of a definition.
type Machine struct {
	Name string
	// Disks are in the order of their controllers and ports.
	Disks     []Disk
	Snapshots []Snapshot
	// Suspended says that the guest's memory is saved, and relies on the disks as they are.
	Suspended bool
	// Registered holds VirtualBox's images by their UUIDs, with those of the machine's linked clones.
	Registered map[string]Disk
}

// Disk is a virtual disk in one state.
type Disk struct {
	// Slot is where it is attached, such as "scsi0:1".
	Slot string
	File
	// Fault says why the disk cannot be read, whatever its files hold.
	Fault error
}

// File is one image of a chain.
type File struct {
	// Spellings are what its path may be, the likeliest first.
	Spellings []string
	// ID is its UUID, if the definition knows no path for it. Spellings then has
	// the folder that is likeliest to hold it.
	ID  string
	Raw bool
	// Parent is set where the definition records it.
	Parent *File
}

// Snapshot is an earlier state of all the disks.
type Snapshot struct {
	// ID is the hypervisor's own, and ParentID that of the snapshot before.
	ID, ParentID string
	Name         string
	Created      time.Time // zero if it is not recorded
	// Current says that the machine's present state started from this one.
	Current bool
	Disks   []Disk
}

func clip(text string) string { return text[:min(len(text), maxTextBytes)] }

// asTime drops a time that no hypervisor wrote, and that JSON may be unable to hold.
func asTime(t time.Time) time.Time {
	if t = t.UTC(); t.Unix() <= 0 || t.Year() > 9999 {
		return time.Time{}
	}
	return t
}
