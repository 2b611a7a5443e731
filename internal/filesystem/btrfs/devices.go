package btrfs

import (
	"slices"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// deviceID is how a chunk names a device.
type deviceID struct {
	number uint64
	uuid   uuid
}

// device is a volume that holds a part of the file system.
type device struct {
	rangemap.Source
	super *superblock
}

// assemble chooses the superblock to follow, and the devices that agree with it.
func (f *fileSystem) assemble(volume rangemap.Source, siblings []rangemap.Source) error {
	own, err := readSuperblock(volume)
	if err != nil {
		return err
	}
	members, seeds := findMembers(&device{volume, own}, siblings)
	f.super = own
	for _, d := range members {
		if d.super.isNewerThan(f.super) {
			f.super = d.super
		}
	}
	for _, d := range members {
		// A device that missed a commit may hold old bytes where no checksum would tell.
		if d.super.rootTree == f.super.rootTree {
			f.devices = append(f.devices, d)
		} else {
			f.warn("device %d is stale (generation %d, not %d) and is not read", d.super.device.number, d.super.generation(), f.super.generation())
		}
	}
	f.devices = append(f.devices, seeds...)
	if found := uint64(len(members) + len(seeds)); found < f.super.deviceCount {
		f.warn("only %d of the file system's %d devices are here", found, f.super.deviceCount)
	}
	if f.super.isBackup {
		f.warn("the superblock is damaged; its backup is used, which lacks what was synced since the last commit")
	}
	return nil
}

// isNewerThan orders the superblocks of one file system. Power may fail when only
// some devices have been told of a log.
func (s *superblock) isNewerThan(other *superblock) bool {
	if s.rootTree == other.rootTree {
		return s.logRootTree.address != 0 && other.logRootTree.address == 0 || other.isBackup && !s.isBackup
	}
	return s.generation() > other.generation()
}

// findMembers returns own and the other devices of its file system, and the
// read-only seed devices that it may have been sprouted from.
func findMembers(own *device, siblings []rangemap.Source) (members, seeds []*device) {
	members = []*device{own}
	if own.super.deviceCount <= 1 {
		return members, nil
	}
	for _, sibling := range siblings {
		super, err := readSuperblock(sibling)
		if err != nil {
			continue
		}
		d := &device{sibling, super}
		if super.fsid != own.super.fsid {
			if super.flags&flagSeed != 0 {
				seeds = append(seeds, d)
			}
			continue
		}
		// A copied disk, or a snapshot of a volume, is the same device at another time.
		// The one from own's time belongs with it, or else the latest.
		twin := slices.IndexFunc(members, func(m *device) bool { return m.super.device == super.device })
		if twin < 0 {
			members = append(members, d)
		} else if kept := members[twin].super; kept.rootTree != own.super.rootTree &&
			(super.rootTree == own.super.rootTree || super.isNewerThan(kept)) {
			members[twin] = d
		}
	}
	return members, seeds
}

// device returns nil for a device that is missing or stale.
func (f *fileSystem) device(id deviceID) rangemap.Source {
	for _, d := range f.devices {
		if d.super.device == id {
			return d.Source
		}
	}
	return nil
}

// owns reports whether a node that carries id can belong to the file system.
func (f *fileSystem) owns(id uuid) bool {
	return slices.ContainsFunc(f.devices, func(d *device) bool { return d.super.metadataUUID == id })
}
