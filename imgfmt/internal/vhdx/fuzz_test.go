package vhdx

import (
	"bytes"
	"context"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// fuzzWindows mutates the parts of file that are parsed, since most of its MiBs
// are not. An input is those parts end to end; mend then repairs the checksums.
func fuzzWindows(f *testing.F, file []byte, windows []layer.Span, mend func([]byte)) {
	var seed []byte
	for _, w := range windows {
		seed = append(seed, file[w.Start:w.End]...)
	}
	f.Add(seed, false, uint32(0))
	f.Add(seed, true, uint32(mib+1))
	f.Fuzz(func(t *testing.T, input []byte, salvage bool, lost uint32) {
		rest := append(bytes.Clone(input), seed[min(len(input), len(seed)):]...)
		for _, w := range windows {
			rest = rest[copy(file[w.Start:w.End], rest):]
		}
		mend(file)
		if img, err := tryOpen(t, hostfs.NewMemory("fuzz.vhdx", file[:len(file)-int(lost)%len(file)]), salvage); err == nil {
			exercise(t, img)
		}
	})
}

// exercise holds the first runs to the contract of Map, and Check to finding
// whatever Map calls bad.
func exercise(t *testing.T, img *image) {
	c := layer.NewChecker(context.Background())
	img.Check(c)
	buffer := make([]byte, 5000)
	for off, size, n := int64(0), img.Info().Size, 0; off < size && n < 200; n++ {
		run := img.Map(off, size-off)
		if run.Length < 1 || run.Length > size-off || run.Kind == layer.Stored && !hostfs.Contains(run.File, run.Offset, run.Length) {
			t.Fatalf("the run at %d is %+v", off, run)
		}
		if run.Kind != layer.Bad {
			must(t, readChain(buffer[:min(run.Length, int64(len(buffer)))], off, img))
		} else if c.Unmendable == 0 {
			t.Fatalf("the check missed %v", run.Err)
		}
		off += run.Length
	}
}

func window(off, length int64) layer.Span { return layer.Span{Start: off, End: off + length} }

func FuzzStructures(f *testing.F) {
	file, _ := smallChild(f)
	fuzzWindows(f, file, []layer.Span{
		window(headerOffset, 80), window(currentHeader, 80), window(regionTableOffset, 112),
		window(itemTable, 256), window(items, 360), window(bat, 32), window(bitmapEntry, 8), window(bitmapBlock+256, 8),
	}, func(b []byte) { seal(b) })
}

func FuzzLog(f *testing.F) {
	const sectors = 8
	path, _ := loggedDisk(f, testimg.VHDXLog{Entries: []testimg.VHDXLogEntry{
		logged(0, page(0, 2), zeros(1, 3)),
		logged(0, testimg.VHDXUpdate{Offset: bat, Data: append(le.AppendUint64(nil, payload|fullyPresent), make([]byte, 4088)...)}),
		logged(1, zeros(0, 600), page(2, 3), page(3, 4)),
		logged(1),
	}})
	// In a ring that the entries fill, mutations soon wrap.
	file := readFile(f, path)
	le.PutUint32(file[currentHeader+68:], sectors*logSectorBytes)
	var windows []layer.Span
	for i := range int64(sectors) {
		at := testimg.VHDXLogOffset + i*logSectorBytes
		windows = append(windows, window(at, 160), window(at+logSectorBytes-4, 4))
	}
	fuzzWindows(f, seal(file), windows, func(b []byte) {
		log := b[testimg.VHDXLogOffset:][:sectors*logSectorBytes]
		twice := bytes.Repeat(log, 2)
		for at := 0; at < len(log); at += logSectorBytes {
			if length := int(le.Uint32(log[at+8:])); bytes.HasPrefix(log[at:], []byte(entrySignature)) && length >= 8 && length <= len(log) {
				testimg.VHDXSeal(twice[at:][:length])
				copy(log[at:], twice[at:][:8])
			}
		}
	})
}

func FuzzLocator(f *testing.F) {
	file, _ := smallChild(f)
	f.Add(file[locatorItem:][:320])
	f.Fuzz(func(t *testing.T, b []byte) {
		var parent layer.Parent
		if err := parseLocator(b, &parent); err == nil && len(parent.IDs) == 0 {
			t.Fatal("a locator without a linkage was accepted")
		}
	})
}
