package testimg

import (
	"os"
	"testing"
)

const vhdxLogSector = 4096

// VHDXLog describes the log that a crash leaves in a file that [VHDX.Write] made.
type VHDXLog struct {
	// Start is where in the log the first entry goes. The rest follow, and wrap.
	Start   int64
	Entries []VHDXLogEntry
	// FlushedSize and LastSize are the file sizes that the entries record. 0 is
	// the present size.
	FlushedSize, LastSize int64
}

// VHDXLogEntry is one entry of a log.
type VHDXLogEntry struct {
	Updates []VHDXUpdate
	// Tail is the index of the oldest entry still to be replayed, at most this one's.
	Tail int
	Torn bool // fails its checksum
}

// VHDXUpdate is a change at a file offset: 4 KiB of Data, or else Zeros bytes of zeros.
type VHDXUpdate struct {
	Offset int64
	Data   []byte
	Zeros  int64
}

// Write puts the log into the file, and marks it as pending.
func (l VHDXLog) Write(t testing.TB, path string) {
	t.Helper()
	f, err := os.Open(path)
	vhdxMust(t, err)
	defer func() { _ = f.Close() }()
	info, err := f.Stat()
	vhdxMust(t, err)
	for _, size := range []*int64{&l.FlushedSize, &l.LastSize} {
		if *size == 0 {
			*size = info.Size()
		}
	}
	id := vhdxGUID(VHDXLinkage("log"))
	header := VHDXWrite{VHDXHeaderOffset + 64<<10, make([]byte, 4096)}
	_, err = f.ReadAt(header.Data, header.Offset)
	vhdxMust(t, err)
	copy(header.Data[48:], id)
	VHDXSeal(header.Data)

	parts, starts, at := []VHDXWrite{header}, []int64(nil), l.Start
	for i, e := range l.Entries {
		starts = append(starts, at)
		sequence := uint64(7<<32 + i) // both halves are in use
		descriptors, data := e.pack(sequence)
		headBytes := (64 + len(descriptors) + vhdxLogSector - 1) / vhdxLogSector * vhdxLogSector
		entry := append(vhdxPack(headBytes, "loge", uint32(0), uint32(headBytes+len(data)), uint32(starts[e.Tail]), sequence,
			uint32(len(e.Updates)), uint32(0), id, l.FlushedSize, l.LastSize, descriptors), data...)
		if VHDXSeal(entry); e.Torn {
			entry[len(entry)-100]++
		}
		for ; len(entry) > 0; entry, at = entry[vhdxLogSector:], (at+vhdxLogSector)%VHDXLogBytes {
			parts = append(parts, VHDXWrite{VHDXLogOffset + at, entry[:vhdxLogSector]})
		}
	}
	VHDXPatch(t, path, parts...)
}

func (e VHDXLogEntry) pack(sequence uint64) (descriptors, data []byte) {
	for _, u := range e.Updates {
		if u.Data == nil {
			descriptors = append(descriptors, vhdxPack(0, "zero", uint32(0), u.Zeros, u.Offset, sequence)...)
			continue
		}
		descriptors = append(descriptors, vhdxPack(0, "desc", u.Data[4092:], u.Data[:8], u.Offset, sequence)...)
		data = append(data, vhdxPack(0, "data", uint32(sequence>>32), u.Data[8:4092], uint32(sequence))...)
	}
	return descriptors, data
}
