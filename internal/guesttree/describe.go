package guesttree

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
)

// signatureBytes reaches past the last superblock that a volume's start may have.
const signatureBytes = 68 << 10

// ErrUnknown is the problem of a volume that can be read, but has no signature that diskfuse knows.
var ErrUnknown = errors.New("no known file system")

// Disks returns the machine's disks.
func (m *Machine) Disks() (disks []*imgfmt.Disk) {
	for _, l := range m.scanned.Layouts {
		disks = append(disks, l.Disk)
	}
	return disks
}

// Layouts returns how each of the disks is divided.
func (m *Machine) Layouts() []*volume.Layout { return m.scanned.Layouts }

// ScanOptions returns how the volumes were found, with the keys that opened them.
func (m *Machine) ScanOptions() volume.Options { return m.opts.Options }

// shownVolumes leaves out a disk that is only its partitions, and a container
// whose name has gone to what it holds. That takes the container's place too.
func shownVolumes(scanned *volume.Result) []*volume.Volume {
	mayHoldFiles := scanned.FileSystems()
	shown, holders := make(map[*volume.Volume]bool), make(map[string]bool)
	for _, v := range mayHoldFiles {
		shown[v], holders[v.BrowseName] = true, true
	}
	var volumes []*volume.Volume
	places := make(map[*volume.Volume]int)
	for i, v := range scanned.Volumes {
		if places[v] = i; len(outermost(v)) > 1 {
			places[v] = places[v.On[0]]
		}
		if shown[v] || v.ConsumedBy != "" && !holders[v.BrowseName] {
			volumes = append(volumes, v)
		}
	}
	slices.SortStableFunc(volumes, func(a, b *volume.Volume) int { return places[a] - places[b] })
	return volumes
}

// problemOf says why a volume has no files, and whether that is as it should be.
func problemOf(v *volume.Volume) (benign bool, problem error) {
	switch fsType := v.Probe().Type; {
	case v.Fault != nil:
		return false, v.Fault
	case v.ConsumedBy != "":
		return true, fmt.Errorf("it is part of %s", v.ConsumedBy)
	case fsType == "swap" || fsType == "swsuspend":
		return true, errors.New("swap space holds no files")
	case fsType != "":
		return false, nil
	}
	if err := rangemap.ReadFull(v, make([]byte, min(v.Size(), signatureBytes)), 0); err != nil {
		return false, err
	}
	// Such as a boot loader's, or the one that Windows reserves.
	return v.Partition != nil, ErrUnknown
}

// outermost returns v and the containers that it stands in for, such as the LUKS
// volume that it is unlocked from. The last is the one that a partition table has.
func outermost(v *volume.Volume) []*volume.Volume {
	stack := []*volume.Volume{v}
	for len(v.On) == 1 && v.On[0].BrowseName == v.BrowseName {
		v = v.On[0]
		stack = append(stack, v)
	}
	return stack
}

// deviceNames returns what an fstab or a crypttab may call v, in the form of canonicalDevice.
func deviceNames(v *volume.Volume) (names []string) {
	add := func(prefix, value string) {
		if value != "" {
			names = append(names, prefix+value)
		}
	}
	for _, v := range outermost(v) {
		add("UUID=", v.Probe().UUID)
		add("LABEL=", v.Probe().Label)
		if v.Partition != nil {
			add("PARTUUID=", v.Partition.UUID)
			add("PARTLABEL=", v.Partition.Label)
		} else {
			add(volumeIDTag, hexAndLetters(v.UUID))
		}
		if lv := v.Logical; lv != nil {
			doubled := strings.NewReplacer("-", "--")
			add("/dev/", path.Join(lv.Group, lv.Volume))
			add("/dev/mapper/", doubled.Replace(lv.Group)+"-"+doubled.Replace(lv.Volume))
		}
		names = append(names, v.Devices...)
	}
	return names
}

// position returns the numbers, from 1, in a name such as /dev/sdb2. The
// partition is 0 for a whole disk, and both are for any other volume.
func (v *Volume) position() (disk, partition int) {
	stack := outermost(v.Source)
	outer := stack[len(stack)-1]
	if outer.Partition != nil {
		outer, partition = outer.On[0], outer.Partition.Number
	}
	if disk = slices.IndexFunc(v.machine.scanned.Layouts, func(l *volume.Layout) bool { return l.Whole == outer }) + 1; disk == 0 {
		return 0, 0
	}
	return disk, partition
}
