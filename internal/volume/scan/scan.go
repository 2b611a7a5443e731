// Package scan holds the table of the kinds of volume. No other file names a kind.
package scan

import (
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/bitlocker"
	"github.com/diskfuse/diskfuse/internal/volume/ldm"
	"github.com/diskfuse/diskfuse/internal/volume/luks"
	"github.com/diskfuse/diskfuse/internal/volume/lvm"
	"github.com/diskfuse/diskfuse/internal/volume/md"
	"github.com/diskfuse/diskfuse/internal/volume/partition"
	"github.com/diskfuse/diskfuse/internal/volume/vss"
)

// Kinds is in order of precedence. Partition tables come first, so that the rest
// see a disk's partitions. A kind whose content may show through its members, as
// a mirror's does, comes before the kinds that it may hold.
var Kinds = []*volume.Kind{
	partition.Kind,
	ldm.Kind,
	md.Kind,
	luks.Kind,
	bitlocker.Kind,
	lvm.Kind,
	vss.Kind,
}

// Folders returns the names of the folders that the kinds have in a mount.
func Folders() (names []string) {
	for _, kind := range Kinds {
		if kind.Folder != "" && !slices.Contains(names, kind.Folder) {
			names = append(names, kind.Folder)
		}
	}
	return names
}

// Disks finds the volumes of disks. It scans them together, since a volume may span them.
func Disks(opts volume.Options, disks ...*imgfmt.Disk) *volume.Result {
	var wholes []*volume.Volume
	for _, d := range disks {
		wholes = append(wholes, volume.Whole(d))
	}
	return volume.Find(Kinds, opts, wholes...)
}
