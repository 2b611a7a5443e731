package fsprobe

import (
	"bytes"
	"fmt"
)

const (
	volumeRecord        = 3 // the number of $Volume in the master file table
	volumeNameAttribute = 0x60
	maxRecordBytes      = 65536
)

func probeNTFS(v *volume) Result {
	result, _ := describeNTFS(v, v.ntfsBoot(0))
	return result
}

// probeNTFSBackup knows NTFS whose boot sector was overwritten. The backup in the
// last sector outlives its file system, so it counts only where no other boot sector
// or table has come since, it states its own place, and the MFT is still there.
func probeNTFSBackup(v *volume) Result {
	if string(v.read(510, 2)) == "\x55\xaa" {
		return Result{}
	}
	for sectorSize := int64(sectorBytes); sectorSize <= 4096; sectorSize *= 2 {
		last := v.size/sectorSize - 1
		boot := v.ntfsBoot(last * sectorSize)
		if boot == nil || int64(le.Uint16(boot[11:])) != sectorSize || le.Uint64(boot[40:]) != uint64(last) {
			continue
		}
		if result, hasMFT := describeNTFS(v, boot); hasMFT {
			return result
		}
	}
	return Result{}
}

func (v *volume) ntfsBoot(off int64) []byte { return v.superblock(off, 80, 3, "NTFS    ") }

func describeNTFS(v *volume, boot []byte) (result Result, hasMFT bool) {
	if boot == nil {
		return Result{}, false
	}
	// A size too large for its byte is stored as a negated power of two.
	sectorSize := int64(le.Uint16(boot[11:]))
	clusterBytes := sectorSize * int64(boot[13])
	if boot[13] > 128 {
		clusterBytes = sectorSize << -boot[13]
	}
	recordBytes := clusterBytes * int64(boot[64])
	if boot[64] >= 128 {
		recordBytes = 1 << -boot[64]
	}
	if !powerOfTwoIn(sectorSize, 256, 4096) || !powerOfTwoIn(clusterBytes, 256, 2<<20) {
		return Result{}, false
	}
	result.Type = "ntfs"
	if serial := le.Uint64(boot[72:]); serial != 0 {
		result.UUID = fmt.Sprintf("%016X", serial)
	}
	mftCluster := le.Uint64(boot[48:])
	if powerOfTwoIn(recordBytes, sectorBytes, maxRecordBytes) && mftCluster < uint64(v.size/clusterBytes) {
		record := v.superblock(int64(mftCluster)*clusterBytes+volumeRecord*recordBytes, recordBytes, 0, "FILE")
		result.Label, hasMFT = volumeName(applyFixups(record)), record != nil
	}
	return result, hasMFT
}

// applyFixups returns a record with the last two bytes of each 512 restored
// from its update sequence array, or nil if the record is torn.
func applyFixups(stored []byte) []byte {
	if stored == nil {
		return nil
	}
	off, count := int(le.Uint16(stored[4:])), int(le.Uint16(stored[6:]))
	if count != len(stored)/sectorBytes+1 || off+2*count > len(stored) {
		return nil
	}
	record, array := bytes.Clone(stored), stored[off:]
	for i := 1; i < count; i++ {
		tail := record[i*sectorBytes-2 : i*sectorBytes]
		if !bytes.Equal(tail, array[:2]) {
			return nil
		}
		copy(tail, array[2*i:])
	}
	return record
}

func volumeName(record []byte) string {
	const residentHeaderBytes = 24
	if record == nil {
		return ""
	}
	rest := record[min(int(le.Uint16(record[20:])), len(record)):]
	for len(rest) >= residentHeaderBytes {
		kind, length := le.Uint32(rest), int64(le.Uint32(rest[4:]))
		// Attributes are sorted by type, and end with the highest.
		if kind > volumeNameAttribute || length < residentHeaderBytes || length > int64(len(rest)) {
			break
		}
		if resident := rest[8] == 0; resident && kind == volumeNameAttribute {
			start := int64(le.Uint16(rest[20:]))
			if end := start + int64(le.Uint32(rest[16:])); end <= length {
				return wideText(rest[start:end])
			}
		}
		rest = rest[length:]
	}
	return ""
}
