package ewf

import (
	"fmt"
	"slices"
)

// An error2 section is a header that begins with a count, that many entries, and
// their checksum. An entry is a first sector and a count of sectors.
const (
	errorsHeaderBytes = 520
	errorEntryBytes   = 8

	// maxErrorRanges is how many entries are read, and maxListedErrors how many a report spells out.
	maxErrorRanges  = 1 << 20
	maxListedErrors = 1000
)

func (d *description) readErrors(s section) error {
	header, err := s.readSealed(0, errorsHeaderBytes)
	if err != nil {
		return err
	}
	count := int64(le.Uint32(header))
	if count == 0 {
		return nil
	}
	if count > maxErrorRanges {
		return s.damaged(fmt.Sprintf("has more ranges than the limit of %d, and is not used", maxErrorRanges))
	}
	entries, err := s.readSealed(errorsHeaderBytes, count*errorEntryBytes+checksumBytes)
	if err != nil {
		return err
	}
	d.unreadRanges, d.unreadSectors = nil, 0
	for entry := range slices.Chunk(entries[:count*errorEntryBytes], errorEntryBytes) {
		first, sectors := le.Uint32(entry), le.Uint32(entry[4:])
		if d.unreadSectors += int64(sectors); len(d.unreadRanges) < maxListedErrors {
			d.unreadRanges = append(d.unreadRanges, fmt.Sprintf("%d+%d", first, sectors))
		}
	}
	if count > maxListedErrors {
		d.unreadRanges = append(d.unreadRanges, fmt.Sprintf("and %d more", count-maxListedErrors))
	}
	return nil
}
