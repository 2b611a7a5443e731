package extract

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/memfs"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// archiveOf returns the path of an archive of a whole file system, and counts the warnings.
func archiveOf(t *testing.T, files *memfs.FS) (path string, warnings int) {
	out, err := os.Create(filepath.Join(t.TempDir(), "out.tar"))
	must(t, err)
	observer := Observer{Warn: func(error) { warnings++ }, Progress: func(int64) {}}
	must(t, Tar(t.Context(), []Item{{Node: rootOf(t, files)}}, out, observer))
	must(t, out.Close())
	return out.Name(), warnings
}

func TestOtherTarsRestoreACLsAndNamesThatAreNotUTF8(t *testing.T) {
	files, root := memfs.New()
	name := strings.Repeat("\xe9", 120)
	acl := rangemap.Bytes(filesystem.EncodeACL([]filesystem.ACLEntry{
		{Tag: 0x01, Permissions: 7}, {Tag: 0x02, Permissions: 4, ID: 4321}, {Tag: 0x04, Permissions: 1},
		{Tag: 0x08, Permissions: 5, ID: 4322}, {Tag: 0x10, Permissions: 5}, {Tag: 0x20, Permissions: 5},
	}))
	root.Folder(name).Extended = []filesystem.Attribute{{Name: filesystem.AccessACL, Value: acl}, {Name: filesystem.DefaultACL, Value: acl}}
	archive, _ := archiveOf(t, files)
	const entries = "user::rwx user:4321:r-- group::--x group:4322:r-x mask::r-x other::r-x"
	for _, tar := range []string{"tar", "bsdtar"} {
		dest := t.TempDir()
		testenv.Run(t, tar, "--acls", "-xpf", archive, "-C", dest)
		for _, kind := range []string{"--access", "--default"} {
			if got := strings.Fields(string(testenv.Run(t, "getfacl", "-cnp", kind, filepath.Join(dest, name)))); strings.Join(got, " ") != entries {
				t.Errorf("after %s, getfacl %s gives %q", tar, kind, got)
			}
		}
	}
}

func TestAttributesCannotSpoilAnArchive(t *testing.T) {
	files, root := memfs.New()
	file := root.File("streams", text("x"))
	file.Extended = []filesystem.Attribute{{Name: "user.a\x00b", Value: text("y")}, {Name: filesystem.AccessACL, Value: text("short")}}
	for i := range 20 {
		file.Extended = append(file.Extended, filesystem.Attribute{Name: fmt.Sprint("user.", i), Value: rangemap.Bytes(make([]byte, 64<<10))})
	}
	archive, warnings := archiveOf(t, files)
	if got := membersOf(t, archive); got["streams"] != "x" || warnings != 2 {
		t.Errorf("got %q after %d warnings", got, warnings)
	}
}
