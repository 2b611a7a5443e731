package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

const encryptedDivisor = 4

var encryptedRaces = []race{{"bitlocker", "sequential read of a BitLocker volume, through a mount", store.bitLocker, []entrant{
	{diskfuse, 0, decrypting("disk/unlocked/disk.raw", func(h *heat, point string) []string { return []string{h.binary(), "mount", h.img.path, point} })},
	{"dislocker", 3, decrypting("dislocker-file", func(h *heat, point string) []string {
		return []string{"dislocker-fuse", "--readonly", "--clearkey", "-V", h.img.path, "--", point}
	})},
}}}

// bitLocker is a guest in AES-XTS-128, Windows's default, with a clear key.
func (s store) bitLocker(ctx context.Context) (image, error) {
	plain, err := s.share(ctx, encryptedDivisor, rawDisk)
	if err != nil {
		return plain, err
	}
	return s.get("bitlocker", rawDisk, plain.path, func(path string) error {
		content, err := os.ReadFile(plain.path)
		if err != nil {
			return err
		}
		return os.WriteFile(path, testimg.BitLocker{}.Encrypt(content), 0o644)
	})
}

// decrypting times a read of the file that a program mounts.
func decrypting(file string, mount func(h *heat, point string) []string) func(*heat) error {
	return func(h *heat) error {
		defer func() { _ = unix.Unmount(h.dir, unix.MNT_DETACH) }()
		argv, path, size := mount(h, h.dir), filepath.Join(h.dir, file), h.sizeBytes/encryptedDivisor
		if err := tool(h.ctx, argv[0], argv[1:]...); err != nil {
			return err
		}
		if _, err := h.time([]string{"dd", "if=" + path, "of=/dev/null", "bs=1M", fmt.Sprint("count=", size/mib)}); err != nil {
			return err
		}
		return tool(h.ctx, "cmp", "--bytes", fmt.Sprint(size), path, h.img.source)
	}
}
