package integration

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// corpusFamily matches what the names of an image's files have in common.
var corpusFamily = regexp.MustCompile(`^(backing-chain|data-file|image\.raw|mimage|.*)`)

// unpackFamily unpacks an image of the corpus with the other files that it needs.
func unpackFamily(t *testing.T, name string) string {
	dir, base := path.Split(name)
	packed, err := filepath.Glob(testenv.Corpus(t, dir+corpusFamily.FindString(base)+"*.xz"))
	noError(t, err)
	var names []string
	for _, file := range packed {
		names = append(names, dir+strings.TrimSuffix(filepath.Base(file), ".xz"))
	}
	if len(names) == 0 {
		t.Fatalf("the corpus lacks %s", name)
	}
	return filepath.Join(filepath.Dir(testenv.Unpack(t, names...)[0]), base)
}

func TestCorpusDisksMatchThroughAMount(t *testing.T) {
	if testing.Short() {
		t.Skip("it hashes several GiB")
	}
	for _, row := range testenv.CorpusTable(t, "disks.tsv") {
		name, snapshot, size, sum := row[0], row[1], row[2], row[3]
		t.Run(strings.TrimSpace(path.Base(name)+" "+snapshot), func(t *testing.T) {
			m := mount(t, unpackFamily(t, name))
			raw := m.raw
			if snapshot != "" {
				raw = filepath.Join(strings.TrimSuffix(m.raw, ".raw"), "snapshots", snapshot+".raw")
			}
			info, err := os.Stat(raw)
			noError(t, err)
			if got := sha256Of(t, raw); got != sum || fmt.Sprint(info.Size()) != size {
				t.Errorf("%d bytes with SHA-256 %s, want %s with %s", info.Size(), got, size, sum)
			}
			m.unmount(t)
		})
	}
}
