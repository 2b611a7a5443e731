package ntfs

import (
	"math/bits"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The boot sector.
const (
	bootName              = 0x03
	bootSectorBytes       = 0x0b
	bootSectorsPerCluster = 0x0d
	bootSectors           = 0x28
	bootMFT               = 0x30
	bootMirror            = 0x38
	bootRecordSize        = 0x40
	bootBytes             = 0x48

	bootSignature = "NTFS    "

	minSectorBytes  = 256
	maxSectorBytes  = 4096
	maxClusterBytes = 2 << 20
	// maxBytes bounds volumes and values, so that sums of offsets cannot overflow.
	maxBytes = 1 << 61
)

// geometry is what the boot sector says.
type geometry struct {
	clusterShift int
	recordBytes  int
	// volumeBytes leaves out the backup boot sector, which follows.
	volumeBytes             int64
	mftOffset, mirrorOffset int64
}

// readGeometry reads the boot sector, or else its backup in the last sector.
func (v *volume) readGeometry() (err error) {
	if v.geometry, err = v.readBoot(0); err == nil {
		if missing := v.volumeBytes - v.source.Size(); missing > 0 {
			v.warn("the volume is %d bytes shorter than its file system, so some files may be unreadable", missing)
		}
		return nil
	}
	for sectorBytes := int64(minSectorBytes); sectorBytes <= maxSectorBytes; sectorBytes *= 2 {
		// A backup that does not state its own place is left from another volume.
		last := (v.source.Size()/sectorBytes - 1) * sectorBytes
		if backup, failed := v.readBoot(last); failed == nil && backup.volumeBytes == last {
			v.geometry = backup
			v.warn("the boot sector is unusable (%v), so its backup is used", err)
			return nil
		}
	}
	return err
}

func (v *volume) readBoot(off int64) (geometry, error) {
	boot := make([]byte, bootBytes)
	if err := rangemap.ReadFull(v.source, boot, off); err != nil {
		return geometry{}, err
	}
	if string(boot[bootName:][:len(bootSignature)]) != bootSignature {
		return geometry{}, filesystem.Damaged("the boot sector is not that of NTFS")
	}
	sectorBytes := int(le.Uint16(boot[bootSectorBytes:]))
	// In both sizes, a negative number is an exponent.
	clusterBytes := sectorBytes * int(boot[bootSectorsPerCluster])
	if exponent := -int(int8(boot[bootSectorsPerCluster])); exponent > 0 && exponent < 32 {
		clusterBytes = sectorBytes << exponent
	}
	recordBytes := clusterBytes * int(boot[bootRecordSize])
	if exponent := -int(int8(boot[bootRecordSize])); exponent > 0 {
		recordBytes = 1 << exponent
	}
	if !powerOfTwo(sectorBytes, minSectorBytes, maxSectorBytes) || !powerOfTwo(clusterBytes, sectorBytes, maxClusterBytes) ||
		!powerOfTwo(recordBytes, fixupStride, maxProtectedBytes) {
		return geometry{}, filesystem.Damaged("the boot sector gives sectors of %d bytes, clusters of %d and records of %d",
			sectorBytes, clusterBytes, recordBytes)
	}
	sectors, mft, mirror := le.Uint64(boot[bootSectors:]), le.Uint64(boot[bootMFT:]), le.Uint64(boot[bootMirror:])
	clusters := sectors / uint64(clusterBytes/sectorBytes)
	if sectors > maxBytes/uint64(sectorBytes) || mft >= clusters {
		return geometry{}, filesystem.Damaged("the boot sector gives %d sectors, and cluster %d for $MFT", sectors, mft)
	}
	shift := bits.TrailingZeros(uint(clusterBytes))
	return geometry{
		clusterShift: shift, recordBytes: recordBytes, volumeBytes: int64(sectors) * int64(sectorBytes),
		mftOffset: int64(mft) << shift, mirrorOffset: int64(min(mirror, clusters)) << shift,
	}, nil
}

func powerOfTwo(n, least, most int) bool { return n >= least && n <= most && n&(n-1) == 0 }
