package vhdx

import (
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func put32(off int, v uint32) edit { return put(off, le.AppendUint32(nil, v)...) }

// wantEdge checks that a file opens with a value at a limit, and not with the next.
func wantEdge(t *testing.T, file []byte, limit, next uint32, refusal string, with func(value uint32) []edit) {
	t.Helper()
	_, err := tryOpen(t, edited(file, with(limit)), false)
	must(t, err)
	_, err = tryOpen(t, edited(file, with(next)), false)
	wantError(t, err, refusal)
}

func TestLimitsAtTheirEdges(t *testing.T) {
	file := readFile(t, build(t, testimg.VHDX{Size: mib}))
	wantEdge(t, file, 256*mib, 512*mib, "block size", func(size uint32) []edit { return []edit{put32(items, size)} })
	wantEdge(t, file, 2047, 2048, "metadata table's header", func(count uint32) []edit {
		return []edit{put(itemTable+10, byte(count), byte(count>>8))}
	})
	wantEdge(t, file, 2047, 2048, "past the limit of 2047", func(count uint32) []edit {
		edits := []edit{put32(regionTableOffset+8, count)}
		for i := 2; i < 2047; i++ { // empty regions, each with a GUID of its own
			edits = append(edits, put32(regionTableOffset+16+32*i, uint32(i)))
		}
		return append(edits, seal)
	})

	// The metadata moves to a region at the end that has room for a long first item.
	moved := len(file)
	file = slices.Concat(file, file[itemTable:][:mib], make([]byte, mib))
	entry := regionTableOffset + 16
	if guid(file[entry:]) != metadataRegion {
		entry += 32
	}
	wantEdge(t, file, mib, mib+1, "bytes long", func(length uint32) []edit {
		return []edit{put64(entry+16, uint64(moved)), put32(entry+24, 2*mib), put32(moved+32+20, length), seal}
	})
}

func TestALogOfTheMostUpdates(t *testing.T) {
	if testing.Short() {
		t.Skip("the log has 32 MiB")
	}
	const logBytes, sequence, limit = 33 * mib, 1, 1 << 20
	file := readFile(t, build(t, testimg.VHDX{Size: mib}))
	logAt, id := len(file), []byte("a log's own GUID")
	// Each update zeroes no bytes.
	update := le.AppendUint64(append([]byte("zero"), make([]byte, 20)...), sequence)
	wantEdge(t, append(file, make([]byte, logBytes)...), limit, limit+1, "past the limit of 1048576", func(count uint32) []edit {
		length := (64 + 32*count + 4095) &^ 4095
		return []edit{
			put(currentHeader+48, id...), put32(currentHeader+68, logBytes), put64(currentHeader+72, uint64(logAt)), seal,
			put(logAt, []byte("loge")...), put32(logAt+8, length), put64(logAt+16, sequence), put32(logAt+24, count), put(logAt+32, id...),
			put(logAt+64, slices.Repeat(update, int(count))...),
			func(b []byte) []byte { testimg.VHDXSeal(b[logAt:][:length]); return b },
		}
	})
}
