package qcow2

import (
	"fmt"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// The types of header extension that matter to a reader. Others are skipped.
const (
	endOfExtensions        = 0
	backingFormatExtension = 0xe2792aca
	featureNamesExtension  = 0x6803f857
	bitmapsExtension       = 0x23852875
	dataFileExtension      = 0x44415441
)

// extensions is what the header extensions hold.
type extensions struct {
	backingFormat, dataFileName string
	featureNames, bitmaps       []byte // as stored
}

// readExtensions reads what lies between the header and the backing file's name.
// Each extension is a type, a length, and data that is padded to 8 bytes.
func (h *header) readExtensions(cluster []byte) error {
	const headBytes = 8
	end := int64(len(cluster))
	if h.BackingFileOffset != 0 {
		end = int64(h.BackingFileOffset)
	}
	for at := int64(h.HeaderLength); at+headBytes <= end; {
		kind, length := be.Uint32(cluster[at:]), int64(be.Uint32(cluster[at+4:]))
		if kind == endOfExtensions {
			break
		}
		if at+headBytes+length > end {
			return layer.Malformed(h.file, at, "a header extension of %d bytes does not fit the space for it", length)
		}
		switch data := cluster[at+headBytes:][:length]; kind {
		case backingFormatExtension:
			h.backingFormat = text(data)
		case dataFileExtension:
			h.dataFileName = text(data)
		case featureNamesExtension:
			h.featureNames = slices.Clone(data)
		case bitmapsExtension:
			h.bitmaps = slices.Clone(data)
		}
		at += headBytes + layer.RoundUp(length, 8)
	}
	return nil
}

// nameFeatures describes incompatible features, in the image's own words if it
// has any. An entry of its table is a type, a bit's number and a name.
func (e *extensions) nameFeatures(features uint64) (names []string) {
	const nameEntryBytes, incompatibleType = 48, 0
	for bit := range byte(64) {
		if features>>bit&1 == 0 {
			continue
		}
		name := fmt.Sprint("bit ", bit)
		for entry := range slices.Chunk(e.featureNames, nameEntryBytes) {
			if len(entry) == nameEntryBytes && entry[0] == incompatibleType && entry[1] == bit {
				name = fmt.Sprintf("%q (bit %d)", text(entry[2:]), bit)
			}
		}
		names = append(names, name)
	}
	return names
}
