package bitlocker

import (
	"fmt"
	"io"
	"math/bits"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume/sectorcrypt"
)

const (
	signature = "-FVE-FS-"
	// Each of these identifiers is followed by the offsets of the metadata.
	ordinaryID = "4967D63B-2E29-4AD8-8399-F6A339E3D001"
	eowID      = "92A84D3B-DD80-4D0E-9E4E-B1E3284EAED8"
)

// Offsets in the volume header, which has the form of a boot sector.
const (
	headerBytes         = 512
	signatureAt         = 3
	sectorBytesAt       = 11
	sectorsPerClusterAt = 13
	ntfsSectorsAt       = 40
	mftMirrorAt         = 56 // where Vista has the cluster of its metadata instead
	identifierAt        = 160
	toGoIdentifierAt    = 424
)

// guid is in Windows' mixed byte order.
type guid [16]byte

func (g guid) String() string {
	return fmt.Sprintf("%08X-%04X-%04X-%X-%X", le.Uint32(g[:]), le.Uint16(g[4:]), le.Uint16(g[6:]), g[8:10], g[10:])
}

// volumeHeader is the first sector. Its offsets are in bytes, and unchecked.
type volumeHeader struct {
	sectorBytes, clusterBytes int64
	metadataOffsets           []int64
	encryptOnWrite            bool
	eowOffsets                []int64
	// ntfsSectors is the number of the sector with the backup of a Vista header.
	ntfsSectors int64
}

func readVolumeHeader(r io.ReaderAt) (*volumeHeader, error) {
	sector := make([]byte, headerBytes)
	if err := rangemap.ReadFull(r, sector, 0); err != nil {
		return nil, err
	}
	h := &volumeHeader{sectorBytes: int64(le.Uint16(sector[sectorBytesAt:]))}
	if !sectorcrypt.ValidSector(int(h.sectorBytes)) {
		return nil, fmt.Errorf("its header is damaged: a sector cannot have %d bytes", h.sectorBytes)
	}
	at := identifierAt
	if !hasSignature(sector) {
		at = toGoIdentifierAt
	}
	offset := func(i int) int64 { return int64(le.Uint64(sector[at+len(guid{})+8*i:])) }
	switch id := guid(sector[at:]).String(); id {
	case ordinaryID, eowID:
		h.metadataOffsets = []int64{offset(0), offset(1), offset(2)}
		h.encryptOnWrite, h.eowOffsets = id == eowID, []int64{offset(3), offset(4)}
	default: // Vista's, which is NTFS's with two fields changed
		h.clusterBytes = h.sectorBytes * int64(sector[sectorsPerClusterAt])
		if bits.OnesCount64(uint64(h.clusterBytes)) != 1 {
			return nil, fmt.Errorf("its header is damaged: a cluster cannot have %d bytes", h.clusterBytes)
		}
		// If this overflows, no metadata is found there.
		h.metadataOffsets = []int64{int64(le.Uint64(sector[mftMirrorAt:])) * h.clusterBytes}
		h.ntfsSectors = int64(le.Uint64(sector[ntfsSectorsAt:]))
	}
	return h, nil
}

func hasSignature(sector []byte) bool {
	return string(sector[signatureAt:][:len(signature)]) == signature
}

// restoreVistaHeader makes a volume header the boot sector that it was.
func restoreVistaHeader(sector []byte, mftMirrorCluster int64) {
	copy(sector[signatureAt:], "NTFS    ")
	le.PutUint64(sector[mftMirrorAt:], uint64(mftMirrorCluster))
}
