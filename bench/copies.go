package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

const qemuImg contestant = "qemu-img"

var copyRaces = []race{
	converting("export", "`export` of a sparse VMDK", 4, sparseVMDK, rawDisk, 1.3),
	converting("export-stream", "`export` of a streamOptimized VMDK", 4, streamVMDK, rawDisk, 3),
	converting("to-stream", "`convert` to streamOptimized", 8, sparseVMDK, streamVMDK, 2.5),
	converting("to-vmdk", "`convert` from VHD to sparse VMDK", 4, dynamicVHD, sparseVMDK, 1),
	converting("to-vhd", "`convert` from VMDK to dynamic VHD", 4, sparseVMDK, dynamicVHD, 1),
	converting("to-vhdx", "`convert` from VMDK to dynamic VHDX", 4, sparseVMDK, dynamicVHDX, 1),
	{"commit", "`commit` of a sparse VMDK", shareOfDisk(4, sparseVMDK), []entrant{
		{diskfuse, 0, committing(func(h *heat, top string) []string { return []string{h.binary(), "commit", top} })},
		// With -d, qemu too leaves the top layer as it is.
		{qemuImg, 1, committing(func(_ *heat, top string) []string { return []string{"qemu-img", "commit", "-d", top} })},
	}},
}

// shareOfDisk makes a guest that is the usual one's size over divisor.
func shareOfDisk(divisor int64, f format) func(store, context.Context) (image, error) {
	return func(s store, ctx context.Context) (image, error) { return s.share(ctx, divisor, f) }
}

func converting(name, title string, divisor int64, from, to format, atLeast float64) race {
	with := func(argv func(h *heat, out string) []string) func(*heat) error {
		return func(h *heat) error {
			out := filepath.Join(h.dir, "out."+to.ext)
			if _, err := h.time(argv(h, out), out); err != nil {
				return err
			}
			if info, err := os.Stat(out); err == nil && to == streamVMDK {
				h.sample.MadeBytes = info.Size()
			}
			return h.compare(out, to)
		}
	}
	ours := func(h *heat, out string) []string {
		switch to {
		case rawDisk:
			return []string{h.binary(), "export", h.img.path, out}
		case streamVMDK:
			return []string{h.binary(), "convert", "--type", "streamOptimized", h.img.path, out}
		}
		return []string{h.binary(), "convert", h.img.path, out}
	}
	theirs := func(h *heat, out string) []string {
		return []string{"qemu-img", "convert", "-f", from.driver, "-O", to.driver, "-o", to.options, h.img.path, out}
	}
	return race{name, title, shareOfDisk(divisor, from), []entrant{{diskfuse, 0, with(ours)}, {qemuImg, atLeast, with(theirs)}}}
}

// compare fails unless qemu reads the heat's disk from an image.
func (h *heat) compare(path string, f format) error {
	return tool(h.ctx, "qemu-img", "compare", "-f", "raw", "-F", f.driver, h.img.source, path)
}

// layerOver makes an empty base, and beside it a layer that holds the heat's whole disk.
func (h *heat) layerOver(base string) (top string, err error) {
	top = filepath.Join(filepath.Dir(base), "top.vmdk")
	return top, errors.Join(
		tool(h.ctx, "qemu-img", "create", "-f", "vmdk", base, fmt.Sprint(h.img.sizeBytes)),
		tool(h.ctx, "qemu-img", "convert", "-f", h.img.format.driver, "-O", "vmdk", "-F", "vmdk", "-B", filepath.Base(base), h.img.path, top),
		setCache(warm, []string{base, top}),
	)
}

// committing merges such a layer into its base.
func committing(argv func(h *heat, top string) []string) func(*heat) error {
	return func(h *heat) error {
		base := filepath.Join(h.dir, "base.vmdk")
		top, err := h.layerOver(base)
		if err != nil {
			return err
		}
		if _, err := h.time(argv(h, top), base, top); err != nil {
			return err
		}
		return h.compare(base, sparseVMDK)
	}
}
