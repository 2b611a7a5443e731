package guest

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// driver is one way to mount a volume.
type driver struct {
	name  string
	mount func(request) error
	// needsRoot marks drivers that read through a loop device.
	needsRoot, inKernel bool
}

// ext's superblock may ask for a panic on errors, and it would be the host's.
const extOptions = "errors=remount-ro"

var (
	ext4Drivers = []driver{kernel("ext4", "noload,"+extOptions), {name: "fuse2fs", mount: mountFuse2fs}}

	// driversByType lists drivers in order of preference. None replays a journal.
	driversByType = map[string][]driver{
		"ext2": slices.Insert(slices.Clone(ext4Drivers), 1, kernel("ext2", extOptions)),
		"ext3": ext4Drivers,
		"ext4": ext4Drivers,
		// A snapshot, or a clone of the host, has a UUID that is already mounted.
		"xfs": {kernel("xfs", "norecovery,nouuid")},
		// The second spelling is for kernels before 5.9.
		"btrfs":    {kernel("btrfs", "rescue=nologreplay", "nologreplay")},
		"f2fs":     {kernel("f2fs", "norecovery")},
		"vfat":     {ownerless("vfat", "utf8"), {name: "built-in FAT", mount: fatServer.mount}},
		"exfat":    {ownerless("exfat", "iocharset=utf8"), {name: "exfat-fuse", mount: mountExfatFuse, needsRoot: true}},
		"ntfs":     {ownerless("ntfs3", "iocharset=utf8"), {name: "ntfs-3g", mount: mountNTFS3G}},
		"iso9660":  {kernel("iso9660", "utf8")},
		"udf":      {kernel("udf", "")},
		"hfsplus":  {kernel("hfsplus", "")},
		"squashfs": {kernel("squashfs", "")},
		"erofs":    {kernel("erofs", "")},
	}

	notFileSystems = map[string]string{
		"":                  "no known file system",
		"swap":              "swap space holds no files",
		"swsuspend":         "swap space with a hibernation image holds no files",
		"BitLocker":         "encrypted with BitLocker; unlock its raw file with dislocker or cryptsetup",
		"crypto_LUKS":       "encrypted with LUKS; unlock its raw file with cryptsetup open --readonly",
		"LVM2_member":       "an LVM physical volume; its logical volumes are mounted by their own names",
		"linux_raid_member": "a member of a RAID array; assemble the members' raw files with mdadm --readonly",
		"zfs_member":        "a member of a ZFS pool; import its raw file with zpool import -o readonly=on",
	}
)

// driversFor returns the drivers to try, and what to tell the user about those
// that are ruled out.
func driversFor(fsType string, opts Options) (usable []driver, reason string) {
	if reason, ok := notFileSystems[fsType]; ok {
		return nil, reason
	}
	if strings.HasSuffix(fsType, "_raid_member") {
		return nil, notFileSystems["linux_raid_member"]
	}
	all, ok := driversByType[fsType]
	if !ok {
		return nil, "no driver for " + oneLine(fsType) + "; use its raw file"
	}
	for _, d := range all {
		switch {
		case d.inKernel && opts.Userspace:
			reason = fsType + " has no user-space driver; only the kernel's can mount it, as root"
		case d.needsRoot && os.Geteuid() != 0:
			reason = fmt.Sprintf("%s needs a loop device; run as root", d.name)
		default:
			usable, reason = append(usable, d), ""
		}
	}
	return usable, reason
}

// kernel is a kernel driver, which tries each set of options in turn.
func kernel(fsType string, optionSets ...string) driver {
	mount := func(req request) error {
		loop, err := attachLoop(req.file, req.sectorSize)
		if err != nil {
			return err
		}
		defer func() { _ = loop.Close() }()
		for _, options := range optionSets {
			if err = unix.Mount(loop.Name(), req.dir, fsType, guardFlags, options); err == nil {
				return nil
			}
		}
		if errors.Is(err, unix.ENODEV) {
			return errors.New("this kernel lacks the driver")
		}
		return fmt.Errorf("%w (dmesg may say why)", err)
	}
	return driver{name: "kernel " + fsType, mount: mount, needsRoot: true, inKernel: true}
}

// ownerless is a kernel driver for a file system without Unix modes.
func ownerless(fsType, options string) driver {
	d := kernel(fsType)
	d.mount = func(req request) error {
		return kernel(fsType, options+","+req.umask()).mount(req)
	}
	return d
}

func (req request) umask() string {
	if req.AllowOther {
		return "umask=022"
	}
	return "umask=077"
}

func mountFuse2fs(req request) error {
	program, err := findHelper("fuse2fs", "fuse2fs")
	if err != nil {
		return err
	}
	options := []string{"norecovery", "fakeroot"}
	if req.AllowOther {
		// With fakeroot the helper refuses nobody, so the kernel must check.
		options = append(options, "allow_other", "default_permissions")
		if uid := os.Geteuid(); uid != 0 {
			options = append(options, "uid="+strconv.Itoa(uid), "gid="+strconv.Itoa(os.Getegid()))
		}
	}
	// fuse2fs keeps "-o ro" to itself; -r reaches the kernel.
	return runHelper(req, program, inheritedRaw, req.dir, "-r", "-o", withGuard(options...))
}

func mountExfatFuse(req request) error {
	program, err := findHelper("mount.exfat-fuse", "exfat-fuse")
	if err != nil {
		return err
	}
	// It mounts block devices only, and always with allow_other.
	loop, err := attachLoop(req.file, req.sectorSize)
	if err != nil {
		return err
	}
	defer func() { _ = loop.Close() }()
	return runHelper(req, program, "-o", withGuard(req.umask()), loop.Name(), req.dir)
}

func withGuard(options ...string) string {
	return strings.Join(slices.Concat(guardOptions, options), ",")
}
