package testimg

import (
	"bytes"
	"slices"
)

const (
	shadowSignature  = "\x6b\x87\x08\x38\x76\xc1\x48\x4e\xb7\xae\x04\x04\x6e\x6c\xc7\x52"
	shadowHeaderAt   = 0x1e00
	shadowBlockBytes = 16 << 10
	shadowEntryBytes = 128 // of a catalog's entry, and of a block's header
)

// The types of a shadow copy's records.
const (
	shadowVolumeHeader uint32 = 1
	shadowCatalog      uint32 = 2
	shadowBlockList    uint32 = 3
	shadowStoreHeader  uint32 = 4
	shadowBitmap       uint32 = 6
)

// WithShadowCopy returns the NTFS volume present, followed by one Volume Shadow
// Copy that shows it as past. The two may differ in up to 500 blocks of 16 KiB.
func WithShadowCopy(present, past []byte) []byte {
	volume := slices.Clone(present)
	padded := func(b []byte, size int) []byte { return append(b, make([]byte, size-len(b))...) }
	header := func(recordType uint32, at int64) []byte {
		return pack(shadowSignature, uint32(1), recordType, int64(0), at, int64(0))
	}
	addBlock := func(recordType uint32, payload []byte) (at int64) {
		at = int64(len(volume))
		volume = append(volume, padded(append(padded(header(recordType, at), shadowEntryBytes), payload...), shadowBlockBytes)...)
		return at
	}
	var list []byte
	for off := 0; off < len(past); off += shadowBlockBytes {
		if block := past[off:][:shadowBlockBytes]; !bytes.Equal(block, present[off:][:shadowBlockBytes]) {
			list = append(list, pack(int64(off), int64(0), int64(len(volume)), uint64(0))...)
			volume = append(volume, block...)
		}
	}
	const storeID, copyEntry, storeEntry, year2020 = "the first store.", uint64(2), uint64(3), uint64(132223104e9)
	catalog := slices.Concat(
		padded(pack(copyEntry, int64(len(past)), storeID, uint64(1), uint64(0), year2020), shadowEntryBytes),
		pack(storeEntry, addBlock(shadowBlockList, list), storeID, addBlock(shadowStoreHeader, nil), int64(0), addBlock(shadowBitmap, nil)))
	catalogAt := addBlock(shadowCatalog, catalog)
	copy(volume[shadowHeaderAt:], pack(header(shadowVolumeHeader, shadowHeaderAt), catalogAt))
	return volume
}
