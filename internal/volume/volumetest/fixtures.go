package volumetest

import (
	"archive/tar"
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/klauspost/compress/zstd"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
)

// maxWalkedRuns bounds [Walk], since damaged metadata may rightly describe a vast volume.
const maxWalkedRuns = 64

// Fixture is disks that another program wrote, with the text of what it read from them.
type Fixture struct {
	Disks  [][]byte
	SHA256 string
}

// Fixtures reads a tar.zst with a folder for each fixture. A folder holds its
// disks in order, and a file "sha256". If names are given, only those are read.
func Fixtures(t testing.TB, archive string, names ...string) map[string]Fixture {
	t.Helper()
	packed, err := os.ReadFile(archive)
	if err != nil {
		t.Fatal(err)
	}
	unpacked, err := zstd.NewReader(bytes.NewReader(packed), zstd.WithDecoderConcurrency(1))
	if err != nil {
		t.Fatal(err)
	}
	defer unpacked.Close()
	fixtures := map[string]Fixture{}
	for files := tar.NewReader(unpacked); ; {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			return fixtures
		} else if err != nil {
			t.Fatal(err)
		}
		name := path.Dir(header.Name)
		if header.Typeflag == tar.TypeDir || names != nil && !slices.Contains(names, name) {
			continue
		}
		content := make([]byte, header.Size)
		if _, err := io.ReadFull(files, content); err != nil {
			t.Fatal(err)
		}
		f := fixtures[name]
		if path.Base(header.Name) == "sha256" {
			f.SHA256 = strings.TrimSpace(string(content))
		} else {
			f.Disks = append(f.Disks, content)
		}
		fixtures[name] = f
	}
}

// SHA256 hashes a volume, in reads that are aligned to nothing.
func SHA256(t testing.TB, v rangemap.Source) string {
	t.Helper()
	hash := sha256.New()
	if _, err := io.CopyBuffer(hash, io.NewSectionReader(v, 0, v.Size()), make([]byte, 100_003)); err != nil {
		t.Fatalf("reading %v: %v", v, err)
	}
	return fmt.Sprintf("%x", hash.Sum(nil))
}

// WantWarnings expects exactly as many warnings as there are parts, and each part in one of them.
func WantWarnings(t testing.TB, warnings []string, parts ...string) {
	t.Helper()
	ok := len(warnings) == len(parts)
	for _, part := range parts {
		ok = ok && strings.Contains(strings.Join(warnings, "\n"), part)
	}
	if !ok {
		t.Errorf("warnings %q, want %q", warnings, parts)
	}
}

// Walk reads a little of each volume found in damaged disks, which must lead to
// nothing worse than errors. It reports whether there was any warning or error.
func Walk(t testing.TB, result *volume.Result) (noticed bool) {
	t.Helper()
	for _, v := range result.Volumes {
		if strings.ContainsFunc(v.Name, func(r rune) bool { return r == '/' || unicode.IsControl(r) }) {
			t.Fatalf("the name %q is not safe", v.Name)
		}
		var p [3]byte
		_, _ = v.ReadAt(p[:], v.Size()-1)
		for off, runs := int64(0), 0; off < v.Size() && runs < maxWalkedRuns; runs++ {
			run, err := v.Map(off, v.Size()-off)
			if err == nil {
				err = rangemap.ReadFull(v, p[:min(run.Length, 3)], off)
			}
			if err != nil {
				noticed = true
				break
			}
			off += run.Length
		}
	}
	return noticed || len(result.Warnings) > 0
}
