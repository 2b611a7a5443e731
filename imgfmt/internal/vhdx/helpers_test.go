package vhdx

import (
	"bytes"
	"context"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noise(seed byte, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	must(t, err)
	return b
}

func build(t testing.TB, v testimg.VHDX) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "disk.vhdx")
	v.Write(t, path)
	return path
}

type image struct {
	layer.Layer
	warnings []string
}

// tryOpen also holds Identify to what Open finds.
func tryOpen(t testing.TB, f hostfs.File, salvage bool) (*image, error) {
	t.Helper()
	img := new(image)
	var err error
	img.Layer, err = Open(f, layer.Env{
		Cache:   blockcache.New(8 * mib),
		Salvage: salvage,
		Warn:    func(err error) { img.warnings = append(img.warnings, err.Error()) },
	})
	if err != nil {
		return nil, err
	}
	if id, err := Identify(f); err != nil || !reflect.DeepEqual(id, img.Info().Identity) {
		t.Fatalf("Identify gives %+v, %v, but Open %+v", id, err, img.Info().Identity)
	}
	return img, nil
}

func hostFile(t testing.TB, path string) hostfs.File {
	t.Helper()
	path, err := filepath.EvalSymlinks(path)
	must(t, err)
	f, err := hostfs.Open(path, false)
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func open(t testing.TB, path string) *image {
	t.Helper()
	img, err := tryOpen(t, hostFile(t, path), false)
	must(t, err)
	return img
}

// readChain fills p as a chain would. The top layer is the last.
func readChain(p []byte, off int64, chain ...*image) error {
	if len(chain) == 0 {
		clear(p)
		return nil
	}
	for top := len(chain) - 1; len(p) > 0; {
		run := chain[top].Map(off, int64(len(p)))
		part, err := p[:run.Length], run.Err
		switch run.Kind {
		case layer.Absent:
			err = readChain(part, off, chain[:top]...)
		case layer.Zero:
			clear(part)
		case layer.Stored:
			if _, virtual := run.File.(*replayed); virtual {
				panic("a stored run must name the real file")
			}
			err = hostfs.ReadFull(run.File, part, run.Offset)
		case layer.Synthetic:
			err = hostfs.ReadFull(run.Reader, part, run.Offset)
		}
		if err != nil {
			return err
		}
		p, off = p[run.Length:], off+run.Length
	}
	return nil
}

// wantBytes reads in one piece, and again in pieces that are aligned to nothing.
func wantBytes(t testing.TB, want []byte, off int64, chain ...*image) {
	t.Helper()
	for _, step := range []int{len(want), 3001} {
		got := bytes.Repeat([]byte{0xee}, len(want))
		for at := 0; at < len(got); at += step {
			must(t, readChain(got[at:min(at+step, len(got))], off+int64(at), chain...))
		}
		if !bytes.Equal(got, want) {
			t.Fatalf("the %d bytes at %d are wrong when read %d at a time", len(want), off, step)
		}
	}
}

func wantFaults(t testing.TB, img *image, want ...layer.Class) {
	t.Helper()
	c := layer.NewChecker(context.Background())
	img.Check(c)
	var got []layer.Class
	for _, fault := range c.Faults {
		got = append(got, fault.Class)
	}
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("the faults are %v, want %v", c.Faults, want)
	}
}

func wantError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("the error is %v, want one with %q", err, text)
	}
}
