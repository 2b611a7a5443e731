package partition

import (
	"bytes"
	"io"
)

// trailerBytes is how much may follow the backup GPT. Ransomware appends its
// keys to a file, and some tools round a disk's size up.
const trailerBytes = 4 << 20

// readLoneBackup looks for the backup GPT of a disk whose start is overwritten.
// That is also what is left of a table that was erased on purpose, so only the
// user's wish to salvage makes it count.
func readLoneBackup(r io.ReaderAt, size int64, statedSectorBytes int) (Table, bool) {
	s := scanner{r: r, size: size}
	start := max(size-trailerBytes, 0) &^ (largeSector - 1)
	tail, err := s.read(start, int(size-start))
	if err != nil {
		return Table{}, false
	}
	for _, sectorSize := range gptSectorSizes(statedSectorBytes) {
		// A few tries are enough, and each may read a large array.
		for at, tries := len(tail)&^(sectorSize-1)-sectorSize, 0; at >= 0 && tries < 8; at -= sectorSize {
			lba := uint64(start+int64(at)) / uint64(sectorSize)
			if lba <= primaryLBA || !bytes.HasPrefix(tail[at:], []byte(gptSignature)) {
				continue
			}
			if _, err := s.loadGPT(lba, sectorSize); err == nil {
				s.warn("the disk's start has no partition table, so the backup GPT at sector %d is used; it may be of an earlier layout", lba)
				return s.table, true
			}
			tries++
		}
	}
	return Table{}, false
}
