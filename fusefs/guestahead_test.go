package fusefs

import (
	"fmt"
	"slices"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/testing/memfs"
)

func TestAWalksSmallFoldersAreReadBeforeItAsks(t *testing.T) {
	files, root := memfs.New()
	a := root.Folder("a")
	a.Folder("b").Folder("c")
	large := a.Folder("large")
	for i := range maxAheadEntries + 1 {
		large.Link(fmt.Sprint(i), "target")
	}
	root.Folder("d").Link("link", "target")
	fs := &guestFS{nodes: newGuestNodes(guesttree.Graft(files, "guest")), warn: func(err error) { t.Error(err) }}

	var ahead []string
	var walk func(id uint64)
	walk = func(id uint64) {
		folder, err := fs.nodes.get(id)
		if err != nil {
			t.Fatal(err)
		}
		if fs.nodes.list(folder).opened != nil {
			ahead = append(ahead, folder.Name())
		}
		entries, _ := folder.Entries()
		// One request brings every entry, and the next finds the end.
		for _, offset := range []int{0, 2 + len(entries)} {
			in := &fuse.ReadIn{InHeader: fuse.InHeader{NodeId: id}, Offset: uint64(offset)}
			if status := fs.ReadDirPlus(nil, in, fuse.NewDirEntryList(make([]byte, 1<<20), in.Offset)); !status.Ok() {
				t.Fatal(status)
			}
			fs.anticipate()
		}
		for _, e := range entries {
			var out fuse.EntryOut
			if fs.Lookup(nil, &fuse.InHeader{NodeId: id}, e.Name, &out); out.IsDir() {
				walk(out.NodeId)
			}
		}
	}
	walk(fuse.FUSE_ROOT_ID)
	if want := []string{"a", "b", "c", "d"}; !slices.Equal(ahead, want) {
		t.Errorf("%v were read ahead, want %v", ahead, want)
	}
	if left := len(fs.nodes.listings); left > 0 {
		t.Errorf("%d listings are still kept", left)
	}
}
