package guesttree

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// volumeIDTag is our own, for the identifier of a logical volume or an array.
const volumeIDTag = "VOLUMEID="

var (
	byVolumeID   = regexp.MustCompile(`^/dev/disk/by-id/(?:dm|md)-uuid-(.*)$`)
	letteredDisk = regexp.MustCompile(`^/dev/(?:s|v|h|xv)d([a-z])(\d*)$`)
	numberedDisk = regexp.MustCompile(`^/dev/(?:nvme(\d+)n(\d+)|mmcblk(\d+))(?:p(\d+))?$`)

	// udevLinks are the folders of /dev/disk that say what a tag says.
	udevLinks = strings.NewReplacer("/dev/disk/by-uuid/", "UUID=", "/dev/disk/by-label/", "LABEL=",
		"/dev/disk/by-partuuid/", "PARTUUID=", "/dev/disk/by-partlabel/", "PARTLABEL=", "/dev/disk/by-id/dm-name-", "/dev/mapper/")
)

// devices finds the volumes that one system's fstab names.
type devices struct {
	machine *Machine
	own     *Volume // that holds the root
	// ownDisk is the number that the guest gives the disk with its root, or 0.
	ownDisk int
	// unlocked holds the device that each name under /dev/mapper is decrypted from.
	unlocked map[string]string
}

func newDevices(m *Machine, root *Node, fstab []fstabLine) *devices {
	d := &devices{machine: m, own: root.mount.volume, unlocked: make(map[string]string)}
	for _, line := range fstab {
		if line.dir == "/" {
			d.ownDisk, _ = diskAndPartition(line.device)
		}
	}
	crypttab, _ := readSmall(root, "etc/crypttab") // without it, its volumes are reported as not found
	for _, line := range configLines(crypttab) {
		if fields := strings.Fields(line); len(fields) >= 2 {
			d.unlocked["/dev/mapper/"+fields[0]] = fields[1]
		}
	}
	return d
}

// diskAndPartition returns the numbers in a name such as /dev/sdb2, counted from 1, or zeros.
func diskAndPartition(device string) (disk, partition int) {
	number := func(digits string) int {
		n, _ := strconv.Atoi(digits) // none is 0
		return n
	}
	if m := letteredDisk.FindStringSubmatch(device); m != nil {
		return int(m[1][0]-'a') + 1, number(m[2])
	}
	if m := numberedDisk.FindStringSubmatch(device); m != nil {
		return number(m[1]) + max(number(m[2]), 1) + number(m[3]), number(m[4])
	}
	return 0, 0
}

// folder returns the mount that a line of the fstab asks for.
func (d *devices) folder(root *Node, line fstabLine) (*mount, error) {
	if line.isBind() {
		source, err := root.Resolve(line.device+"/", true)
		if err != nil {
			return nil, err
		}
		return mountOf(source.Place), nil
	}
	v, err := d.find(line)
	if err != nil {
		return nil, err
	}
	o, err := v.open()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", v.Name, err)
	}
	trees, hasSubvolumes := o.FileSystem.(filesystem.Subvolumes)
	if path := line.option("subvol"); hasSubvolumes && path != "" {
		subvolume, err := o.topLevel.alone.Open()
		if err == nil {
			subvolume, err = subvolume.Resolve(path+"/", true)
		}
		if err != nil {
			return nil, err
		}
		return mountOf(subvolume.Place), nil
	}
	if number, err := strconv.ParseUint(line.option("subvolid"), 10, 64); hasSubvolumes && err == nil {
		id, err := trees.Subvolume(number)
		return &mount{files: o.FileSystem, root: id, volume: v, browsedAt: o.whereIs(id)}, err
	}
	return mountOf(o.shown.alone), nil
}

// whereIs returns where the tree of volumes shows a subvolume, if that is in the top level.
func (o *openVolume) whereIs(id filesystem.ID) []string {
	topLevel, err := o.topLevel.alone.Open()
	if err != nil {
		return nil
	}
	if id == topLevel.id {
		return topLevel.mount.browsedAt
	}
	entries, _ := topLevel.Entries() // the readable ones will do
	if i := slices.IndexFunc(entries, func(e filesystem.Entry) bool { return e.ID == id }); i >= 0 {
		return mountOf(topLevel.Child(entries[i])).browsedAt
	}
	return nil
}

// find returns the one volume that a line names.
func (d *devices) find(line fstabLine) (*Volume, error) {
	device := canonicalDevice(line.device)
	if container, ok := d.unlocked[device]; ok {
		device = canonicalDevice(container)
	} else if uuid, ok := strings.CutPrefix(device, "/dev/mapper/luks-"); ok {
		device = "UUID=" + uuid
	}
	var found []*Volume
	for _, v := range d.machine.volumes {
		// A snapshot shares its origin's UUID and label, but has a path of its own.
		byOwnPath := v.Source.Logical != nil && strings.HasPrefix(device, "/dev/")
		if (!v.Source.Past || byOwnPath) && d.names(device, v, line.fsType) {
			found = append(found, v)
		}
	}
	// The devices of a mirror, or of a Btrfs, all have the file system's UUID.
	if usable := slices.DeleteFunc(slices.Clone(found), func(v *Volume) bool { return v.problem != nil }); len(usable) > 0 {
		found = usable
	}
	switch {
	case len(found) == 0:
		return nil, errors.New("no volume matches it; if it is on another disk, give that disk too")
	case slices.Contains(found, d.own):
		return d.own, nil
	case len(found) == 1 || onePool(found):
		return found[0], nil
	}
	return nil, fmt.Errorf("both %s and %s match it", found[0].Name, found[1].Name)
}

// onePool reports whether the volumes are devices of one file system.
func onePool(volumes []*Volume) bool {
	o, err := volumes[0].open()
	if err != nil {
		return false
	}
	_, pooled := o.FileSystem.(filesystem.Subvolumes)
	return pooled && !slices.ContainsFunc(volumes, func(v *Volume) bool { return v.UUID != volumes[0].UUID })
}

func canonicalDevice(device string) string {
	if m := byVolumeID.FindStringSubmatch(device); m != nil {
		return volumeIDTag + hexAndLetters(m[1])
	}
	device = udevLinks.Replace(device)
	if tag, value, ok := strings.Cut(device, "="); ok {
		return tag + "=" + unquote(value)
	}
	return device
}

// hexAndLetters returns an identifier without the marks that group its digits.
func hexAndLetters(id string) string { return strings.NewReplacer("-", "", ":", "").Replace(id) }

// names reports whether the guest means v by a device's name.
func (d *devices) names(device string, v *Volume, fsType string) bool {
	if disk, partition := diskAndPartition(device); disk != 0 {
		// The disks may have been given in another order than the guest's, which
		// only the root's own line can show. A type that differs shows a wrong guess.
		if given, _ := d.own.position(); d.ownDisk != 0 && given != 0 {
			switch disk {
			case d.ownDisk:
				disk = given
			case given:
				disk = d.ownDisk
			}
		}
		itsDisk, itsPartition := v.position()
		return itsDisk == disk && itsPartition == partition && (v.problem != nil || typesAgree(fsType, v.Type))
	}
	return slices.ContainsFunc(deviceNames(v.Source), func(name string) bool {
		switch tag, value, _ := strings.Cut(name, "="); tag + "=" {
		case "UUID=", "PARTUUID=":
			return strings.EqualFold(name, device)
		case volumeIDTag: // LVM puts its group's before it
			return strings.HasPrefix(device, volumeIDTag) && strings.HasSuffix(device, value)
		}
		return name == device
	})
}

// typesAgree reports whether a driver that an fstab names reads a type of file system.
func typesAgree(driver, fsType string) bool {
	family := func(name string) string {
		return strings.NewReplacer("msdos", "vfat", "-3g", "", "-fuse", "").Replace(strings.TrimRight(name, "234"))
	}
	return driver == "" || driver == "auto" || slices.ContainsFunc(strings.Split(driver, ","), func(one string) bool { return family(one) == family(fsType) })
}
