package testimg

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// QCOW2 has qemu-img write content as a qcow2 image, with any further flags of
// its convert command, and returns that for a test to alter.
func QCOW2(t testing.TB, content []byte, flags ...string) *File {
	t.Helper()
	dir := t.TempDir()
	raw, image := (&File{Bytes: content}).Write(t, filepath.Join(dir, "raw")), filepath.Join(dir, "image")
	testenv.Run(t, "qemu-img", append(append([]string{"convert", "-f", "raw", "-O", "qcow2"}, flags...), raw, image)...)
	return ReadQCOW2(t, image)
}

// ReadQCOW2 loads a sound image. The Directory is its L1 table, the Tables are
// its L2 tables, and the Grains its clusters, if they are not compressed.
func ReadQCOW2(t testing.TB, path string) *File {
	t.Helper()
	const offsetMask, compressed, extendedL2 = 0x00fffffffffffe00, 1 << 62, 1 << 4
	raw, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	be := binary.BigEndian
	cluster, entryBytes := int64(1)<<be.Uint32(raw[20:]), int64(8)
	if be.Uint32(raw[4:]) == 3 && be.Uint64(raw[72:])&extendedL2 != 0 {
		entryBytes = 16
	}
	f := &File{Bytes: raw, Header: Span{0, cluster}, Directory: Span{int64(be.Uint64(raw[40:])), 8 * int64(be.Uint32(raw[36:]))}}
	clusterOf := func(entry []byte) Span {
		if e := be.Uint64(entry); e&compressed == 0 && e&offsetMask != 0 {
			return Span{int64(e & offsetMask), cluster}
		}
		return Span{}
	}
	for l1 := f.At(f.Directory); len(l1) > 0; l1 = l1[8:] {
		table := clusterOf(l1)
		f.Tables = append(f.Tables, table)
		for l2 := window(f.At(table), 0, int(cluster)); len(l2) > 0; l2 = l2[entryBytes:] {
			f.Grains = append(f.Grains, clusterOf(l2))
		}
	}
	return f
}
