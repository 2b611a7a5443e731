package guesttree

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/volume"
)

// Each file of a sound volume passes the check once, and fails it when it is shown again.
func TestOnlyWhatIsSharedIsRefused(t *testing.T) {
	if testing.Short() {
		t.Skip("it unpacks many images")
	}
	for _, name := range []string{
		"fox-it+dissect.ntfs/wof-assembled.img", "msuhanov+ntfs-samples/ntfs.vmdk",
		"msuhanov+dfir_ntfs/win_exfat_7.img", "msuhanov+dfir_ntfs/fat16.img", "KhaledEmaraDev+xfuse/xfsv4.img",
		"nicholasbishop+ext4-view-rs/test_disk_ext2.img", "nicholasbishop+ext4-view-rs/test_disk_4k_block_journal.img",
	} {
		t.Run(filepath.Base(name), func(t *testing.T) {
			disk, err := imgfmt.Open(testenv.Unpack(t, name)[0], imgfmt.Options{})
			if err != nil {
				t.Fatal(err)
			}
			defer func() { _ = disk.Close() }()
			m := Open([]*imgfmt.Disk{disk}, Options{Options: volume.Options{Cache: fscheck.Env().Cache}})
			root, err := m.Find(m.Volumes()[len(m.Volumes())-1].Name, true)
			if err != nil {
				t.Fatal(err)
			}
			l, seen, refused := newLedger(root.mount), map[Identity]bool{}, 0
			l.uncheckedBytes = 0
			var walk func(n *Node)
			walk = func(n *Node) {
				if seen[n.Identity()] || !n.IsDir() && !n.Stat.Mode.IsRegular() {
					return
				}
				seen[n.Identity()] = true
				if err := l.admit(n); err != nil {
					t.Error(err)
				}
				if errors.Is(l.admit(n), errShared) {
					refused++
				} else if content, err := n.Content(); err == nil && n.Stat.Allocated > 8<<10 && rangemap.NextData(content, 0) < n.Stat.Size {
					t.Errorf("%s passes twice", n.Path())
				}
				entries, _ := n.Entries()
				for _, e := range entries {
					if child, err := n.Child(e).Open(); err == nil {
						walk(child)
					}
				}
			}
			if walk(root); refused == 0 {
				t.Errorf("none of %d was refused", len(seen))
			}
		})
	}
}
