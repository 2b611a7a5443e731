package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
)

var errWrongBytes = errors.New("wrong bytes")

// checkRead compares a mounted file with its source: all of it, or both ends and
// some places in between that differ from run to run. A disk that is larger than
// its source repeats it.
func checkRead(path, source string, sizeBytes int64, all bool) error {
	got, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = got.Close() }()
	want, err := os.Open(source)
	if err != nil {
		return err
	}
	defer func() { _ = want.Close() }()
	info, err := want.Stat()
	if err != nil {
		return err
	}
	const window = 128 * kib
	offsets := []int64{0, sizeBytes - window}
	for range 16 {
		offsets = append(offsets, rand.Int64N(sizeBytes/window)*window)
	}
	for offset := int64(0); all && offset < sizeBytes; offset += window {
		offsets = append(offsets, offset)
	}
	a, b := make([]byte, window), make([]byte, window)
	for _, offset := range offsets {
		if _, err := got.ReadAt(a, offset); err != nil {
			return fmt.Errorf("reading at byte %d: %w", offset, err)
		}
		if _, err := want.ReadAt(b, offset%info.Size()); err != nil {
			return err
		}
		if !bytes.Equal(a, b) {
			return fmt.Errorf("%w in the 128 KiB at byte %d", errWrongBytes, offset)
		}
	}
	if n, _ := got.ReadAt(a[:1], sizeBytes); n > 0 {
		return fmt.Errorf("%w: the disk goes on past byte %d", errWrongBytes, sizeBytes)
	}
	return nil
}

// fio fills each block with its offset and this text, over and over. Together
// they are 263 bytes, a prime, so no two pages of a block are alike.
var filler = strings.Repeat("abcdefghijklmnopq", 15)

// checkWritten reads a closed image with qemu-img.
func checkWritten(ctx context.Context, j job, blocks int64) error {
	path := j.img.path
	if j.img.format != rawDisk {
		path += ".raw"
		if err := tool(ctx, "qemu-img", "convert", "-f", j.img.format.driver, "-O", "raw", j.img.path, path); err != nil {
			return err
		}
	}
	return checkBlocks(path, j.work.blockBytes, blocks)
}

// checkBlocks requires so many blocks of fio's, each in its place, and zeros elsewhere.
func checkBlocks(path string, blockBytes, want int64) error {
	var found int64
	zeros := make([]byte, blockBytes)
	err := eachStored(path, blockBytes, func(offset int64, block []byte) error {
		if bytes.Equal(block, zeros) {
			return nil
		}
		found++
		unit := append(binary.LittleEndian.AppendUint64(nil, uint64(offset)), filler...)
		if !bytes.HasPrefix(block, unit) || !bytes.HasPrefix(block, block[len(unit):]) {
			return fmt.Errorf("%w in the block written at byte %d", errWrongBytes, offset)
		}
		return nil
	})
	if err == nil && found != want {
		return fmt.Errorf("%w: %d blocks were written and the image holds %d", errWrongBytes, want, found)
	}
	return err
}
