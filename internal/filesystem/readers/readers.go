// Package readers is the table of the file systems that diskfuse reads. No other
// file names their packages.
package readers

import (
	"slices"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/filesystem/btrfs"
	"github.com/diskfuse/diskfuse/internal/filesystem/exfat"
	"github.com/diskfuse/diskfuse/internal/filesystem/ext"
	"github.com/diskfuse/diskfuse/internal/filesystem/fat"
	"github.com/diskfuse/diskfuse/internal/filesystem/ntfs"
	"github.com/diskfuse/diskfuse/internal/filesystem/xfs"
)

// reader is a file system's opener, with the types that it reads as blkid names them.
type reader struct {
	open  filesystem.Opener
	types []string
}

var table = []reader{
	{exfat.Open, []string{"exfat"}},
	{fat.Open, []string{"vfat"}},
	{btrfs.Open, []string{"btrfs"}},
	{ext.Open, []string{"ext2", "ext3", "ext4"}},
	{xfs.Open, []string{"xfs"}},
	{ntfs.Open, []string{"ntfs"}},
}

// For returns the opener for a type of file system, or nil.
func For(fsType string) filesystem.Opener {
	for _, r := range table {
		if slices.Contains(r.types, fsType) {
			return r.open
		}
	}
	return nil
}
