package definition

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"
)

var snapshotKey = regexp.MustCompile(`^snapshot(\d{1,9})\.uid$`)

// ParseVMSD reads the list of a VMware machine's snapshots.
func ParseVMSD(raw []byte) (snapshots []Snapshot, err error) {
	s, err := parseSettings(raw)
	if err != nil {
		return nil, err
	}
	for _, key := range slices.SortedFunc(maps.Keys(s.values), byNumber) {
		match := snapshotKey.FindStringSubmatch(key)
		// Entries past the count are left over from snapshots that were deleted.
		if count := s.word("snapshot.numsnapshots"); match == nil || count != "" && number(match[1]) >= number(count) {
			continue
		}
		if len(snapshots) == maxSnapshots {
			return nil, errTooManySnapshots
		}
		snapshot, err := s.snapshot(strings.TrimSuffix(key, "uid"))
		if err != nil {
			return nil, err
		}
		snapshots = append(snapshots, snapshot)
	}
	return snapshots, nil
}

func (s *settings) snapshot(prefix string) (Snapshot, error) {
	// The time is in microseconds since 1970, in two halves that are both printed as signed.
	micros := int64(number(s.values[prefix+"createtimehigh"]))<<32 | int64(uint32(number(s.values[prefix+"createtimelow"])))
	snapshot := Snapshot{
		ID: s.text(prefix + "uid"), ParentID: s.text(prefix + "parent"), Name: s.text(prefix + "displayname"),
		Created: asTime(time.UnixMicro(micros)), Current: s.word(prefix+"uid") == s.word("snapshot.current"),
	}
	for i := 0; ; i++ {
		disk := fmt.Sprint(prefix, "disk", i, ".")
		if s.values[disk+"filename"] == "" {
			if i < number(s.values[prefix+"numdisks"]) {
				snapshot.Disks = append(snapshot.Disks, Disk{Slot: s.word(disk + "node"), Fault: fmt.Errorf("%sfileName is not set", disk)})
			}
			break
		}
		if i == maxDisks {
			return snapshot, errTooManyDisks
		}
		snapshot.Disks = append(snapshot.Disks, Disk{Slot: s.word(disk + "node"), File: s.file(disk + "filename")})
	}
	sortBySlot(snapshot.Disks)
	return snapshot, nil
}
