package guest

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// role is a name under which this program is started again to act as a helper.
// The helper writes why it failed to its output, or readyMark once it works.
type role string

const (
	fatServer     role = "diskfuse-fat"
	ntfsRelay     role = "diskfuse-ntfs-relay"
	ntfsNamespace role = "diskfuse-ntfs-namespace"

	readyMark = 0
	self      = "/proc/self/exe"
)

func init() {
	if len(os.Args) != 4 {
		return
	}
	var run func(request) error
	switch role(os.Args[0]) {
	case fatServer:
		run = serveFAT
	case ntfsRelay:
		run = relayNTFS
	case ntfsNamespace:
		run = mountNTFSInNamespace
	default:
		return
	}
	req := request{file: os.Args[1], dir: os.Args[2], Options: Options{AllowOther: os.Args[3] == "true"}}
	if err := run(req); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// mount starts a server that lives until its mount is gone.
func (r role) mount(req request) error {
	return withHelper(req, self, nil, func(cmd *exec.Cmd) error {
		if err := r.start(cmd, req); err != nil {
			return err
		}
		go func() { _ = cmd.Wait() }()
		return nil
	})
}

// start runs cmd in this role until it is ready. After a success the caller
// must wait for cmd.
func (r role) start(cmd *exec.Cmd, req request) error {
	reader, writer, err := os.Pipe()
	if err != nil {
		return err
	}
	defer func() { _ = reader.Close() }()
	cmd.Args = []string{string(r), req.file, req.dir, strconv.FormatBool(req.AllowOther)}
	cmd.Stdout, cmd.Stderr = writer, writer
	err = cmd.Start()
	_ = writer.Close()
	if err != nil {
		return err
	}
	watchdog := startWatchdog(cmd)
	output, err := bufio.NewReader(io.LimitReader(reader, maxOutputBytes)).ReadString(readyMark)
	if !watchdog.Stop() {
		_ = cmd.Wait()
		return errHelperTimeout
	}
	if err != nil {
		_ = cmd.Process.Kill()
		return complaint(output, errors.Join(errors.New("it ended before it was ready"), cmd.Wait()))
	}
	return nil
}

// reportReady ends start's wait and lets go of its pipe.
func reportReady() error {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer func() { _ = null.Close() }()
	if _, err := os.Stdout.Write([]byte{readyMark}); err != nil {
		return err
	}
	return errors.Join(unix.Dup2(int(null.Fd()), 1), unix.Dup2(int(null.Fd()), 2))
}

// serve mounts root and serves it until it is unmounted.
func serve(req request, fsType string, root fs.InodeEmbedder) error {
	forever := 24 * time.Hour // nothing changes under a read-only mount
	server, err := fs.Mount(req.dir, root, &fs.Options{
		MountOptions: fuse.MountOptions{
			Name: fsType, FsName: inheritedRaw,
			Options:    slices.Clone(guardOptions),
			AllowOther: req.AllowOther,
			// Root needs no fusermount.
			DirectMount: os.Geteuid() == 0, DirectMountFlags: guardFlags,
			DisabledCapabilities: fuse.CAP_PASSTHROUGH,
		},
		EntryTimeout: &forever, AttrTimeout: &forever, NegativeTimeout: &forever,
	})
	if err != nil {
		return err
	}
	if err := reportReady(); err != nil {
		return errors.Join(err, server.Unmount())
	}
	server.Wait()
	return nil
}
