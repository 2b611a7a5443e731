package rangemap

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"testing"
)

func TestPatchedSlicesEqualAModel(t *testing.T) {
	const block, blocks = 16, 40
	rng := rand.New(rand.NewPCG(1, 2))
	base := make([]byte, block*blocks)
	for i := range base {
		base[i] = byte(1 + rng.IntN(255))
	}
	model, patches := bytes.Clone(base), map[int64]Run{}
	for range blocks / 2 {
		to, from := rng.Int64N(blocks), rng.Int64N(blocks*block-block)
		if patches[to] = At(Bytes(base), from, block); from%2 == 0 {
			patches[to] = Hole(block)
			clear(model[to*block:][:block])
		} else {
			copy(model[to*block:][:block], base[from:])
		}
	}
	view, model := Slice(Patch(Bytes(base), block, patches), 5, int64(len(model)-9)), model[5:len(model)-4]
	for range 500 {
		off, got := rng.Int64N(view.Size()), bytes.Repeat([]byte{0xee}, 1+rng.IntN(100))
		want := model[off:min(off+int64(len(got)), view.Size())]
		if n, err := view.ReadAt(got, off); !bytes.Equal(got[:n], want) || errors.Is(err, io.EOF) != (n < len(got)) {
			t.Fatalf("at %d: got %x, %v, want %x", off, got[:n], err, want)
		}
		data, hole := off+int64(len(model[off:])-len(bytes.TrimLeft(model[off:], "\x00"))), view.Size()
		if i := bytes.IndexByte(model[off:], 0); i >= 0 {
			hole = off + int64(i)
		}
		if gotData, gotHole := NextData(view, off), NextHole(view, off); gotData != data || gotHole != hole {
			t.Fatalf("from %d: data at %d and a hole at %d, want %d and %d", off, gotData, gotHole, data, hole)
		}
	}
}

func TestABadMapIsAnErrorAndNeverTheEnd(t *testing.T) {
	short := []byte("abc")
	for name, run := range map[string]Run{
		"empty": {}, "before a source": At(Bytes(short), -1, 8), "past a source": At(Bytes(short), 3, 8), "past a reader": At(bytes.NewReader(short), 0, 8),
	} {
		view := NewView(MapFunc(func(int64, int64) (Run, error) { return run, nil }), 8)
		if _, err := view.ReadAt(make([]byte, 8), 0); err == nil || errors.Is(err, io.EOF) {
			t.Errorf("%s: reading gives %v", name, err)
		}
		if err := view.Borrow(0, 8, func(int, int64, int64) error { return nil }); err == nil || NextData(view, 0) != 0 {
			t.Errorf("%s: it passes for a hole", name)
		}
	}
}
