package chain

import (
	"bufio"
	"bytes"
	"errors"
	"io/fs"
	"os"
	"syscall"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	unpackBufferBytes = 1 << 20
	// holeBytes is the shortest stretch of zeros that is left out of a scratch file.
	holeBytes = 64 << 10
)

// unpackedFile is a scratch file that holds what could not be read in place.
type unpackedFile struct {
	scratch *os.File
	// damage says why the content ends early, or may be wrong.
	damage error
}

// unpack implements [layer.ArchiveEnv.Unpack]. The disks of one archive share the result.
func (b *builder) unpack(name string, fill layer.Unpacker) (hostfs.File, error) {
	memo := b.opts.archive
	u, done := memo.unpacked[name]
	if !done {
		var err error
		if u, err = unpackToScratch(name, fill, b.opts.Unpacking); err != nil {
			return nil, err
		}
		memo.unpacked[name] = u
	}
	if u.damage != nil {
		damage := layer.Errorf(name, "it cannot be unpacked whole: %v", u.damage).Wrap(u.damage)
		if !b.opts.Salvage {
			return nil, damage.Advise(layer.AdviceSalvage)
		}
		b.disk.warn(damage)
	}
	f, err := hostfs.ReadScratch(name+" (unpacked)", u.scratch)
	if err != nil {
		return nil, err
	}
	b.disk.files = append(b.disk.files, f)
	return hostfs.Section(name, f, 0, f.Size()), nil
}

func unpackToScratch(name string, fill layer.Unpacker, progress func(done, total int64)) (unpackedFile, error) {
	dir := hostfs.ScratchDir()
	hostFailed := func(err error) error {
		cause := err
		if failed, ok := errors.AsType[*fs.PathError](err); ok {
			cause = failed.Err
		}
		advice := "set TMPDIR to a folder that you may write to"
		if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG) {
			advice = "set TMPDIR to a folder with more room"
		}
		return layer.Errorf(name, "it must be unpacked to be read, which failed in %s: %v", dir, cause).Advise(advice).Wrap(err)
	}
	scratch, err := hostfs.NewScratch(dir)
	if err != nil {
		return unpackedFile{}, hostFailed(err)
	}
	if progress == nil {
		progress = func(_, _ int64) {}
	}
	sparse := &sparseWriter{file: scratch}
	buffered := bufio.NewWriterSize(sparse, unpackBufferBytes)
	damage := fill(buffered, progress)
	// A failed write makes Flush fail too.
	if err = buffered.Flush(); err == nil {
		err = scratch.Truncate(sparse.size)
	}
	switch {
	case err != nil:
		err = hostFailed(err)
	case layer.FromHost(damage):
		err = damage
	default:
		return unpackedFile{scratch, damage}, nil
	}
	_ = scratch.Close()
	return unpackedFile{}, err
}

// sparseWriter appends to a file, and leaves holes for zeros.
type sparseWriter struct {
	file *os.File
	size int64
}

var zeroHole [holeBytes]byte

func (w *sparseWriter) Write(p []byte) (done int, err error) {
	for done < len(p) {
		block := p[done:min(done+holeBytes, len(p))]
		if !bytes.Equal(block, zeroHole[:len(block)]) {
			if _, err := w.file.WriteAt(block, w.size); err != nil {
				return done, err
			}
		}
		done, w.size = done+len(block), w.size+int64(len(block))
	}
	return done, nil
}
