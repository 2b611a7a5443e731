package ova

import (
	"archive/tar"
	"bufio"
	"bytes"
	"errors"
	"io"
	"strings"

	"github.com/klauspost/compress/gzip"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// This file has what cannot be read in place: gzip, and tar's sparse members.

const (
	gzipMagic     = "\x1f\x8b\x08"
	gzipExtension = ".gz"
	// Holes take time to unpack, so sparse members may grow only as much as gzip can.
	maxSparseGrowth = 1024
	// A smaller archive may grow as much as one of this size.
	smallArchiveBytes = 64 << 10
	// Each sparse member is found again from the archive's start.
	maxMembersBeforeSparse = 1024
)

// isGzippedTar reports whether head is the start of a gzipped tar archive, as a Vagrant box is.
func isGzippedTar(head []byte) bool {
	if !bytes.HasPrefix(head, []byte(gzipMagic)) {
		return false
	}
	r, err := gzip.NewReader(bytes.NewReader(head))
	if err != nil {
		return false
	}
	block := make([]byte, blockBytes)
	_, err = io.ReadFull(r, block)
	return err == nil && Detect(block)
}

// gunzip returns what f holds, under its name without ".gz".
func (a *Archive) gunzip(f hostfs.File) (hostfs.File, error) {
	unpacked, err := a.env.Unpack(f.Name(), func(w io.Writer, progress func(done, total int64)) error {
		defer progress(f.Size(), f.Size())
		const bufferBytes = 256 << 10
		packed := bufio.NewReaderSize(&watchedReader{Reader: io.NewSectionReader(f, 0, f.Size()), total: f.Size(), progress: progress}, bufferBytes)
		var r gzip.Reader
		for {
			if err := r.Reset(packed); err != nil {
				return err
			}
			// Left to itself, the reader would take padding for a damaged stream.
			r.Multistream(false)
			if _, err := io.Copy(w, &r); err != nil {
				return err
			}
			if next, _ := packed.Peek(1); len(next) == 0 || next[0] == 0 {
				return onlyZeros(packed)
			}
		}
	})
	if err != nil {
		return nil, err
	}
	return hostfs.Section(strings.TrimSuffix(f.Name(), gzipExtension), unpacked, 0, unpacked.Size()), nil
}

func onlyZeros(r io.ByteReader) error {
	for {
		switch b, err := r.ReadByte(); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case b != 0:
			return errors.New("other data follows the gzip stream")
		}
	}
}

// fillHoles returns a sparse member. Package tar keeps its map to itself.
func (a *Archive) fillHoles(name string, m member) (hostfs.File, error) {
	return a.env.Unpack(a.pathOf(name)+" (sparse)", func(w io.Writer, progress func(done, total int64)) error {
		defer progress(m.size, m.size)
		reader := tar.NewReader(io.NewSectionReader(a.file, 0, a.file.Size()))
		for range m.sparsePlace {
			if _, err := reader.Next(); err != nil && !errors.Is(err, tar.ErrInsecurePath) {
				return err
			}
		}
		_, err := io.Copy(w, &watchedReader{Reader: reader, total: m.size, progress: progress})
		return err
	})
}

// watchedReader tells how far it has read.
type watchedReader struct {
	io.Reader
	done, total int64
	progress    func(done, total int64)
}

func (r *watchedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.done += int64(n)
	r.progress(r.done, r.total)
	return n, err
}

func readHead(f hostfs.File, length int64) ([]byte, error) {
	head := make([]byte, min(length, f.Size()))
	return head, layer.Read(f, head, 0)
}
