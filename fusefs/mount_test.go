package fusefs_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/fusefs"
	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/host/mounts"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

const (
	partitionOffset = 1 << 20
	clients         = 6
	shareBytes      = 512 << 10
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// exercise changes one share of the partition through two files by turns, and
// reads it through the kernel's cache of each. model follows the disk.
func exercise(dir string, client int, model []byte) (err error) {
	var writers, readers [2]*os.File
	for i, name := range []string{"vm.raw", "vm/part1.raw"} {
		for flags, f := range map[int]**os.File{os.O_RDWR: &writers[i], os.O_RDONLY: &readers[i]} {
			if *f, err = os.OpenFile(filepath.Join(dir, name), flags, 0); err != nil {
				return err
			}
			defer func() { err = errors.Join(err, (*f).Close()) }()
		}
	}
	starts := [2]int64{int64(partitionOffset + client*shareBytes), int64(client * shareBytes)}
	share, got := model[starts[0]:][:shareBytes], make([]byte, shareBytes)
	rng := rand.New(rand.NewPCG(1, uint64(client)))
	for step := range 60 {
		off, through := rng.IntN(shareBytes), rng.IntN(2)
		part := share[off:min(off+1+rng.IntN(1<<rng.IntN(19)), shareBytes)]
		f, at := writers[through], starts[through]+int64(off)
		switch rng.IntN(8) {
		case 0:
			clear(part)
			err = unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_ZERO_RANGE, at, int64(len(part)))
		case 1:
			err = f.Sync()
		case 2:
			_, err = os.ReadFile(filepath.Join(dir, "vm/info.json"))
		case 3:
			_, err = f.Stat()
		default:
			copy(part, bytes.Repeat([]byte{byte(step + 1)}, len(part)))
			_, err = f.WriteAt(part, at)
		}
		if err != nil {
			return err
		}
		for i, f := range readers {
			if _, err := f.ReadAt(got, starts[i]); err != nil {
				return err
			}
			if !bytes.Equal(got, share) {
				return fmt.Errorf("client %d, step %d: %s has wrong bytes", client, step, f.Name())
			}
		}
	}
	return nil
}

// The server runs in this process, where the race detector sees it. Nothing here
// may map a file or start a program meanwhile: both hold up the Go runtime until
// the server answers.
func TestConcurrentClientsAgreeWithAModel(t *testing.T) {
	testenv.FUSE(t)
	dir, raw, image := t.TempDir(), filepath.Join(t.TempDir(), "source"), filepath.Join(t.TempDir(), "vm.vmdk")
	check(t, os.WriteFile(raw, append(make([]byte, partitionOffset), testimg.Content(1, clients*shareBytes)...), 0o644))
	sfdisk := exec.Command("sfdisk", "--quiet", "--no-tell-kernel", raw)
	sfdisk.Stdin = strings.NewReader("start=1M\n")
	testenv.RunCmd(t, sfdisk)
	model, err := os.ReadFile(raw)
	check(t, err)
	testimg.Convert(t, image, model, "vmdk", "")

	disk, err := imgfmt.Open(image, imgfmt.Options{Writable: true})
	check(t, err)
	server, err := fusefs.Mount(dir, []*imgfmt.Disk{disk}, fusefs.Options{Warn: func(err error) { t.Error(err) }})
	check(t, err)
	defer func() { check(t, errors.Join(server.Close(), disk.Close())) }()

	var group errgroup.Group
	for client := range clients {
		group.Go(func() error { return exercise(dir, client, model) })
	}
	check(t, group.Wait())

	held, err := os.Open(server.Paths()[0])
	check(t, err)
	if err := server.Unmount(); !errors.Is(err, mounts.ErrBusy) {
		t.Errorf("unmounting with a file open gave %v", err)
	}
	check(t, errors.Join(held.Close(), server.Unmount(), disk.Close()))
	check(t, os.WriteFile(raw, model, 0o644))
	testenv.Run(t, "qemu-img", "compare", "-F", "raw", image, raw)
}
