package testenv

import (
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"
)

// Checkout returns the root of the source tree.
func Checkout() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..", "..")
}

// sampleRoot returns the folder of public sample images. They are not part of
// the project, so their absence is a skip even in CI.
func sampleRoot(t testing.TB) string {
	t.Helper()
	root := os.Getenv("DISKFUSE_SAMPLES")
	if root == "" {
		root = filepath.Join(Checkout(), "..", "shared", "samples")
	}
	if _, err := os.Stat(root); err != nil {
		t.Skip("the public sample images are absent; set DISKFUSE_SAMPLES to their folder")
	}
	return root
}

// Sample unpacks the folder that holds a public sample, such as
// "dissect/fixed.vhd", and returns the sample's temporary path.
func Sample(t testing.TB, name string) string {
	t.Helper()
	packed, err := filepath.Glob(filepath.Join(sampleRoot(t), filepath.Dir(name), "*.xz"))
	if err != nil || len(packed) == 0 {
		t.Fatalf("no samples beside %s: %v", name, err)
	}
	dir := t.TempDir()
	for _, source := range packed {
		unxz(t, source, filepath.Join(dir, strings.TrimSuffix(filepath.Base(source), ".xz")))
	}
	return filepath.Join(dir, filepath.Base(name))
}

// Expected is what independent readers found in one public sample.
type Expected struct {
	Name   string
	Size   int64
	SHA256 string // "zeros" for a disk that holds nothing else
}

// ExpectedSamples returns the rows of the samples' expected.tsv.
func ExpectedSamples(t testing.TB) []Expected {
	t.Helper()
	table, err := os.ReadFile(filepath.Join(sampleRoot(t), "expected.tsv"))
	if err != nil {
		t.Fatal(err)
	}
	var rows []Expected
	for _, line := range strings.Split(strings.TrimSpace(string(table)), "\n")[1:] {
		fields := strings.Split(line, "\t")
		size, err := strconv.ParseInt(fields[1], 10, 64)
		if err != nil {
			t.Fatal(err)
		}
		rows = append(rows, Expected{Name: fields[0], Size: size, SHA256: fields[2]})
	}
	return rows
}
