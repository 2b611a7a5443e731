package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A batch is a few files of one host folder, which become one guest folder.
type batch struct {
	paths []string
	bytes int64 // as ext4 stores them
}

// findBatches lists the world-readable files under roots, up to a size.
func findBatches(roots []string, maxFileBytes int64) []batch {
	var batches []batch
	var open batch
	for _, root := range roots {
		// What cannot be listed is left out: any real files will do.
		_ = filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
			if err != nil || !d.Type().IsRegular() {
				return nil
			}
			info, err := d.Info()
			if err != nil || info.Size() == 0 || info.Size() > maxFileBytes || info.Mode()&0o004 == 0 {
				return nil
			}
			if n := len(open.paths); n > 0 && (n == 64 || open.bytes > maxFileBytes/8 || filepath.Dir(open.paths[0]) != filepath.Dir(path)) {
				batches, open = append(batches, open), batch{}
			}
			open.paths = append(open.paths, path)
			open.bytes += (info.Size() + 4*kib - 1) &^ (4*kib - 1)
			return nil
		})
	}
	return batches
}

// stageFiles copies real files into dir until it has enough, and counts the inodes.
// They are shuffled, so that the start of the disk, which is all that a slow
// contestant reads in its time, is like the rest.
func stageFiles(ctx context.Context, dir string, maxFileBytes int64, enough func(files int, bytes int64) bool) (inodes int, err error) {
	roots := []string{"/usr"}
	if out, err := output(command(ctx, warm, "go", "env", "GOROOT")); err == nil && !bytes.HasPrefix(out, []byte("/usr/")) {
		roots = append(roots, strings.TrimSpace(string(out)))
	}
	batches := findBatches(roots, maxFileBytes)
	if len(batches) == 0 {
		return 0, fmt.Errorf("no files to fill the disk with under %v", roots)
	}
	slices.SortFunc(batches, func(a, b batch) int {
		x, y := sha256.Sum256([]byte(a.paths[0])), sha256.Sum256([]byte(b.paths[0]))
		return bytes.Compare(x[:], y[:])
	})
	files, stagedBytes := 0, int64(0)
	for i := 0; !enough(files, stagedBytes) && ctx.Err() == nil; i++ {
		b := batches[i%len(batches)] // a small machine gives its files twice
		folder := filepath.Join(dir, fmt.Sprintf("%04d/%02d", i/64, i%64))
		if err := os.MkdirAll(folder, 0o755); err != nil {
			return 0, err
		}
		for _, path := range b.paths {
			if err := copyFile(filepath.Join(folder, filepath.Base(path)), path, 0o644); err != nil {
				return 0, err
			}
		}
		inodes += len(b.paths) + 2
		files, stagedBytes = files+len(b.paths), stagedBytes+b.bytes+4*kib
	}
	return inodes, ctx.Err()
}

func copyFile(to, from string, perm fs.FileMode) error {
	data, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	return os.WriteFile(to, data, perm)
}

// makeGuest makes an ext4 disk that is 85% full, and writes the sum of its files
// to sumPath.
func makeGuest(ctx context.Context, path, sumPath string, sizeBytes int64) (err error) {
	stage := path + ".files"
	defer func() { err = errors.Join(err, os.RemoveAll(stage)) }()
	wantBytes := sizeBytes * 85 / 100
	inodes, err := stageFiles(ctx, stage, wantBytes/64, func(_ int, bytes int64) bool { return bytes >= wantBytes })
	if err != nil {
		return err
	}
	sum, _, err := sumTree(stage)
	if err != nil {
		return err
	}
	if err := os.WriteFile(sumPath, []byte(sum), 0o644); err != nil {
		return err
	}
	// Spare inodes and a journal would be long runs of zeros, which cost nothing to read.
	return tool(ctx, "mkfs.ext4", "-q", "-b", "4096", "-m", "0", "-N", fmt.Sprint(inodes+64),
		"-O", "^has_journal,^resize_inode", "-d", stage, path, fmt.Sprintf("%dk", sizeBytes/kib))
}

// sumTree returns a checksum of the names and contents under dir, and their size.
func sumTree(dir string) (sum string, totalBytes int64, err error) {
	crc := crc32.NewIEEE()
	buf := make([]byte, 256*kib)
	err = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		fmt.Fprintln(crc, strings.TrimPrefix(path, dir))
		n, err := io.CopyBuffer(crc, struct{ io.Reader }{f}, buf) // the wrapper makes it use buf
		totalBytes += n
		return errors.Join(err, f.Close())
	})
	return fmt.Sprintf("%08x %d", crc.Sum32(), totalBytes), totalBytes, err
}

// checkTree fails unless dir holds the files that img was made of, and returns their size.
func checkTree(dir string, img image) (totalBytes int64, err error) {
	got, totalBytes, err := sumTree(dir)
	if err != nil {
		return 0, err
	}
	want, err := os.ReadFile(sumPath(img.source))
	if err == nil && got != string(want) {
		err = fmt.Errorf("%w in the guest's files", errWrongBytes)
	}
	return totalBytes, err
}
