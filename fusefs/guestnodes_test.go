package fusefs

import (
	"fmt"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/testing/memfs"
)

func TestManyFoldersAreReadAtOnceWithoutBeingListedAgain(t *testing.T) {
	const readers = 64
	files, root := memfs.New()
	for i := range readers {
		root.Folder(fmt.Sprint(i)).Folder("entry")
	}
	nodes := newGuestNodes(guesttree.Graft(files, "guest"))
	top, err := nodes.get(fuse.FUSE_ROOT_ID)
	if err != nil {
		t.Fatal(err)
	}
	first := make(map[*guestNode]*listing)
	for i := range readers {
		n, err := top.Lookup(fmt.Sprint(i))
		if err != nil {
			t.Fatal(err)
		}
		folder := &guestNode{Node: n, id: top.id + 1 + uint64(i)}
		first[folder] = nodes.list(folder)
	}
	for folder, l := range first {
		if nodes.list(folder) != l {
			t.Fatalf("%s was listed again", folder.Path())
		}
	}
}
