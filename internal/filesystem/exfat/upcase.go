package exfat

import (
	"unicode"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

const (
	upCaseChecksum = 4 // in its directory entry
	maxUpCaseUnits = 1 << 16
	// identityMark is followed by a number of characters that are their own upper case.
	identityMark = 0xffff
)

// upCaseTable holds the characters that have another upper case. It is nil where
// the volume's cannot be read.
type upCaseTable map[rune]rune

func (t upCaseTable) upper(r rune) rune {
	if t == nil {
		return unicode.ToUpper(r)
	}
	if upper, differs := t[r]; differs {
		return upper
	}
	return r
}

func (f *fileSystem) readUpCase() (upCaseTable, error) {
	root, err := f.FolderChain(f.rootCluster)
	if err != nil {
		return nil, err
	}
	var entry []byte
	if err := root.Walk(0, func(_ int64, b []byte) bool {
		if b[0] == typeUpCase {
			entry = b
		}
		return entry == nil && b[0] != typeEnd
	}); err != nil {
		return nil, err
	}
	if entry == nil || le.Uint64(entry[entryDataLength:]) > 2*maxUpCaseUnits {
		return nil, filesystem.Damaged("the root directory names none of a possible size")
	}
	stored := make([]byte, le.Uint64(entry[entryDataLength:]))
	chain, err := f.Chain(le.Uint32(entry[entryFirstCluster:]), int64(len(stored)))
	if err != nil {
		return nil, err
	}
	if err := rangemap.ReadFull(rangemap.NewView(chain, int64(len(stored))), stored, 0); err != nil {
		return nil, err
	}
	if checksum32(0, stored) != le.Uint32(entry[upCaseChecksum:]) {
		return nil, filesystem.Damaged("it fails its checksum")
	}
	return decodeUpCase(stored), nil
}

func decodeUpCase(stored []byte) upCaseTable {
	table := upCaseTable{}
	for r := rune(0); len(stored) >= 2 && r < maxUpCaseUnits; stored = stored[2:] {
		upper := rune(le.Uint16(stored))
		if upper == identityMark && len(stored) >= 4 {
			stored = stored[2:]
			r += rune(le.Uint16(stored))
			continue
		}
		if upper != r {
			table[r] = upper
		}
		r++
	}
	return table
}
