package bitlocker

import (
	"bytes"
	"fmt"
	"io"
	"sort"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/sectorcrypt"
)

const (
	// maxOffset is far past any disk, and keeps sums of offsets from overflowing.
	maxOffset = 1 << 60
	// vistaBootBytes at the start of a Vista volume are never encrypted.
	vistaBootBytes = 8 << 10
)

// layout is the map of an unlocked volume.
type layout struct {
	sectorBytes int64
	salvaged    bool
	// stored is the volume as it lies, decrypted is all of it deciphered, and
	// judged is whichever of the two the judge finds right for each sector.
	stored            rangemap.Source
	decrypted, judged io.ReaderAt
	judge             judge

	// The first displacedBytes lie at displacedTo.
	displacedBytes, displacedTo int64
	// reserved is BitLocker's own, and doubtful is what the metadata cannot vouch for.
	reserved, doubtful rangemap.Spans
	// With encrypt-on-write the regions overrule ciphertext, and a part of it that none covers is doubtful.
	ciphertext     rangemap.Span
	encryptOnWrite bool
	regions        []region
}

// newLayout needs no cipher for a volume that is decrypted.
func newLayout(stored *volume.Volume, h *volumeHeader, m *metadata, cipher *sectorcrypt.Cipher, warn warner) (rangemap.Mapper, error) {
	l := &layout{sectorBytes: h.sectorBytes, salvaged: stored.Salvaged, stored: stored, ciphertext: rangemap.Span{End: m.Watermark}}
	if !l.isSectorOffset(m.Watermark) {
		return nil, fmt.Errorf("its metadata is damaged: the encrypted part cannot end at byte %d", m.Watermark)
	}
	if m.Watermark > stored.Size() {
		warn("the BitLocker volume is cut short: it has %d of %d bytes", stored.Size(), m.Watermark)
	}
	if cipher == nil {
		l.ciphertext.End = 0
	} else {
		l.judge = judge{stored: stored, cipher: cipher, sectorBytes: int(h.sectorBytes)}
		l.decrypted, l.judged = cipher.Reader(stored), sectorcrypt.BySector(int(h.sectorBytes), l.judge.readSectors)
		switch {
		case h.encryptOnWrite:
			l.readBitmaps(h.eowOffsets, warn)
		case m.State == stateConverting:
			l.doubtConversion(m)
		}
		// Vista clears the watermark when it is done, and encrypt-on-write uses it only as the volume's end.
		if m.State == stateEncrypted && m.Watermark == 0 || m.State != stateEncrypted && h.encryptOnWrite {
			l.ciphertext.End = maxOffset
		}
	}
	if l.doubtful = l.doubtful.Merged(); len(l.doubtful) > 0 {
		warn("BitLocker was converting the sectors from byte %d on; %s", l.doubtful[0].Start, doubtConsequence)
	}

	areaBytes := int64(metadataAreaBytes)
	if m.Version == versionVista {
		areaBytes = max(vistaMetadataAreaBytes, h.clusterBytes)
		l.ciphertext.Start = min(vistaBootBytes, l.ciphertext.End)
	} else {
		l.displacedBytes, l.displacedTo = max(int64(m.DisplacedSectors), 1)*h.sectorBytes, m.DisplacedTo
		if !l.isSectorOffset(l.displacedTo) || l.displacedTo < l.displacedBytes {
			return nil, fmt.Errorf("its metadata is damaged: the first sectors cannot lie at byte %d", l.displacedTo)
		}
		l.reserve(l.displacedTo, l.displacedBytes)
	}
	for _, off := range m.Offsets {
		l.reserve(off, areaBytes)
	}
	l.reserved = l.reserved.Merged()
	if m.Version == versionVista {
		return l.withVistaBootSectors(h, m.DisplacedTo), nil
	}
	return l, nil
}

func (l *layout) isSectorOffset(off int64) bool {
	return off >= 0 && off <= maxOffset && off%l.sectorBytes == 0
}

func (l *layout) reserve(start, size int64) { l.addSectors(&l.reserved, start, size) }
func (l *layout) doubt(start, size int64)   { l.addSectors(&l.doubtful, start, size) }

// addSectors takes in the sectors that a range touches. One that lies outside every volume is dropped.
func (l *layout) addSectors(to *rangemap.Spans, start, size int64) {
	if start >= 0 && start <= maxOffset && size > 0 && size <= maxOffset {
		*to = append(*to, rangemap.Span{Start: start - start%l.sectorBytes, End: roundUp(start+size, l.sectorBytes)})
	}
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

// withVistaBootSectors restores the boot sector, and its backup if that is a volume header too.
func (l *layout) withVistaBootSectors(h *volumeHeader, mftMirrorCluster int64) rangemap.Mapper {
	restored := map[int64]rangemap.Run{}
	for _, number := range []int64{0, h.ntfsSectors} {
		sector := make([]byte, l.sectorBytes)
		if number >= 0 && number < l.stored.Size()/l.sectorBytes && rangemap.ReadFull(l.stored, sector, number*l.sectorBytes) == nil && hasSignature(sector) {
			restoreVistaHeader(sector, mftMirrorCluster)
			restored[number] = rangemap.At(bytes.NewReader(sector), 0, l.sectorBytes)
		}
	}
	size := l.stored.Size()
	return rangemap.Slice(rangemap.Patch(rangemap.NewView(l, size), l.sectorBytes, restored), 0, size)
}

// Map implements [rangemap.Mapper].
func (l *layout) Map(off, length int64) (rangemap.Run, error) {
	if off < l.displacedBytes {
		return l.mapStored(l.displacedTo+off, min(length, l.displacedBytes-off)), nil
	}
	reserved, n := l.reserved.Find(off)
	if reserved {
		return rangemap.Hole(n), nil
	}
	return l.mapStored(off, min(length, n)), nil
}

// mapStored says how to read the sectors that are stored at off.
func (l *layout) mapStored(off, length int64) rangemap.Run {
	doubtful, n := l.doubtful.Find(off)
	if length = min(length, n); doubtful {
		return l.computed(l.judged, off, length)
	}
	encrypted, n := rangemap.Spans{l.ciphertext}.Find(off)
	if l.encryptOnWrite {
		switch i := sort.Search(len(l.regions), func(i int) bool { return l.regions[i].End > off }); {
		case i < len(l.regions) && l.regions[i].Start <= off:
			encrypted, n = l.regions[i].find(off, length)
		case i < len(l.regions):
			return l.computed(l.judged, off, min(length, l.regions[i].Start-off))
		case encrypted:
			return l.computed(l.judged, off, min(length, n))
		}
	}
	if encrypted {
		return l.computed(l.decrypted, off, min(length, n))
	}
	return rangemap.At(l.stored, off, min(length, n))
}

// computed returns a run of sectors that are made from the stored ones.
func (l *layout) computed(from io.ReaderAt, off, length int64) rangemap.Run {
	run := rangemap.At(from, off, length)
	if l.salvaged {
		return run.UnlessLost(l.stored, l.sectorBytes)
	}
	return run
}
