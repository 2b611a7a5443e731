package guest

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/host/mounts"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// call asks another process, perhaps another user's, to do one thing.
type call struct {
	Op, Dir, Images string
	Volumes         []Volume
	Options         Options
}

type reply struct {
	Results []Result
	Mounts  []mounts.Entry
	Err     string
	Busy    bool
}

const callFlag = "-guest-call"

func TestMain(m *testing.M) {
	if len(os.Args) != 3 || os.Args[1] != callFlag {
		// The race detector would hold each of the many children for a second at its exit.
		_ = os.Setenv("GORACE", "atexit_sleep_ms=0")
		os.Exit(m.Run())
	}
	var c call
	var r reply
	err := json.Unmarshal([]byte(os.Args[2]), &c)
	switch c.Op {
	case "serve":
		err = serveImages(c)
	case "mount":
		r.Results, err = Mount(c.Dir, c.Volumes, c.Options)
	case "unmount":
		err = Unmount(c.Dir)
	case "unmount-raw":
		err = mounts.Unmount(filepath.Join(c.Dir, RawDir))
	case "list":
		r.Mounts, err = mounts.List()
	}
	if err != nil {
		r.Err, r.Busy = err.Error(), errors.Is(err, mounts.ErrBusy)
	}
	_ = json.NewEncoder(os.Stdout).Encode(r)
}

// serveImages stands in for the diskfuse daemon.
func serveImages(c call) error {
	root, err := fs.NewLoopbackRoot(c.Images)
	if err != nil {
		return err
	}
	server, err := fs.Mount(filepath.Join(c.Dir, RawDir), root, &fs.Options{MountOptions: fuse.MountOptions{
		Name: "diskfuse", Options: []string{"ro", "default_permissions"}, AllowOther: c.Options.AllowOther,
		DirectMount: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH,
	}})
	if err != nil {
		return err
	}
	fmt.Println("ready")
	server.Wait()
	return nil
}

// rig is a browse folder whose raw files are being served.
type rig struct {
	*testing.T
	command func(string, ...string) *exec.Cmd
	program string
	dir     string
	images  string
	opts    Options
	daemon  *exec.Cmd
}

// awkward is a folder name that breaks careless option and argument handling.
const awkward = `-o a,exec,b\c`

func newRig(t *testing.T, asUser bool, folder string, opts Options) *rig {
	t.Helper()
	testenv.Root(t)
	testenv.FUSE(t)
	program, err := os.Executable()
	check(t, err)
	r := &rig{T: t, command: exec.Command, program: program, opts: opts}
	top := t.TempDir()
	if asUser {
		user := testenv.NewUser(t)
		r.command, r.program, top = user.Command, user.Copy(t, program), user.Home
		if opts.AllowOther {
			user.PermitAllowOther(t)
		}
	}
	r.dir, r.images = filepath.Join(top, folder), filepath.Join(top, "images")
	r.run("mkdir", "-p", filepath.Join(r.dir, RawDir), r.images)

	r.daemon = r.prepare(call{Op: "serve", Images: r.images})
	out, err := r.daemon.StdoutPipe()
	check(t, err)
	check(t, r.daemon.Start())
	t.Cleanup(func() {
		for _, entry := range slices.Backward(r.mounts()) {
			if !asUser {
				_ = unix.Unmount(entry.Dir, unix.MNT_DETACH)
			}
		}
		r.killDaemon()
	})
	if line, _ := bufio.NewReader(out).ReadString('\n'); line != "ready\n" {
		t.Fatalf("the stand-in daemon said %q", line)
	}
	return r
}

func (r *rig) killDaemon() {
	_ = r.daemon.Process.Kill()
	_ = r.daemon.Wait()
}

func (r *rig) run(name string, args ...string) string {
	r.Helper()
	return string(testenv.RunCmd(r, r.command(name, args...)))
}

func (r *rig) prepare(c call) *exec.Cmd {
	c.Dir, c.Options = r.dir, r.opts
	text, err := json.Marshal(c)
	check(r, err)
	return r.command(r.program, callFlag, string(text))
}

// call reads the process's pipes to their end, so it would hang if a helper kept one.
func (r *rig) call(c call) (answer reply) {
	r.Helper()
	check(r, json.Unmarshal(testenv.RunCmd(r, r.prepare(c)), &answer))
	return answer
}

func (r *rig) must(c call) reply {
	r.Helper()
	answer := r.call(c)
	if answer.Err != "" {
		r.Fatalf("%s: %s", c.Op, answer.Err)
	}
	return answer
}

// add serves a copy of image as the volume name.
func (r *rig) add(name, fsType, image string) Volume {
	r.Helper()
	file := filepath.Join(r.images, name+".raw")
	testenv.Run(r, "cp", "--sparse=always", image, file)
	check(r, os.Chmod(file, 0o444))
	return Volume{Name: name, FSType: fsType, File: filepath.Join(r.dir, RawDir, name+".raw")}
}

// mountAll mounts volumes, none of which may be skipped.
func (r *rig) mountAll(volumes ...Volume) []Result {
	r.Helper()
	results := r.must(call{Op: "mount", Volumes: volumes}).Results
	for _, result := range results {
		if result.Skipped != "" {
			r.Fatalf("%s was skipped: %s", result.Volume.Name, result.Skipped)
		}
	}
	return results
}

func (r *rig) mounts() []mounts.Entry {
	return slices.DeleteFunc(r.must(call{Op: "list"}).Mounts, func(e mounts.Entry) bool {
		return !strings.HasPrefix(e.Dir, r.dir+"/")
	})
}

// expectOnly checks that dir holds RawDir and these names, and nothing else.
func (r *rig) expectOnly(names ...string) {
	r.Helper()
	folder, err := os.Open(r.dir)
	check(r, err)
	defer func() { _ = folder.Close() }()
	got, err := folder.Readdirnames(0)
	check(r, err)
	slices.Sort(got)
	if want := append([]string{RawDir}, names...); !slices.Equal(got, want) {
		r.Fatalf("the folder holds %q, want %q", got, want)
	}
}

// finish unmounts everything. The raw mount would be busy if a driver had stayed.
func (r *rig) finish() {
	r.Helper()
	r.must(call{Op: "unmount"})
	r.expectOnly()
	r.must(call{Op: "unmount-raw"})
	if left := r.mounts(); len(left) > 0 {
		r.Fatalf("still mounted: %v", left)
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
