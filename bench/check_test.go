package main

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func tempFile(t *testing.T, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "disk.raw")
	if err := os.WriteFile(path, data, 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestCheckRead(t *testing.T) {
	data := make([]byte, 4*mib)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	source, twice := tempFile(t, data), tempFile(t, bytes.Repeat(data, 2))
	if err := checkRead(twice, source, 8*mib, true); err != nil {
		t.Error(err)
	}
	if err := checkRead(twice, source, 4*mib, false); !errors.Is(err, errWrongBytes) {
		t.Errorf("a disk that is too long: %v", err)
	}
	if err := checkRead(source, source, 8*mib, false); err == nil {
		t.Error("a disk that is too short passed")
	}
	data[mib+5] ^= 1
	if err := checkRead(tempFile(t, data), source, 4*mib, true); !errors.Is(err, errWrongBytes) {
		t.Errorf("one wrong bit: %v", err)
	}
}

func TestCheckBlocksThatFioWrote(t *testing.T) {
	testenv.Tools(t, "fio")
	b := &bench{options: options{sizeBytes: 16 * mib}}
	for _, w := range []workload{seqWrite, randWrite} {
		m := &mount{path: tempFile(t, make([]byte, b.sizeBytes)), job: job{mode: warm, limit: time.Minute}}
		_, blocks, err := b.measureFio(t.Context(), m, w)
		if err != nil || blocks*w.blockBytes != w.writeBytes(b.sizeBytes) {
			t.Fatalf("%s: %d blocks, %v", w.pattern, blocks, err)
		}
		if err := checkBlocks(m.path, w.blockBytes, blocks); err != nil {
			t.Fatalf("%s: %v", w.pattern, err)
		}
		good, err := os.ReadFile(m.path)
		if err != nil {
			t.Fatal(err)
		}
		n := int(w.blockBytes)
		at := bytes.Index(good, []byte(filler)) / n * n
		for name, damage := range map[string]func(disk []byte){
			"lost":    func(disk []byte) { clear(disk[at : at+n]) },
			"flipped": func(disk []byte) { disk[at+n-1] ^= 1 },
			"moved":   func(disk []byte) { copy(disk[len(disk)-n:], disk[at:at+n]); clear(disk[at : at+n]) },
			"stray":   func(disk []byte) { disk[len(disk)-1] ^= 1 },
		} {
			disk := bytes.Clone(good)
			damage(disk)
			if err := checkBlocks(tempFile(t, disk), w.blockBytes, blocks); !errors.Is(err, errWrongBytes) {
				t.Errorf("%s, %s: %v", w.pattern, name, err)
			}
		}
	}
}
