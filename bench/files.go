package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

const (
	guestFiles = 15_000
	// markerPath is the one small file that is taken out alone.
	markerPath = "etc/hostname"
	markerText = "benchmark\n"
)

// The rivals all get the raw disk, and diskfuse the sparse VMDK.
var fileRaces = []race{
	{"files-tar", "tar of all files, through `browse`", store.files, []entrant{
		{diskfuse, 0, walking(browsed, tarAll)}, {"the kernel", 0.75, walking(kernelMounted, tarAll)}, {"fuse2fs", 6, walking(fuse2fsMounted, tarAll)},
	}},
	{"files-find", "`find -ls`, through `browse`", store.files, []entrant{
		{diskfuse, 0, walking(browsed, findAll)}, {"the kernel", 0.8, walking(kernelMounted, findAll)},
	}},
	{"files-cp", "`cp … -` of all files, into a pipe", store.files, []entrant{{diskfuse, 0, archiveAll}, {"`7zz x -so`", 1.5, sevenZipAll}}},
	{"files-cat", "`cat` of one small file", store.files, []entrant{
		{diskfuse, 0, func(h *heat) error { return h.printsMarker(h.binary(), "cat", h.img.path, "disk/"+markerPath) }},
		{"`7zz x -so`", 3, func(h *heat) error { return h.printsMarker(testenv.SevenZip(), "x", "-so", h.img.source, markerPath) }},
	}},
}

// files is a guest with a fixed number of real files, on an ext4 with the usual options.
func (s store) files(ctx context.Context) (image, error) {
	raw, err := s.get("files", rawDisk, "", func(path string) (err error) {
		stage := path + ".files"
		defer func() { err = errors.Join(err, os.RemoveAll(stage)) }()
		marker := filepath.Join(stage, markerPath)
		if err := errors.Join(os.MkdirAll(filepath.Dir(marker), 0o755), os.WriteFile(marker, []byte(markerText), 0o644)); err != nil {
			return err
		}
		if _, err := stageFiles(ctx, stage, 32*mib, func(files int, _ int64) bool { return files >= guestFiles }); err != nil {
			return err
		}
		sum, totalBytes, err := sumTree(stage)
		if err = errors.Join(err, os.WriteFile(sumPath(path), []byte(sum), 0o644)); err != nil {
			return err
		}
		return tool(ctx, "mkfs.ext4", "-q", "-b", "4096", "-d", stage, path, fmt.Sprintf("%dM", 2*totalBytes/mib+512))
	})
	if err != nil {
		return raw, err
	}
	return s.convert(ctx, "files", raw, sparseVMDK)
}

// A mounter mounts a heat's guest under point, and returns the guest's root.
type mounter func(h *heat, point string) (root string, err error)

func browsed(h *heat, point string) (string, error) {
	return filepath.Join(point, "disk"), tool(h.ctx, h.binary(), "browse", h.img.path, point)
}

func kernelMounted(h *heat, point string) (string, error) {
	return point, tool(h.ctx, "mount", "--no-mtab", "-t", "ext4", "-o", "ro,loop", h.img.source, point)
}

func fuse2fsMounted(h *heat, point string) (string, error) {
	return point, tool(h.ctx, "fuse2fs", "-o", "ro", h.img.source, point)
}

// Given /dev/null, tar would not read the files at all.
func tarAll(root string) []string  { return []string{"tar", "-cf", "/dev/zero", "-C", root, "."} }
func findAll(root string) []string { return []string{"find", root, "-ls"} }

// walking times a program on a fresh mount, whose making does not count.
func walking(mount mounter, program func(root string) []string) func(*heat) error {
	return func(h *heat) error {
		point := filepath.Join(h.dir, "guest")
		if err := os.Mkdir(point, 0o755); err != nil {
			return err
		}
		defer func() { _ = unix.Unmount(point, unix.MNT_DETACH) }()
		root, err := mount(h, point)
		if err != nil {
			return err
		}
		if _, err := h.time(program(root)); err != nil {
			return err
		}
		_, err = checkTree(root, h.img)
		return err
	}
}

func archiveAll(h *heat) error {
	if _, err := h.time([]string{h.binary(), "cp", h.img.path, "disk", "-"}); err != nil {
		return err
	}
	// In memory, so that the next run is not disturbed by the write-back of this check.
	if err := unix.Mount("tmpfs", h.dir, "tmpfs", 0, ""); err != nil {
		return err
	}
	defer func() { _ = unix.Unmount(h.dir, unix.MNT_DETACH) }()
	if err := tool(h.ctx, "bash", "-o", "pipefail", "-c", `"$0" cp "$1" disk - | tar -x -C "$2"`, h.binary(), h.img.path, h.dir); err != nil {
		return err
	}
	_, err := checkTree(filepath.Join(h.dir, "disk"), h.img)
	return err
}

func sevenZipAll(h *heat) error {
	printed, err := h.time([]string{testenv.SevenZip(), "x", "-so", "-x![SYS]", h.img.source})
	sum, _ := os.ReadFile(sumPath(h.img.source))
	if err == nil && !bytes.HasSuffix(sum, fmt.Append(nil, " ", printed)) {
		return fmt.Errorf("%w: it printed %d", errWrongBytes, printed)
	}
	return err
}

func (h *heat) printsMarker(argv ...string) error {
	if _, err := h.time(argv); err != nil {
		return err
	}
	out, err := output(command(h.ctx, warm, argv[0], argv[1:]...))
	if err == nil && string(out) != markerText {
		return errWrongBytes
	}
	return err
}

// manyFiles is a guest with so many empty files, a hundred to a folder.
func (s store) manyFiles(ctx context.Context, count int) (image, error) {
	return s.get(fmt.Sprint(count, "-files"), rawDisk, "", func(path string) error {
		point := path + ".mnt"
		if err := os.Mkdir(point, 0o755); err != nil {
			return err
		}
		if err := tool(ctx, "mkfs.ext4", "-q", "-O", "^has_journal", "-N", strconv.Itoa(count+count/10), path, "4G"); err != nil {
			return err
		}
		err := tool(ctx, "mount", "--no-mtab", "-t", "ext4", "-o", "loop", path, point)
		for i := 0; i < count && err == nil; i++ {
			folder := filepath.Join(point, fmt.Sprintf("%d/%d", i/10_000, i/100%100))
			if i%100 == 0 {
				err = errors.Join(ctx.Err(), os.MkdirAll(folder, 0o755))
			}
			err = errors.Join(err, unix.Mknod(filepath.Join(folder, fmt.Sprint("file-", i)), 0o644, 0))
		}
		return errors.Join(err, unix.Unmount(point, 0), os.Remove(point))
	})
}

// walkMemory walks a hundred thousand files and a million, with ls and through browse.
func (b *bench) walkMemory(ctx context.Context) (found []finding, err error) {
	const allowedBytes = defaultCacheBytes + 256*mib
	for _, count := range []int{100_000, 1_000_000} {
		img, err := b.store.manyFiles(ctx, count)
		if err = errors.Join(err, setCache(warm, img.files)); err != nil {
			return found, err
		}
		for _, way := range []struct {
			name string
			walk func(context.Context, image) (listing []byte, peakBytes int64, err error)
		}{{"`ls -lR`", b.listAll}, {"`find -ls` through `browse`", b.findBrowsed}} {
			start := time.Now()
			listing, peakBytes, err := way.walk(ctx, img)
			if got := bytes.Count(listing, []byte("/file-")); err == nil && got != count {
				err = fmt.Errorf("%w: %d of %d files are listed", fs.ErrNotExist, got, count)
			}
			if err != nil {
				return found, err
			}
			found = append(found, finding{
				What:   fmt.Sprintf("time and peak memory, %s of %s files", way.name, number(float64(count))),
				Figure: fmt.Sprintf("%.2f s, %d MiB", time.Since(start).Seconds(), peakBytes/mib),
				Target: "under " + byteSize(allowedBytes), Verdict: metIf(peakBytes < allowedBytes),
			})
		}
	}
	return found, nil
}

func (b *bench) listAll(ctx context.Context, img image) (listing []byte, peakBytes int64, err error) {
	peakBytes, err = b.peakOf([]string{"ls", "-lR", img.path}, func(argv []string) (err error) {
		listing, err = output(command(ctx, warm, argv[0], argv[1:]...))
		return err
	})
	return listing, peakBytes, err
}

func (b *bench) findBrowsed(ctx context.Context, img image) ([]byte, int64, error) {
	point := filepath.Join(b.scratch(), "walked")
	m := &mount{job: job{who: diskfuse, mode: warm}, point: point, path: filepath.Join(point, ".diskfuse/disk.raw"), exited: make(chan struct{})}
	if err := m.start(ctx, []string{b.binary(), "browse", "-f", img.path, point}); err != nil {
		return nil, 0, err
	}
	var listing []byte
	s, err := m.during(func() (err error) {
		listing, err = output(command(ctx, warm, "find", point, "-ls"))
		return err
	})
	return listing, s.PeakBytes, errors.Join(err, m.unmount(ctx))
}
