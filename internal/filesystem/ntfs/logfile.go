package ntfs

import (
	"bytes"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// $LogFile starts with two restart pages, each with a restart area. The newer one counts.
const (
	restartPageBytes  = 0x10
	restartAreaOffset = 0x18
	restartMajor      = 0x1c

	areaCurrentLSN  = 0x00
	areaClientInUse = 0x0c
	areaFlags       = 0x0e
	areaBytes       = 0x10

	restartSignature = "RSTR"
	// checkedSignature replaces it when chkdsk has dealt with the log.
	checkedSignature = "CHKD"

	noClient  = 0xffff
	areaClean = 0x02
	// mountedMajor is the log's version while Windows 8 or later has the volume mounted.
	mountedMajor = 2
)

type restart struct {
	lsn            uint64
	dirty, mounted bool
}

// checkLog reports a log that Windows would replay.
func (v *volume) checkLog() {
	switch state, err := v.readRestart(); {
	case err != nil:
		v.warn("$LogFile is unusable (%v), so it is not known whether the volume was unmounted cleanly", err)
	case state.dirty:
		v.summary.Journal = filesystem.JournalPending
		v.warn("the volume was not unmounted cleanly and $LogFile is not replayed, so the last changes may be missing")
	case state.mounted:
		v.warn("Windows still has the volume mounted, as in hibernation or fast start-up, so the last changes may be missing")
	}
}

func (v *volume) readRestart() (newest restart, err error) {
	log, err := v.open(filesystem.ID{Number: recordLogFile})
	if err != nil {
		return restart{}, err
	}
	found, erased := 0, true
	sector := make([]byte, fixupStride)
	// The second page follows the first, whose size is lost if it is damaged.
	for off := int64(0); found < 2 && off <= maxProtectedBytes && off < log.Size(); off = max(2*off, fixupStride) {
		if err := rangemap.ReadFull(log, sector, off); err != nil {
			return restart{}, err
		}
		erased = erased && bytes.Count(sector, []byte{0xff}) == len(sector)
		if state, ok := readRestartPage(log, off, sector); ok {
			if found++; found == 1 || state.lsn > newest.lsn {
				newest = state
			}
		}
	}
	if found == 0 && !erased { // mkntfs and ntfs-3g erase the log
		return restart{}, filesystem.Damaged("it has no restart page")
	}
	return newest, nil
}

// readRestartPage reads the page at off, which starts with sector, if it is a sound one.
func readRestartPage(log rangemap.Source, off int64, sector []byte) (restart, bool) {
	signature, size := string(sector[:len(restartSignature)]), int(le.Uint32(sector[restartPageBytes:]))
	if signature == checkedSignature && le.Uint16(sector[fixupArrayCount:]) == 0 {
		return restart{}, true
	}
	if signature != restartSignature && signature != checkedSignature || !powerOfTwo(size, fixupStride, maxProtectedBytes) {
		return restart{}, false
	}
	page := make([]byte, size)
	start := int(le.Uint16(sector[restartAreaOffset:]))
	if rangemap.ReadFull(log, page, off) != nil || applyFixups(page, signature) != flawless || start+areaBytes > size {
		return restart{}, false
	}
	area := page[start:]
	return restart{
		lsn:     le.Uint64(area[areaCurrentLSN:]),
		dirty:   le.Uint16(area[areaClientInUse:]) != noClient && area[areaFlags]&areaClean == 0,
		mounted: le.Uint16(page[restartMajor:]) >= mountedMajor,
	}, true
}
