package crashsim

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

// sectors returns a sector full of each letter.
func sectors(letters string) (content []byte) {
	for _, letter := range []byte(letters) {
		content = append(content, bytes.Repeat([]byte{letter}, sectorBytes)...)
	}
	return content
}

// outcomes returns what the cuts can leave, with a letter for each sector.
func outcomes(cuts ...Cut) []string {
	rng, seen := rand.New(rand.NewPCG(1, 1)), make(map[string]bool)
	for _, cut := range cuts {
		for range 500 {
			var letters []byte
			for sector := range slices.Chunk(cut.Crash(rng, 0.5)["f"], sectorBytes) {
				letters = append(letters, max(sector[0], '0'))
			}
			seen[string(letters)] = true
		}
	}
	return slices.Sorted(maps.Keys(seen))
}

func TestOutcomes(t *testing.T) {
	write := func(f hostfs.File, letters string, at int64) error {
		_, err := f.WriteAt(sectors(letters), at*sectorBytes)
		return err
	}
	for name, c := range map[string]struct {
		failure Failure
		work    func(f hostfs.File) error
		want    []string
	}{
		"any subset of sectors": {work: func(f hostfs.File) error { return write(f, "xy", 0) }, want: []string{"ab", "ay", "xb", "xy"}},
		"size apart from data":  {work: func(f hostfs.File) error { return write(f, "x", 2) }, want: []string{"ab", "ab0", "abx"}},
		"sync":                  {work: func(f hostfs.File) error { return errors.Join(write(f, "xy", 1), f.Sync()) }, want: []string{"axy"}},
		"shrink and grow": {work: func(f hostfs.File) error { return errors.Join(f.Truncate(sectorBytes), f.Truncate(2*sectorBytes)) },
			want: []string{"a", "a0", "ab"}},
		"a durable write settles only itself": {work: func(f hostfs.File) error {
			return errors.Join(f.Punch(0, sectorBytes), f.WriteDurably(sectors("x"), 2*sectorBytes))
		}, want: []string{"0bx", "abx"}},
		"partial write": {Failure{Errno: syscall.ENOSPC, Partial: true}, func(f hostfs.File) error { return write(f, "xy", 0) }, []string{"ab", "xb"}},
		"a failed sync stays failed": {Failure{Call: 1, Errno: syscall.EIO}, func(f hostfs.File) error {
			_, _ = write(f, "x", 0), f.Sync()
			return f.Sync()
		}, []string{"ab", "xb"}},
	} {
		d := New(State{"f": sectors("ab")})
		d.Fail(c.failure)
		if err := c.work(d.Wrap(hostfs.NewMemory("f", nil))); (err != nil) != (c.failure.Errno != 0) {
			t.Errorf("%s: the result is %v", name, err)
		}
		cuts := d.Cuts()
		if got := outcomes(cuts[len(cuts)-1]); !slices.Equal(got, c.want) {
			t.Errorf("%s: a crash leaves %q, want %q", name, got, c.want)
		}
	}
}
