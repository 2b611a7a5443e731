package fsprobe

import (
	"bytes"
	"testing"
	"unicode/utf8"
)

// repeating is an endless volume, so that small inputs reach far superblocks
// and form endless directories.
type repeating []byte

func (r repeating) ReadAt(p []byte, off int64) (int, error) {
	for n := copy(p, r[off%int64(len(r)):]); n < len(p); {
		n += copy(p[n:], r)
	}
	return len(p), nil
}

func FuzzProbe(f *testing.F) {
	const size = 1 << 40
	for _, seed := range []struct {
		want Result
		patches
	}{
		{Result{Type: "ntfs", Label: "N"}, patches{
			3: "NTFS    \x00\x02\x01", 64: "\x01", 1536: "FILE\x30\x00\x02", 1536 + 20: "\x38",
			1592: "\x60\x00\x00\x00\x20", 1592 + 16: "\x02\x00\x00\x00\x18\x00\x00\x00N",
		}},
		{Result{Type: "vfat", Label: "CAFÉ"}, patches{11: "\x00\x02\x01\x01\x00\x01\x10", 21: "\xf8\x01", 1024: "CAF\x90       \x08"}},
		{Result{Type: "vfat"}, patches{ // a root directory that is its own successor
			11: "\x00\x02\x01\x01\x00\x01", 21: "\xf8", 36: "\x01", 44: "\x02", 520: "\x02", 1024: string(bytes.Repeat([]byte{0xe5}, 512)),
		}},
		{Result{Type: "exfat", Label: "X"}, patches{3: "EXFAT   ", 80: "\x01", 88: "\x02", 96: "\x02", 108: "\x09", 1024: "\x83\x01X"}},
		{Result{Type: "ext2"}, patches{1080: "\x53\xef"}},
		{Result{Type: "xfs"}, patches{0: "XFSB\x00\x00\x10"}},
		{Result{Type: "btrfs"}, patches{64: "_BHRfS_M"}},
		{Result{Type: "f2fs"}, patches{1024: "\x10\x20\xf5\xf2"}},
		{Result{Type: "swap"}, patches{2038: "SWAPSPACE2"}},
		{Result{Type: "iso9660"}, patches{0: "\x01CD001"}},
		{Result{Type: "crypto_LUKS"}, patches{0: "LUKS\xba\xbe\x00\x02"}},
		{Result{Type: "LVM2_member"}, patches{0: "LABELONE", 24: "LVM2 001"}},
		{Result{Type: "linux_raid_member"}, patches{0: raidMagic}},
	} {
		data := seed.volume(2048)
		if got := Probe(repeating(data), size); got != seed.want {
			f.Errorf("seed gives %+v, want %+v", got, seed.want)
		}
		f.Add(data, int64(size))
	}
	f.Fuzz(func(t *testing.T, data []byte, size int64) {
		if len(data) == 0 {
			return
		}
		r := countingReader{ReaderAt: repeating(data)}
		got := Probe(&r, size)
		if !utf8.ValidString(got.Label) || !utf8.ValidString(got.UUID) || r.bytes > 2*maxRootBytes {
			t.Fatalf("got %+v after reading %d bytes", got, r.bytes)
		}
	})
}
