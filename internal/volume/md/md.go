// Package md assembles Linux's software RAID arrays.
//
// Each member has a superblock, whose version says where it lies:
//
//	1.1    | superblock |     data     |
//	1.2    | 4 KiB | superblock | data |
//	1.0    |     data     | superblock |    8 to 12 KiB from the end
//	0.90   |     data     | superblock |    64 to 128 KiB from the end
//
// It describes the whole array, gives each device number a role, and counts the
// events that changed it. The member with the most events is believed.
package md

import (
	"cmp"
	"slices"

	"github.com/diskfuse/diskfuse/internal/volume"
)

// Kind is MD's line in the table of kinds.
var Kind = &volume.Kind{Name: "md", Title: "MD RAID", Folder: "md", Start: func(s *volume.Scan) volume.Finder {
	return &finder{scan: s, waiting: map[string][]*member{}}
}}

const maxScanMembers = 4096

type finder struct {
	members int // found so far
	scan    *volume.Scan
	order   []string             // the UUIDs of the arrays that are waiting
	waiting map[string][]*member // by UUID
}

func (f *finder) Examine(v *volume.Volume) {
	m, err := readMember(v)
	if err != nil {
		f.scan.WarnAbout(v, "its MD RAID superblock %v, so it is not used as a member; examine it with mdadm", err)
		if len(v.Parts) == 0 { // what shows through may be stale, or one stripe of several
			f.scan.Consume(v, "a damaged MD RAID array")
		}
	}
	if m == nil {
		return
	}
	// Partitions that are not the array's own may be newer than the superblock.
	if len(v.Parts) == 0 || m.dataAt == 0 {
		f.scan.Consume(v, m.what())
	}
	if f.members++; f.members > maxScanMembers {
		f.scan.Warn("MD RAID members past the limit of %d are left out", maxScanMembers)
		return
	}
	if f.waiting[m.arrayUUID] == nil {
		f.order = append(f.order, m.arrayUUID)
	}
	f.waiting[m.arrayUUID] = append(f.waiting[m.arrayUUID], m)
}

// Assemble, at the last call, goes for arrays that can run degraded before it
// gives up on any, since one of those may be the member that another lacks.
func (f *finder) Assemble(lastCall bool) {
	switch {
	case !lastCall:
		f.addWhere(func(a *array) bool { return a.Missing() == 0 })
	case !f.addWhere(func(a *array) bool { return a.fault == nil }):
		f.addWhere(func(*array) bool { return true })
	}
}

// addWhere adds the waiting arrays that are ready, and reports whether there were any.
func (f *finder) addWhere(ready func(*array) bool) bool {
	before := len(f.order)
	f.order = slices.DeleteFunc(f.order, func(uuid string) bool {
		var arrays []*array
		for _, set := range separateCopies(f.waiting[uuid]) {
			arrays = append(arrays, newArray(set))
		}
		if !slices.ContainsFunc(arrays, ready) {
			return false
		}
		for _, a := range arrays {
			a.report(f.scan, len(arrays) > 1)
		}
		delete(f.waiting, uuid)
		return true
	})
	return len(f.order) < before
}

func newestOf(members []*member) *member {
	return slices.MaxFunc(members, func(a, b *member) int { return cmp.Compare(a.events, b.events) })
}

// behind reports whether m has missed changes. One event may be lost to a crash
// while the superblocks are being written, and Linux allows for that.
func (m *member) behind(newest *member) bool { return newest.events-m.events > 1 }

func hasCopies(members []*member) bool {
	seen := map[string]bool{}
	for _, m := range members {
		seen[m.deviceID] = true
	}
	return len(seen) < len(members)
}

// separateCopies returns sets in which no member appears twice, as it does when
// a disk and its snapshot are both given. Events tell the newest set from the
// rest. Where they do not, only members on one disk surely go together.
func separateCopies(members []*member) (sets [][]*member) {
	if !hasCopies(members) {
		return [][]*member{members}
	}
	newest := newestOf(members)
	current := slices.DeleteFunc(slices.Clone(members), func(m *member) bool { return m.behind(newest) })
	if !hasCopies(current) {
		sets, members = [][]*member{current}, slices.DeleteFunc(slices.Clone(members), func(m *member) bool { return !m.behind(newest) })
		if !hasCopies(members) {
			return append(sets, members)
		}
	}
	for _, set := range volume.ByDisk(members, func(m *member) *volume.Volume { return m.Volume }) {
		if hasCopies(set) {
			sets = slices.AppendSeq(sets, slices.Chunk(set, 1))
		} else {
			sets = append(sets, set)
		}
	}
	return sets
}
