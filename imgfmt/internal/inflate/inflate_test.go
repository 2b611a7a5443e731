package inflate

import (
	"bytes"
	"compress/zlib"
	"errors"
	"hash/adler32"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
)

// eachPath runs f with the portable code and, where the CPU allows, with the assembly.
func eachPath(f func()) {
	defer func(was bool) { useAssembly = was }(useAssembly)
	if useAssembly {
		f()
	}
	useAssembly = false
	f()
}

// reference inflates src with compress/zlib, and fails if that gives more than limit bytes.
func reference(src []byte, limit int) ([]byte, error) {
	r, err := zlib.NewReader(bytes.NewReader(src))
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if len(data) > limit {
		return data, errTooLong
	}
	return data, err
}

// A checker holds Zlib to the verdict of compress/zlib, with both buffers against guard pages.
type checker struct{ dst, src []byte }

const checkerBytes = 256 << 10

func newChecker(tb testing.TB) checker {
	return checker{guarded(tb, checkerBytes), guarded(tb, checkerBytes)}
}

// check inflates stream into dstBytes, and returns the error of compress/zlib.
func (c checker) check(t *testing.T, stream []byte, dstBytes int) error {
	t.Helper()
	want, wantErr := reference(stream, dstBytes)
	try := func(dst, src []byte) {
		copy(src, stream)
		for i, v := range want[:min(len(want), len(dst))] {
			dst[i] = ^v
		}
		n, err := Zlib(dst, src)
		switch {
		case (err == nil) != (wantErr == nil), err != nil && n != 0:
			t.Fatalf("assembly %t, dst of %d: got %d, %v; want %v\n%.200x", useAssembly, dstBytes, n, err, wantErr, stream)
		case err == nil && !bytes.Equal(dst[:n], want):
			t.Fatalf("assembly %t, dst of %d: wrong output\n%.200x", useAssembly, dstBytes, stream)
		case !bytes.Equal(src, stream):
			t.Fatalf("assembly %t: src was changed", useAssembly)
		}
	}
	eachPath(func() {
		try(c.dst[:dstBytes], c.src[:len(stream)])
		try(c.dst[checkerBytes-dstBytes:], c.src[checkerBytes-len(stream):])
	})
	return wantErr
}

// checkValid tries a valid stream of size bytes with room to spare, an exact fit and too little.
func (c checker) checkValid(t *testing.T, rng *rand.Rand, stream []byte, size int) {
	t.Helper()
	trailed := slices.Concat(stream, noise(rng, rng.IntN(40)))
	if err := errors.Join(c.check(t, stream, size+rng.IntN(400)), c.check(t, stream, size), c.check(t, trailed, size)); err != nil {
		t.Fatalf("the test made an invalid stream: %v", err)
	}
	if size > 0 {
		_ = c.check(t, trailed, size-1)
		_ = c.check(t, stream, rng.IntN(size))
	}
}

func noise(rng *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(rng.Uint32())
	}
	return b
}

func TestRealFiles(t *testing.T) {
	c, rng := newChecker(t), rand.New(rand.NewPCG(1, 0))
	for _, corpus := range corpora(t, 3) {
		for level := zlib.HuffmanOnly; level <= zlib.BestCompression; level++ {
			for _, g := range corpus.grains {
				c.checkValid(t, rng, deflate(t, level, g), len(g))
			}
			g := corpus.grains[0]
			cut := rng.IntN(len(g))
			c.checkValid(t, rng, deflate(t, level, g[:cut], nil, g[cut:], noise(rng, 999), g), 2*len(g)+999)
		}
	}
}

func TestGeneratedStreams(t *testing.T) {
	c, rng := newChecker(t), rand.New(rand.NewPCG(2, 0))
	for range 600 {
		stream, size := generate(rng, 1<<rng.IntN(12))
		c.checkValid(t, rng, stream, size)
	}
}

func TestEveryShortMatch(t *testing.T) {
	c, rng := newChecker(t), rand.New(rand.NewPCG(3, 0))
	for dist := 1; dist <= 70; dist++ {
		for _, length := range []int{3, 8, 9, 16, 17, 31, 32, 33, 64, 65, 257, 258} {
			// With one literal too few, the match starts just outside dst.
			for _, lead := range []int{dist, dist - 1} {
				w := newStream()
				w.fixedHeader(true)
				w.literals(noise(rng, lead))
				w.match(length, dist)
				w.literals(noise(rng, rng.IntN(2)*300))
				w.litLen.put(w, endOfBlock)
				stream := append(w.finish(), make([]byte, 16)...)
				for _, spare := range []int{0, 30, 31, 32} {
					if err := c.check(t, stream, len(w.data)+spare); (err == nil) != (lead == dist) {
						t.Fatalf("distance %d after %d bytes: %v", dist, lead, err)
					}
				}
			}
		}
	}
}

func TestDamage(t *testing.T) {
	c, rng := newChecker(t), rand.New(rand.NewPCG(4, 0))
	for range 30 {
		stream, size := generate(rng, 40)
		for n := range stream {
			_ = c.check(t, stream[:n], size+300)
			if _, err := Zlib(c.dst, stream[:n]); !errors.Is(err, errTruncated) {
				t.Fatalf("%d of %d bytes: %v", n, len(stream), err)
			}
			damaged := slices.Clone(stream)
			damaged[n] ^= 1 << rng.IntN(8)
			_ = c.check(t, resealed(damaged), size+300)
		}
	}
}

// resealed gives a damaged stream the checksum of what it now inflates to, if it still inflates.
// Otherwise nearly all damage would be rejected by the checksum, right or wrong.
func resealed(stream []byte) []byte {
	in := bytes.NewReader(stream)
	r, err := zlib.NewReader(in)
	if err != nil {
		return stream
	}
	sum := adler32.New()
	if _, err := io.CopyN(sum, r, checkerBytes); !errors.Is(err, zlib.ErrChecksum) {
		return stream
	}
	end := len(stream) - in.Len()
	return slices.Concat(stream[:end-4], sum.Sum(nil), stream[end:])
}

func TestEveryHeader(t *testing.T) {
	body := deflate(t, zlib.BestSpeed, []byte("grain"))[2:]
	dst := make([]byte, 5)
	for h := range 1 << 16 {
		for _, dictID := range []string{"", "\x00\x00\x00\x01", "\x00\x00\x00\x02"} {
			stream := slices.Concat([]byte{byte(h >> 8), byte(h)}, []byte(dictID), body)
			_, want := reference(stream, len(dst))
			if _, err := Zlib(dst, stream); (err == nil) != (want == nil) {
				t.Fatalf("%x: got %v, want %v", stream, err, want)
			}
		}
	}
}

func TestOddBlocks(t *testing.T) {
	c := newChecker(t)
	for _, odd := range oddBlocks() {
		t.Run(odd.name, func(t *testing.T) {
			// The padding lets the bulk loop meet the oddity too.
			for _, stream := range [][]byte{odd.stream, slices.Concat(odd.stream, make([]byte, 32))} {
				if err := c.check(t, stream, 1000); (err == nil) != (odd.want == nil) {
					t.Fatalf("compress/zlib says %v", err)
				}
				if _, err := Zlib(c.dst, stream); !errors.Is(err, odd.want) {
					t.Fatalf("got %v, want %v", err, odd.want)
				}
			}
		})
	}
}

func TestChecksum(t *testing.T) {
	buf := guarded(t, checkerBytes)
	// All ones is the input that comes closest to overflowing the sums.
	for _, fill := range [][]byte{bytes.Repeat([]byte{0xff}, len(buf)), noise(rand.New(rand.NewPCG(5, 0)), len(buf))} {
		copy(buf, fill)
		for n := 0; n <= len(buf); n += 1 + n/300 {
			for _, b := range [][]byte{buf[:n], buf[len(buf)-n:]} {
				want := adler32.Checksum(b)
				eachPath(func() {
					if got := Adler32(b); got != want {
						t.Fatalf("assembly %t, %d bytes: got %08x, want %08x", useAssembly, n, got, want)
					}
				})
			}
		}
	}
}

func TestNeighboursShareABuffer(t *testing.T) {
	want := slices.Concat(corpora(t, 2)[0].grains...)
	got := make([]byte, len(want))
	var wg sync.WaitGroup
	const part = 4096
	for start := 0; start < len(want); start += part {
		stream := deflate(t, zlib.DefaultCompression, want[start:start+part])
		wg.Go(func() {
			for range 20 {
				if _, err := Zlib(got[start:start+part], stream); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	if !bytes.Equal(got, want) {
		t.Error("wrong output")
	}
}

func TestNoAllocation(t *testing.T) {
	stream, size := generate(rand.New(rand.NewPCG(6, 0)), 1000)
	dst := make([]byte, size)
	// The average is rounded down, which forgives the decoders that the pool drops now and then.
	allocs := testing.AllocsPerRun(200, func() {
		if _, err := Zlib(dst, stream); err != nil {
			t.Fatal(err)
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations a call", allocs)
	}
}

func FuzzZlib(f *testing.F) {
	rng := rand.New(rand.NewPCG(7, 0))
	for _, odd := range oddBlocks() {
		f.Add(odd.stream, uint16(1000))
	}
	for i := range 24 {
		stream, size := generate(rng, 4<<(i%6))
		f.Add(stream, uint16(size+i%2*300))
	}
	text := bytes.Repeat([]byte("grain directory, grain table, grain\x00\x00\x00\x00\x00"), 9)
	for level := zlib.HuffmanOnly; level <= zlib.BestCompression; level += 2 {
		f.Add(deflate(f, level, text, text), uint16(2*len(text)))
	}
	c := newChecker(f)
	f.Fuzz(func(t *testing.T, stream []byte, dstBytes uint16) {
		stream = stream[:min(len(stream), checkerBytes)]
		if errors.Is(c.check(t, stream, int(dstBytes)), zlib.ErrChecksum) {
			_ = c.check(t, resealed(stream), int(dstBytes))
		}
	})
}
