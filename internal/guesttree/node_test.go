package guesttree

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/memfs"
)

func TestLimitsOfAPath(t *testing.T) {
	files, root := memfs.New()
	for folder, i := root, 0; i <= maxDepth; i++ {
		folder = folder.Folder("d")
	}
	root.File("link0", rangemap.Bytes(nil))
	for i := range maxLinks + 1 {
		root.Link(fmt.Sprint("link", i+1), fmt.Sprint("/link", i))
	}
	root.Link("long", strings.Repeat("d/../", maxLinkedNames/4)+"link0")
	root.Link("longer", strings.Repeat("d/../", maxLinkedNames/4)+"long")
	root.File("a/b", rangemap.Bytes(nil))
	root.Add("self", root)
	top, err := Graft(files, "guest").Open()
	if err != nil {
		t.Fatal(err)
	}
	for path, problem := range map[string]string{
		strings.Repeat("d/", maxDepth): "", strings.Repeat("d/", maxDepth+1): "folders deep",
		fmt.Sprint("link", maxLinks): "", fmt.Sprint("link", maxLinks+1): "too many",
		"long": "", "longer": "too many",
		"a\ufffdb": "", "self": "contains itself", "link1/": "not a folder", "../../link0": "",
	} {
		if _, err := top.Resolve(path, true); (err == nil) != (problem == "") || !strings.Contains(fmt.Sprint(err), problem) {
			t.Errorf("%.20s gives %.80v, want %q", path, err, problem)
		}
	}
}

func TestLimitOfAnAttribute(t *testing.T) {
	for size, want := range map[int]error{64 << 10: nil, 64<<10 + 1: ErrLargeAttribute} {
		if _, err := AttributeValue(filesystem.Attribute{Value: rangemap.Bytes(make([]byte, size))}); !errors.Is(err, want) {
			t.Errorf("%d bytes give %v", size, err)
		}
	}
}
