package imgfmt

import (
	"bytes"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// inLimitedProcess reports whether the test is in a process of its own, where it
// may lower a limit. If not, it runs the test in one.
func inLimitedProcess(t *testing.T) bool {
	const variable = "DISKFUSE_TEST_LIMITED"
	if os.Getenv(variable) != "" {
		return true
	}
	cmd := exec.Command(os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), variable+"=1")
	if out := testenv.RunCmd(t, cmd); !bytes.Contains(out, []byte("--- PASS: "+t.Name())) {
		t.Fatalf("%s", out)
	}
	return false
}

func lowerProcessLimit(t *testing.T, resource int, value uint64) {
	var old syscall.Rlimit
	writeMust(t, syscall.Getrlimit(resource, &old))
	writeMust(t, syscall.Setrlimit(resource, &syscall.Rlimit{Cur: value, Max: old.Max}))
	t.Cleanup(func() { writeMust(t, syscall.Setrlimit(resource, &old)) })
}

func TestWriteToMoreExtentsThanDescriptors(t *testing.T) {
	if !inLimitedProcess(t) {
		return
	}
	b := newWriteBuilder(t, 100*8192)
	w := b.extents(b.delta("twoGbMaxExtentSparse"), "SPARSE", b.child, 100, func(data, below []byte) *testimg.File {
		return testimg.Hosted{Data: data, Below: below, GrainSectors: 8}.Build()
	})
	lowerProcessLimit(t, syscall.RLIMIT_NOFILE, 40)
	d, model := w.open(t), bytes.Repeat([]byte{5}, len(w.content))
	writeBytes(t, d, model, 0)
	writeMust(t, d.Close())
	testimg.WantSame(t, "the reopened image", writtenImage(t, w.path), model)
	wantCheckClean(t, w.path)
}

// FAT32 limits a file's size in the same way.
func TestWriteUpToTheHostsFileSizeLimit(t *testing.T) {
	if !inLimitedProcess(t) {
		return
	}
	signal.Ignore(syscall.SIGXFSZ)
	for _, name := range []string{"differencing", "monolithic", "cowd"} {
		t.Run(name, func(t *testing.T) {
			w := writeLayouts[name](newWriteBuilder(t, 1<<20))
			d, model := w.open(t), bytes.Clone(w.content)
			files := d.Layers()[0].Files
			lowerProcessLimit(t, syscall.RLIMIT_FSIZE, uint64(files[len(files)-1].Size+200<<10+100))
			var err error
			off := int64(400 << 10)
			for p := bytes.Repeat([]byte{5}, 8192); err == nil; off += 8192 {
				var n int
				n, err = d.WriteAt(p, off)
				copy(model[off:], p[:n])
			}
			if wantWriteErrno(t, err, syscall.EFBIG); off < 570<<10 {
				t.Errorf("only %d bytes fitted", off-400<<10)
			}
			writeMust(t, d.Close())
			testimg.WantSame(t, "the reopened image", writtenImage(t, w.path), model)
			wantCheckClean(t, w.path)
		})
	}
}
