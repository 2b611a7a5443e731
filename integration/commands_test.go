package integration

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func hexSHA256(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }

func decoded[T any](t testing.TB, text string) (value T) {
	t.Helper()
	noError(t, json.Unmarshal([]byte(text), &value))
	return value
}

func TestInfoGivesTheProvenance(t *testing.T) {
	volume := blankFile(t, "volume", 4*mebibyte)
	testenv.Run(t, "mkfs.ext4", "-q", "-L", "root\x1b[2J", volume)
	base := qemuImage(t, "web.vmdk", inPartition(t, readFile(t, volume)), "adapter_type=lsilogic")
	top := qemuChild(t, base, "web-000001.vmdk", "write 4M 64k")

	text := succeed(t, "info", top).stdout
	wantText(t, text, "5 MiB (5242880 bytes)", "└─ web.vmdk", base, "ddb.adapterType", "part1", `ext4 "root\x1b[2J"`)
	printed := succeed(t, "info", top, "--json").stdout
	wantContent(t, beside(mount(t, top).raw, "info.json"), []byte(printed))
	if strings.Contains(text+printed, "\x1b") {
		t.Error("an escape character reached the output")
	}
	info := decoded[struct {
		Size   int64
		Layers []struct {
			Path     string
			Provides int64
		}
		Partitions []struct {
			Offset, Size int64
			FileSystem   struct{ Type, Label string }
		}
	}](t, printed)
	if len(info.Layers) != 2 || len(info.Partitions) != 1 {
		t.Fatalf("wrong counts in %s", printed)
	}
	got := fmt.Sprint(info.Size, info.Layers[0], info.Layers[1].Path, info.Partitions[0])
	if want := fmt.Sprintf("5242880 {%s 65536}%s{1048576 4194304 {ext4 root\x1b[2J}}", top, base); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestMapSaysWhereEachRangeIs(t *testing.T) {
	base, _ := smallDisk(t)
	middle := qemuChild(t, base, "middle.vmdk", "write -P 1 128k 256k")
	top := qemuChild(t, middle, "top.vmdk", "write -P 2 256k 64k", "write -P 3 1M 64k")
	type extent struct {
		Offset, Length, Layer int
		Kind, File            string
		FileOffset            int `json:"file_offset"`
	}
	var rebuilt []byte
	for _, e := range decoded[[]extent](t, succeed(t, "map", "--json", top).stdout) {
		if e.Offset != len(rebuilt) {
			t.Fatalf("%+v follows byte %d", e, len(rebuilt))
		}
		if e.Kind == "data" {
			rebuilt = append(rebuilt, readFile(t, e.File)[e.FileOffset:][:e.Length]...)
		} else {
			rebuilt = append(rebuilt, make([]byte, e.Length)...)
		}
	}
	testimg.WantSame(t, "the disk, rebuilt from its map", rebuilt, qemuReads(t, top))

	for _, choice := range []string{"1", "middle", middle} {
		changed := decoded[[]extent](t, succeed(t, "map", "--json", "--layer", choice, top).stdout)
		if len(changed) != 1 || changed[0].Offset != 128<<10 || changed[0].Length != 256<<10 || changed[0].Layer != 1 {
			t.Errorf("--layer %s: %+v", choice, changed)
		}
	}
	if none := decoded[[]extent](t, succeed(t, "map", "--json", "--layer=0", qemuChild(t, top, "empty.vmdk")).stdout); len(none) != 0 {
		t.Errorf("an empty snapshot changed %+v", none)
	}
	wantText(t, succeed(t, "map", top).stdout, "FILE OFFSET", base, middle, top)
	wantExit(t, 2, []string{"map", "--layer", "3", top}, "0 to 2")
}

func TestHashAndExportGiveTheDisksBytes(t *testing.T) {
	content := slices.Concat(make([]byte, 3*mebibyte), testimg.Content(40, 5*mebibyte+512), make([]byte, 3*mebibyte))
	for name, options := range map[string]string{"s.vmdk": "subformat=streamOptimized", "f.vhd": "subformat=fixed", "d.vhdx": ""} {
		image, out := qemuImage(t, name, content, options), filepath.Join(t.TempDir(), "out.raw")
		if r := succeed(t, "hash", image); r.stdout != hexSHA256(content)+"  "+image+"\n" || r.stderr != "" {
			t.Errorf("hash gave %+v", r)
		}
		wantText(t, succeed(t, "hash", "--md5", image, "--sha1").stdout, hexSHA256(content),
			fmt.Sprintf("MD5 (%s) = %x", image, md5.Sum(content)), fmt.Sprintf("SHA1 (%s) = %x", image, sha1.Sum(content)))
		testimg.WantSame(t, "stdout", []byte(succeed(t, "export", image, "-").stdout), content)
		if r := succeed(t, "export", image, out); r.stdout+r.stderr != "" {
			t.Errorf("export said %+v", r)
		}
		wantContent(t, out, content)
		if used := allocatedBytes(t, out); used > 5*mebibyte {
			t.Errorf("the copy takes %d bytes", used)
		}
	}
}

func TestFailedExportLeavesNothingAndOverwritesNothing(t *testing.T) {
	image, _ := smallDisk(t)
	dir := t.TempDir()
	writeFile(t, dir+"/taken", []byte("mine"))
	noError(t, os.Symlink("nowhere", dir+"/link"))
	for _, name := range []string{"/taken", "/link"} {
		wantExit(t, 1, []string{"export", image, dir + name}, "never overwritten")
	}
	wantContent(t, dir+"/taken", []byte("mine"))

	damaged := qemuImage(t, "s.vmdk", testimg.Content(41, 8*mebibyte), "subformat=streamOptimized")
	writeInto(t, damaged, 2*mebibyte, slices.Repeat([]byte{0x55}, 100_000))
	wantExit(t, 1, []string{"export", damaged, dir + "/out"}, damaged)
	wantListing(t, dir, "link taken")
	if r := wantExit(t, 1, []string{"hash", damaged}, damaged); r.stdout != "" {
		t.Errorf("a damaged disk has the hash %s", r.stdout)
	}
	wantExit(t, 3, []string{"check", damaged})

	full, _ := kernelMount(t, "-t", "tmpfs", "-o", "size=256k", "tmpfs")
	wantExit(t, 1, []string{"export", image, full + "/out"}, full+"/out", "no space")
	wantListing(t, full, "")
}

func openTerminal(t *testing.T) (master, terminal *os.File) {
	t.Helper()
	master = openUntilEnd(t, "/dev/ptmx", os.O_RDWR|unix.O_NOCTTY)
	noError(t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	noError(t, err)
	return master, openUntilEnd(t, fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY)
}

// onTerminal runs the binary with a terminal of its own, and returns what that shows.
func onTerminal(t *testing.T, args ...string) (shown string, status int) {
	t.Helper()
	master, terminal := openTerminal(t)
	cmd := exec.Command(binary, args...)
	cmd.Stdout, cmd.Stderr = terminal, terminal
	noError(t, cmd.Start())
	noError(t, terminal.Close())
	text, _ := io.ReadAll(master) // it ends with EIO
	_ = cmd.Wait()
	return string(text), cmd.ProcessState.ExitCode()
}

func TestTerminalGetsAProgressBarAndNoRawDisk(t *testing.T) {
	image, content := smallDisk(t)
	shown, _ := onTerminal(t, "hash", image)
	wantText(t, shown, "hashing", "%", "\r"+hexSHA256(content))
	shown, _ = onTerminal(t, "export", image, filepath.Join(t.TempDir(), "out"))
	wantText(t, shown, "exporting", "%")
	if shown, status := onTerminal(t, "export", image, "-"); status != 2 {
		t.Errorf("export to a terminal exited %d: %.200q", status, shown)
	}
}

func TestCreatedImagesTakeWritesAndOpenInQemu(t *testing.T) {
	content := testimg.Content(42, 3*mebibyte)
	for imageType, name := range map[string]string{
		"monolithicSparse": "d.vmdk", "monolithicFlat": "d.vmdk", "twoGbMaxExtentSparse": "d.vmdk", "2GbMaxExtentFlat": "d.vmdk",
		"dynamic": "d.vhd", "fixed": "d.vhd",
	} {
		t.Run(imageType, func(t *testing.T) {
			image := filepath.Join(t.TempDir(), name)
			succeed(t, "create", image, "3M", "--type", imageType)
			testimg.WantSame(t, "the new image", qemuReads(t, image), make([]byte, len(content)))
			m := mount(t, "--rw", image)
			writeInto(t, m.raw, 0, content)
			m.unmount(t)
			wantExit(t, 1, []string{"create", "--type", imageType, image, "1M"}, "never overwritten")
			testimg.WantSame(t, "the written image", qemuReads(t, image), content)
		})
	}
}

func TestWrongUsageExits2WithOneLine(t *testing.T) {
	t.Chdir(t.TempDir())
	for line, reason := range map[string]string{
		"frobnicate":                      "no command",
		"--frobnicate":                    "--frobnicate",
		"help frobnicate":                 "frobnicate",
		"mount a":                         "IMAGE... DIR",
		"info a b":                        "takes IMAGE",
		"info a --rw":                     "unknown flag --rw",
		"info a --parent":                 "--parent",
		"info a --format qed":             "qed",
		"info a --cache-size lots":        "--cache-size",
		"mount a m --force":               "--force goes with",
		"mount a m --rw --salvage":        "read-only",
		"mount a b m --overlay o.vmdk":    "one image",
		"mount a m --ro --rw":             "cannot go with",
		"mount a m -o ro,loop":            "only ro",
		"mount a m --rw --snapshot s":     "read-only",
		"hash a --key-file k":             "goes with --volume",
		"mount a m --overlay=":            "empty",
		"check a --repair --salvage":      "read-only",
		"create a.vmdk big":               "not a size",
		"create a.vmdk 1M --type unknown": "monolithicSparse",
	} {
		t.Run(line, func(t *testing.T) {
			if r := wantExit(t, 2, strings.Fields(line), reason, "--help"); r.stdout != "" || strings.Count(r.stderr, "\n") != 1 {
				t.Errorf("got %+v", r)
			}
		})
	}
	wantListing(t, ".", "")
	wantExit(t, 2, nil, "COMMANDS")
	for _, line := range []string{"mount --help", "mount a -h", "help mount"} {
		wantText(t, succeed(t, strings.Fields(line)...).stdout, "--overlay FILE")
	}
	for _, spelling := range []string{"--version", "-V", "version"} {
		wantText(t, succeed(t, spelling).stdout, "diskfuse", "linux/")
	}

	writeFile(t, "--json", []byte("a name like a flag"))
	wantText(t, succeed(t, "hash", "--format", "raw", "--", "--json").stdout, hexSHA256([]byte("a name like a flag")))
}
