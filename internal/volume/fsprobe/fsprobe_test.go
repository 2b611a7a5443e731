package fsprobe

import (
	"bytes"
	"encoding/binary"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// blkid returns libblkid's opinion of a file.
func blkid(t *testing.T, path string) Result {
	t.Helper()
	tag := func(name string) string {
		return strings.TrimSuffix(string(testenv.Run(t, "blkid", "-p", "-d", "-o", "value", "-s", name, path)), "\n")
	}
	return Result{Type: tag("TYPE"), Label: tag("LABEL"), UUID: tag("UUID")}
}

type countingReader struct {
	io.ReaderAt
	bytes int
}

func (r *countingReader) ReadAt(p []byte, off int64) (int, error) {
	r.bytes += len(p)
	return r.ReaderAt.ReadAt(p, off)
}

func matchBlkid(t *testing.T, path, wantType string) {
	t.Helper()
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }()
	info, err := f.Stat()
	if err != nil {
		t.Fatal(err)
	}
	r := countingReader{ReaderAt: f}
	if got, want := Probe(&r, info.Size()), blkid(t, path); got != want || got.Type != wantType {
		t.Errorf("got %+v, blkid has %+v, made %s", got, want, wantType)
	}
	if r.bytes > 8<<10 {
		t.Errorf("read %d bytes", r.bytes)
	}
}

func TestAgainstBlkid(t *testing.T) {
	const luks = "cryptsetup luksFormat -q --key-file key --pbkdf pbkdf2 --pbkdf-force-iterations 1000 "
	for _, c := range []struct{ want, size, command string }{
		{"ntfs", "16M", "mkntfs -FQ -L Windows disk"},
		{"ntfs", "16M", "mkntfs -FQ disk"},
		{"ntfs", "64M", "mkntfs -FQ -s 4096 -c 262144 -L large disk"},
		{"ext2", "8M", "mkfs.ext2 -L sixteen-letters! disk"},
		{"ext3", "8M", "mkfs.ext3 -L données disk"},
		{"ext4", "8M", "mkfs.ext4 disk"},
		{"ext4", "8M", "mkfs.ext4 -O ^has_journal disk"},
		{"jbd", "8M", "mke2fs -O journal_dev -L log disk"},
		{"xfs", "300M", "mkfs.xfs -L twelve-bytes disk"},
		{"btrfs", "128M", "mkfs.btrfs -L pool disk"},
		{"f2fs", "64M", "mkfs.f2fs -l données disk"},
		{"vfat", "1M", "mkfs.fat -F 12 -n TWELVE disk"},
		{"vfat", "32M", "mkfs.fat -F 16 disk"},
		{"vfat", "32M", "mkfs.fat -S 4096 -n LARGE disk"},
		{"vfat", "64M", "mkfs.fat -F 32 -n 'MY DISK' disk"},
		{"vfat", "64M", "mkfs.fat -F 32 disk && mcopy -i disk files/* :: && fatlabel disk LATE"},
		{"exfat", "16M", "mkfs.exfat -L ElevenChars disk"},
		{"exfat", "16M", "mkfs.exfat disk"},
		{"swap", "1M", "mkswap -L swap0 disk"},
		{"swap", "1M", "mkswap -p 65536 disk"},
		{"crypto_LUKS", "4M", luks + "--type luks1 disk"},
		{"crypto_LUKS", "20M", luks + "--type luks2 --disable-locks --label vault disk"},
		{"iso9660", "0", "genisoimage -V CIDATA -o disk files"},
		{"squashfs", "0", "mksquashfs files disk -noappend"},
		{"erofs", "0", "mkfs.erofs disk files"},
		{"apfs", "128M", "mkapfs disk"},
	} {
		t.Run(c.want, func(t *testing.T) {
			testenv.Tools(t, strings.Fields(c.command)[0])
			if strings.Contains(c.command, "mcopy") {
				testenv.Tools(t, "mcopy")
			}
			cmd := exec.Command("sh", "-ec", "mkdir files; for i in $(seq 20); do echo >files/long-name-$i; done; echo key >key; truncate -s "+c.size+" disk; "+c.command)
			cmd.Dir, cmd.Env = t.TempDir(), append(os.Environ(), "LC_ALL=C.UTF-8")
			testenv.RunCmd(t, cmd)
			matchBlkid(t, filepath.Join(cmd.Dir, "disk"), c.want)
		})
	}
}

// blkid is no judge here: it garbles a label that crosses a sector's end.
func TestLongNTFSLabel(t *testing.T) {
	label := strings.Repeat("0123456789", 10)
	path := filepath.Join(t.TempDir(), "disk")
	testenv.Run(t, "truncate", "-s", "4M", path)
	testenv.Run(t, "mkntfs", "-FQ", "-L", label, path)
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if got := Probe(bytes.NewReader(data), int64(len(data))); got.Label != label {
		t.Errorf("got %+v", got)
	}
}

// patches describes a volume by the bytes that are not zero.
type patches map[int]string

func (p patches) volume(size int) []byte {
	data := make([]byte, size)
	for off, value := range p {
		copy(data[off:], value)
	}
	return data
}

// The formatters of these need a kernel driver or another system, so the
// superblocks are built here, and blkid judges them.
func TestBuiltSuperblocksAgainstBlkid(t *testing.T) {
	const size = 2 << 20
	const id = "0123456789abcdef"
	raid := func(off int, sector string) patches {
		superblock := patches{0: raidMagic + "\x01", 16: id + "host:0", 144: sector}.volume(256)
		var sum uint64
		for word := range slices.Chunk(superblock, 4) {
			sum += uint64(binary.LittleEndian.Uint32(word))
		}
		binary.LittleEndian.PutUint32(superblock[216:], uint32(sum)+uint32(sum>>32))
		return patches{off: string(superblock)}
	}
	for _, c := range []struct {
		want string
		patches
	}{
		{"linux_raid_member", raid(0, "")},
		{"linux_raid_member", raid(4096, "\x08")},
		{"linux_raid_member", raid(size-8192, "\xf0\x0f")},
		{"linux_raid_member", patches{size - 65536: raidMagic + "\x00\x00\x00\x00\x5a", size - 65536 + 20: "abcd", size - 65536 + 52: id}},
		{"ReFS", patches{3: "ReFS"}},
		{"BitLocker", patches{0: "\xeb\x52\x90-FVE-FS-"}},
		{"BitLocker", patches{
			0: "\xeb\x58\x90MSWIN4.1", 424: "\x3b\xd6\x67\x49\x29\x2e\xd8\x4a\x83\x99\xf6\xa3\x39\xe3\xd0\x01\x00\x10", 4096: "-FVE-FS-",
		}},
		{"hfsplus", patches{1024: "H+\x00\x04", 1024 + 42: "\x10"}},
		{"swsuspend", patches{1024: "\x01\x00\x00\x00\x01", 1036: id + "sleep", 4086: "S1SUSPEND"}},
	} {
		t.Run(c.want, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "disk")
			if err := os.WriteFile(path, c.volume(size), 0o600); err != nil {
				t.Fatal(err)
			}
			matchBlkid(t, path, c.want)
		})
	}
}

func TestLVM(t *testing.T) {
	testenv.Root(t)
	dir := t.TempDir()
	path := filepath.Join(dir, "disk")
	testenv.Run(t, "truncate", "-s", "8M", path)
	loop := strings.TrimSpace(string(testenv.Run(t, "losetup", "--find", "--show", path)))
	defer testenv.Run(t, "losetup", "--detach", loop)
	t.Setenv("LVM_SYSTEM_DIR", dir)
	testenv.Run(t, "pvcreate", "--devices", loop, "--config", "global/activation=0", loop)
	matchBlkid(t, path, "LVM2_member")
}

func TestUnknown(t *testing.T) {
	for name, data := range map[string][]byte{
		"empty":                  nil,
		"zeros":                  make([]byte, 1<<17),
		"ones":                   bytes.Repeat([]byte{0xff}, 1<<17),
		"MBR":                    patches{0: "\xeb\x63\x90", 510: "\x55\xaa"}.volume(4096),
		"cut superblock":         []byte("XFSB"),
		"RAID member at the end": patches{8192: raidMagic + "\x01"}.volume(16384),
	} {
		// The second size makes reads fail.
		for _, size := range []int64{int64(len(data)), 1 << 30} {
			if got := Probe(bytes.NewReader(data), size); got != (Result{}) {
				t.Errorf("%s: got %+v", name, got)
			}
		}
	}
}
