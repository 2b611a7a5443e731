package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Corpus returns the path of a file in the corpus of public images, which lies
// beside the samples.
func Corpus(t testing.TB, name string) string {
	t.Helper()
	root := filepath.Join(sampleRoot(t), "..", "corpus")
	if _, err := os.Stat(root); err != nil {
		t.Skip("the corpus of public images is absent; it belongs beside the samples")
	}
	return filepath.Join(root, name)
}

// Unpack unpacks files of the corpus into one temporary folder, and returns their paths.
func Unpack(t testing.TB, names ...string) (paths []string) {
	t.Helper()
	dir := t.TempDir()
	for _, name := range names {
		path := filepath.Join(dir, filepath.Base(name))
		unxz(t, Corpus(t, name+".xz"), path)
		paths = append(paths, path)
	}
	return paths
}

// unxz unpacks source to a new file, which xz leaves sparse.
func unxz(t testing.TB, source, target string) {
	t.Helper()
	Tools(t, "xz")
	out, err := os.Create(target)
	must(t, err)
	defer func() { must(t, out.Close()) }()
	cmd := exec.Command("xz", "-dc", source)
	cmd.Stdout = out
	if err := cmd.Run(); err != nil {
		t.Fatalf("unpacking %s: %v", source, err)
	}
}

// CorpusTable returns the rows of one of the corpus's tables, without the heading.
func CorpusTable(t testing.TB, name string) (rows [][]string) {
	t.Helper()
	table, err := os.ReadFile(Corpus(t, name))
	must(t, err)
	for _, line := range strings.Split(strings.TrimRight(string(table), "\n"), "\n")[1:] {
		rows = append(rows, strings.Split(line, "\t"))
	}
	return rows
}
