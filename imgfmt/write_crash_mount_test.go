package imgfmt_test

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/fusefs"
	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// The writes go through the real kernel, which alone knows how it asks for them to be synchronous.
func TestPowerCutsDuringSynchronousWrites(t *testing.T) {
	testenv.FUSE(t)
	if testing.Short() {
		t.Skip("it mounts many times")
	}
	mounted := 0
	imgfmt.CutPowerDuringSynchronousWrites(t, func(t *testing.T, d *imgfmt.Disk) (func(off, length int64, data []byte) error, func()) {
		server, err := fusefs.Mount(t.TempDir(), []*imgfmt.Disk{d}, fusefs.Options{})
		if err != nil {
			t.Fatal(err)
		}
		mounted++
		f, err := os.OpenFile(server.Paths()[0], os.O_RDWR|[]int{unix.O_SYNC, unix.O_DSYNC}[mounted%2], 0)
		if err != nil {
			t.Fatal(errors.Join(err, server.Close()))
		}
		change := func(off, length int64, data []byte) error {
			if data == nil {
				return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_ZERO_RANGE, off, length)
			}
			_, err := f.WriteAt(data, off)
			return err
		}
		return change, func() {
			if err := errors.Join(f.Close(), server.Close()); err != nil {
				t.Error(err)
			}
		}
	})
}
