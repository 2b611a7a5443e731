package extract

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/volume"
)

const volumeBytes = 4 << 20

// crowd is 40 files "f00" to "f39", of which the first is large, and one that sorts after them.
func crowd(t *testing.T) (dir string, files map[string]string) {
	dir, files = t.TempDir(), map[string]string{"sound": strings.Repeat("sound", 100_000)}
	for i := range 40 {
		files[fmt.Sprintf("f%02d", i)] = ""
	}
	files["f00"] = strings.Repeat("large file", 100_000)
	for name, content := range files {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644))
	}
	return dir, files
}

func itemOf(t *testing.T, image string) []Item {
	disk, err := imgfmt.Open(image, imgfmt.Options{Format: imgfmt.Raw})
	must(t, err)
	t.Cleanup(func() { must(t, disk.Close()) })
	root, err := guesttree.Open([]*imgfmt.Disk{disk}, guesttree.Options{Options: volume.Options{Cache: fscheck.Env().Cache}}).Find("disk", true)
	must(t, err)
	return []Item{{Node: root}}
}

// wantBounded expects the first few that share and the sound file, and an error for each of the rest.
func wantBounded(t *testing.T, image string, files map[string]string) {
	itemsBothWays(t, itemOf(t, image), func(t *testing.T, o outcome) {
		total := 0
		for _, content := range o.files {
			total += len(content)
		}
		if total > 3*volumeBytes || o.files["f01"] != files["f00"] || o.files["sound"] != files["sound"] || len(o.files)+len(o.failures) != len(files) {
			t.Errorf("%d files came out with %d bytes, and %d failed", len(o.files), total, len(o.failures))
		}
		for _, failure := range o.failures {
			if !strings.Contains(failure, "shares its blocks") {
				t.Error(failure)
			}
		}
	})
}

func editImage(t *testing.T, image string, edit func(stored []byte)) {
	stored, err := os.ReadFile(image)
	must(t, err)
	edit(stored)
	must(t, os.WriteFile(image, stored, 0o600))
}

func TestFATFilesThatShareAChain(t *testing.T) {
	dir, files := crowd(t)
	image := fscheck.Format(t, volumeBytes, "mkfs.fat", "-s", "1")
	testenv.Tools(t, "mcopy")
	testenv.Run(t, "sh", "-c", `mcopy -i "$0" "$1"/* ::`, image, dir)
	editImage(t, image, func(stored []byte) {
		const clusterAt, entryBytes = 26, 32
		entry := func(i int) []byte { return stored[bytes.Index(stored, fmt.Appendf(nil, "F%02d        ", i)):] }
		for i := 1; i < 40; i++ {
			copy(entry(i)[clusterAt:entryBytes], entry(0)[clusterAt:])
		}
	})
	wantBounded(t, image, files)
}

func TestFATFoldersThatShareAChain(t *testing.T) {
	const clusterAt, folders = 26, 200
	image := fscheck.Format(t, volumeBytes, "mkfs.fat", "-s", "128")
	args := []string{"-i", image}
	for i := range 2 {
		args = append(args, fmt.Sprintf("::D%03d", i))
	}
	testenv.Run(t, "mmd", args...)
	editImage(t, image, func(stored []byte) {
		root := stored[bytes.Index(stored, []byte("D000       ")):]
		for i := 2; i < folders; i++ {
			copy(root[32*i:], root[:32])
			copy(root[32*i:], fmt.Sprintf("D%03d", i))
		}
		// The one sound folder comes last.
		copy(root[32:], "SOUND")
		if binary.LittleEndian.Uint16(root[clusterAt:]) == binary.LittleEndian.Uint16(root[32+clusterAt:]) {
			t.Fatal("the sound folder has no cluster of its own")
		}
	})
	itemsBothWays(t, itemOf(t, image), func(t *testing.T, o outcome) {
		all := strings.Join(o.failures, "\n")
		if n := strings.Count(all, "shares its blocks"); n != len(o.failures) || n < folders-3*volumeBytes/(64<<10) || strings.Contains(all, "SOUND") {
			t.Errorf("failures: %s", all)
		}
	})
}

func TestExtFilesThatShareBlocks(t *testing.T) {
	for _, features := range []string{"-t ext2", "-t ext4 -O ^metadata_csum"} {
		t.Run(features, func(t *testing.T) {
			dir, files := crowd(t)
			image := fscheck.Format(t, volumeBytes, "mke2fs", append(strings.Fields(features), "-qF", "-d", dir)...)
			var script strings.Builder
			for i := 1; i < 40; i++ {
				fmt.Fprintf(&script, "copy_inode f00 f%02d\n", i)
			}
			debugfs := exec.Command("debugfs", "-w", "-f", "-", image)
			debugfs.Stdin = strings.NewReader(script.String())
			testenv.RunCmd(t, debugfs)
			wantBounded(t, image, files)

			// Android's images share blocks by design.
			testenv.Run(t, "debugfs", "-w", "-R", "feature shared_blocks", image)
			itemsBothWays(t, itemOf(t, image), func(t *testing.T, o outcome) {
				if len(o.files) != len(files) {
					t.Errorf("failures: %q", o.failures)
				}
			})
		})
	}
}
