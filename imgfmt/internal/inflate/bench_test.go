package inflate

import (
	"bytes"
	"compress/zlib"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	kzlib "github.com/klauspost/compress/zlib"
)

const grainBytes = 64 << 10

type corpus struct {
	name   string
	grains [][]byte
}

// corpora returns up to limit grains each of source text and machine code from the Go installation,
// laid out in 4 KiB blocks as a file system would, and of nearly empty space.
func corpora(tb testing.TB, limit int) []corpus {
	tb.Helper()
	out, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		tb.Fatal(err)
	}
	load := func(pattern string) (grains [][]byte) {
		names, _ := filepath.Glob(filepath.Join(strings.TrimSpace(string(out)), pattern))
		var disk []byte
		for _, name := range names {
			data, err := os.ReadFile(name)
			if err != nil {
				tb.Fatal(err)
			}
			disk = append(append(disk, data...), make([]byte, -len(data)&4095)...)
		}
		total := len(disk) / grainBytes
		if total == 0 {
			tb.Fatalf("GOROOT holds too little of %s", pattern)
		}
		n := min(total, limit)
		for i := range n {
			grains = append(grains, disk[i*total/n*grainBytes:][:grainBytes])
		}
		return grains
	}
	text := load("src/[n-r]*/*.go")
	var sparse [][]byte
	for _, g := range text {
		sparse = append(sparse, slices.Concat(g[:512], make([]byte, grainBytes-512)))
	}
	return []corpus{{"text", text}, {"binary", load("bin/go")}, {"sparse", sparse}}
}

func deflate(tb testing.TB, level int, parts ...[]byte) []byte {
	tb.Helper()
	var buf bytes.Buffer
	w, err := zlib.NewWriterLevel(&buf, level)
	for i, part := range parts {
		if err == nil && i > 0 {
			err = w.Flush()
		}
		if err == nil {
			_, err = w.Write(part)
		}
	}
	if err == nil {
		err = w.Close()
	}
	if err != nil {
		tb.Fatal(err)
	}
	return buf.Bytes()
}

// streaming gives a streaming inflater the shape of Zlib, reusing its state between calls.
func streaming(open func(io.Reader) (io.ReadCloser, error)) func(dst, src []byte) (int, error) {
	var in bytes.Reader
	var r io.ReadCloser
	return func(dst, src []byte) (n int, err error) {
		in.Reset(src)
		if r == nil {
			r, err = open(&in)
		} else {
			err = r.(zlib.Resetter).Reset(&in, nil)
		}
		if err != nil {
			return 0, err
		}
		return io.ReadFull(r, dst)
	}
}

// BenchmarkGrains cycles through many grains, as a branch predictor would learn one by heart.
func BenchmarkGrains(b *testing.B) {
	for _, c := range corpora(b, 128) {
		var streams [][]byte
		for _, g := range c.grains {
			streams = append(streams, deflate(b, zlib.DefaultCompression, g))
		}
		run := func(name string, inflate func(dst, src []byte) (int, error)) {
			b.Run(c.name+"/"+name, func(b *testing.B) {
				dst := make([]byte, grainBytes)
				for i := 0; b.Loop(); i++ {
					if n, err := inflate(dst, streams[i%len(streams)]); n != grainBytes || err != nil {
						b.Fatal(n, err)
					}
				}
				b.ReportMetric(float64(b.N)*grainBytes/(1<<20)/b.Elapsed().Seconds(), "MiB/s")
			})
		}
		run("inflate", Zlib)
		run("klauspost", streaming(kzlib.NewReader))
		run("stdlib", streaming(zlib.NewReader))
	}
}
