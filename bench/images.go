package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
)

// A format is a kind of image.
type format struct {
	name, ext string
	// driver and options are qemu's, if it reads the format.
	driver, options string
	// mounter is the format's own program for FUSE, if it is measured, and mounted the file that it shows.
	mounter, mounted string
}

var (
	rawDisk       = format{"raw", "raw", "raw", "preallocation=off", "", ""}
	sparseVMDK    = format{"sparse", "vmdk", "vmdk", "subformat=monolithicSparse", "vmdkmount", "vmdk1"}
	streamVMDK    = format{"stream", "vmdk", "vmdk", "subformat=streamOptimized", "vmdkmount", "vmdk1"}
	flatVMDK      = format{"flat", "vmdk", "vmdk", "subformat=monolithicFlat", "vmdkmount", "vmdk1"}
	dynamicVHD    = format{"vhd", "vhd", "vpc", "subformat=dynamic,force_size=on", "vhdimount", "vhdi1"}
	dynamicVHDX   = format{"vhdx", "vhdx", "vhdx", "subformat=dynamic", "vhdimount", "vhdi1"}
	plainQCOW2    = format{"qcow2", "qcow2", "qcow2", "compat=1.1", "", ""}
	dynamicVDI    = format{"vdi", "vdi", "vdi", "static=off", "", ""}
	compressedE01 = format{"e01", "E01", "", "", "ewfmount", "ewf1"}
)

type image struct {
	format    format
	path      string
	files     []string // every host file that holds a part of it
	source    string   // the raw file with the same bytes
	sizeBytes int64    // of the virtual disk
}

// A store makes images on first use and keeps them, each in its own folder.
type store struct {
	dir       string
	diskBytes int64
}

// get returns the named image. If it is missing, build makes it at the given
// path, in a folder that takes its final name only once it is complete.
func (s store) get(name string, f format, source string, build func(path string) error) (image, error) {
	dir := filepath.Join(s.dir, name+"-"+f.name)
	img := image{format: f, path: filepath.Join(dir, "disk."+f.ext), source: source}
	if source == "" {
		img.source = img.path
	}
	if _, err := os.Stat(img.path); err != nil {
		fmt.Printf("(making %s)\n", filepath.Base(dir))
		partial := dir + ".partial"
		if err := errors.Join(os.RemoveAll(dir), os.RemoveAll(partial), os.MkdirAll(partial, 0o755)); err != nil {
			return img, err
		}
		if err := build(filepath.Join(partial, filepath.Base(img.path))); err != nil {
			return img, errors.Join(err, os.RemoveAll(partial))
		}
		if err := os.Rename(partial, dir); err != nil {
			return img, err
		}
	}
	info, err := os.Stat(img.source)
	if err != nil {
		return img, err
	}
	img.sizeBytes = info.Size()
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		img.files = append(img.files, filepath.Join(dir, e.Name()))
	}
	return img, err
}

func (s store) convert(ctx context.Context, name string, raw image, f format) (image, error) {
	if f == rawDisk {
		return raw, nil
	}
	return s.get(name, f, raw.path, func(path string) error {
		if f == compressedE01 {
			return tool(ctx, "ewfacquire", "-u", "-q", "-c", "fast", "-t", strings.TrimSuffix(path, ".E01"), raw.path)
		}
		err := tool(ctx, "qemu-img", "convert", "-f", "raw", "-O", f.driver, "-o", f.options, raw.path, path)
		if err != nil || f != flatVMDK {
			return err
		}
		return relabelAsVMFS(path)
	})
}

// relabelAsVMFS describes a flat extent as ESXi does. vmdkmount refuses
// monolithicFlat, and would otherwise be missing from that row.
func relabelAsVMFS(path string) error {
	descriptor, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	relabel := strings.NewReplacer(`"monolithicFlat"`, `"vmfs"`, `FLAT "disk-flat.vmdk" 0`, `VMFS "disk-flat.vmdk"`)
	return os.WriteFile(path, []byte(relabel.Replace(string(descriptor))), 0o644)
}

func sumPath(rawPath string) string { return rawPath + ".sum" }

func (s store) guest(ctx context.Context, name string, sizeBytes int64, f format) (image, error) {
	raw, err := s.get(name, rawDisk, "", func(path string) error { return makeGuest(ctx, path, sumPath(path), sizeBytes) })
	if err != nil {
		return raw, err
	}
	return s.convert(ctx, name, raw, f)
}

// disk is the usual disk.
func (s store) disk(ctx context.Context, f format) (image, error) {
	return s.guest(ctx, "disk", s.diskBytes, f)
}

// tarDivisor keeps the disk small for tar, which cannot be stopped early: its
// speed depends on which files it has reached.
const tarDivisor = 8

// share is a disk like the usual one, of that size over divisor.
func (s store) share(ctx context.Context, divisor int64, f format) (image, error) {
	return s.guest(ctx, fmt.Sprint("share", divisor), s.diskBytes/divisor, f)
}

// A piece is a range of one raw file and its place in another.
type piece struct{ from, to, bytes int64 }

// writePieces makes a sparse file that holds only the given pieces of source.
func writePieces(path string, sizeBytes int64, source string, pieces []piece) error {
	in, err := os.Open(source)
	if err != nil {
		return err
	}
	out, err := os.Create(path)
	if err != nil {
		return errors.Join(err, in.Close())
	}
	err = out.Truncate(sizeBytes)
	for i := 0; i < len(pieces) && err == nil; i++ {
		p := pieces[i]
		_, err = io.CopyN(io.NewOffsetWriter(out, p.to), io.NewSectionReader(in, p.from, p.bytes), p.bytes)
	}
	return errors.Join(err, in.Close(), out.Close())
}

// nearlyEmpty is a sparse VMDK whose data lies evenly over it, 1 MiB at a time.
func (s store) nearlyEmpty(ctx context.Context, sizeBytes, dataBytes int64) (image, error) {
	disk, err := s.disk(ctx, rawDisk)
	if err != nil {
		return disk, err
	}
	name := fmt.Sprintf("%dM-in-%dM", dataBytes/mib, sizeBytes/mib)
	raw, err := s.get(name, rawDisk, "", func(path string) error {
		var pieces []piece
		for i := range dataBytes / mib {
			pieces = append(pieces, piece{s.diskBytes/4 + i*mib, i * (sizeBytes / dataBytes) * mib, mib})
		}
		return writePieces(path, sizeBytes, disk.path, pieces)
	})
	if err != nil {
		return raw, err
	}
	return s.convert(ctx, name, raw, sparseVMDK)
}

const (
	chainLayers     = 32
	chainPieceBytes = 256 * kib
)

// chain is the usual disk with each piece of it dealt to a random layer.
func (s store) chain(ctx context.Context) (image, error) {
	disk, err := s.disk(ctx, rawDisk)
	if err != nil {
		return disk, err
	}
	return s.get("chain", sparseVMDK, disk.path, func(top string) error {
		var layers [chainLayers][]piece
		random := rand.New(rand.NewPCG(1, 2))
		for offset := int64(0); offset < s.diskBytes; offset += chainPieceBytes {
			i := random.IntN(chainLayers)
			layers[i] = append(layers[i], piece{offset, offset, chainPieceBytes})
		}
		dir := filepath.Dir(top)
		share := filepath.Join(dir, "share.raw")
		var parent []string
		for i, pieces := range layers {
			path := filepath.Join(dir, fmt.Sprintf("layer%02d.vmdk", i))
			if i == chainLayers-1 {
				path = top
			}
			if err := writePieces(share, s.diskBytes, disk.path, pieces); err != nil {
				return err
			}
			if err := tool(ctx, "qemu-img", append([]string{"create", "-f", "vmdk", path, fmt.Sprint(s.diskBytes)}, parent...)...); err != nil {
				return err
			}
			// Opened without its parent, the layer takes the data and none of the holes.
			target := "driver=vmdk,backing=,file.filename=" + qemuEscape(path)
			if err := tool(ctx, "qemu-img", "convert", "-n", "--target-is-zero", "-f", "raw", share, "--target-image-opts", target); err != nil {
				return err
			}
			if err := os.Remove(share); err != nil {
				return err
			}
			parent = []string{"-F", "vmdk", "-b", filepath.Base(path)}
		}
		return tool(ctx, "qemu-img", "compare", "-f", "raw", "-F", "vmdk", disk.path, top)
	})
}

// tenfold is a VMDK of ten extents, each a hard link to one: ten times the grains
// and tables to keep track of, in no more room on the host.
func (s store) tenfold(name string, one image) (image, error) {
	ten, err := s.get(name, one.format, one.source, func(path string) error {
		descriptor := "# Disk DescriptorFile\nversion=1\nCID=00000001\nparentCID=ffffffff\ncreateType=\"twoGbMaxExtentSparse\"\n"
		for i := range 10 {
			name := fmt.Sprintf("disk-s%03d.vmdk", i+1)
			descriptor += fmt.Sprintf("RW %d SPARSE %q\n", one.sizeBytes/512, name)
			if err := os.Link(one.path, filepath.Join(filepath.Dir(path), name)); err != nil {
				return err
			}
		}
		return os.WriteFile(path, []byte(descriptor), 0o644)
	})
	ten.sizeBytes = 10 * one.sizeBytes
	return ten, err
}

// qemuEscape quotes a value in one of qemu's comma-separated options.
func qemuEscape(s string) string { return strings.ReplaceAll(s, ",", ",,") }
