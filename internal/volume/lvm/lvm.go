// Package lvm finds the linear and striped logical volumes of LVM2, and maps
// their bytes to the devices that store them.
//
//	volumes, warnings := lvm.Scan(devices)
//	device, deviceOff, length := volumes[0].Locate(off)
//
// A physical volume (PV) has a label in one of its first four sectors, which
// points to as many as two metadata areas:
//
//	| label | metadata area | extent 0 | extent 1 | ... | metadata area |
//	        /               \
//	        | header | circular buffer of texts |
//
// An area's header points to the current text, which may wrap around to the
// start of the buffer. The text describes the whole volume group: its PVs, and
// each logical volume as a list of segments. A segment deals chunks to its
// stripes in turn; with one stripe it is linear.
//
//	vg0 {
//		id = "..."  seqno = 7  extent_size = 8192
//		physical_volumes { pv0 { id = "..."  pe_start = 2048  pe_count = 255 } }
//		logical_volumes { root { segment1 { ...  stripes = ["pv0", 0] } } }
//	}
package lvm

import (
	"cmp"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
)

// Device is a partition or a whole disk, which may be a physical volume.
type Device struct {
	Name string // for warnings
	R    io.ReaderAt
	Size int64
}

const maxWarnings = 200

// Scan returns the visible volumes that the devices hold in full, by group in
// the order of the devices, and warnings about what it left out. Devices
// without a label are ignored. Names need be neither unique nor safe in a path.
func Scan(devices []Device) (volumes []*Volume, warnings []string) {
	s := scanner{budget: maxScanBytes, parsed: map[string]*group{}}
	for i, device := range devices {
		if pv := s.readPV(i, device); pv != nil {
			s.pvs = append(s.pvs, pv)
		}
	}
	done := map[string]bool{}
	for _, pv := range s.pvs {
		if pv.group != nil && !done[pv.group.id] {
			done[pv.group.id] = true
			s.assemble(pv.group.id)
		}
	}
	for _, pv := range s.pvs {
		if pv.group == nil && pv.inUse && len(s.claims(pv)) == 0 {
			s.warn("%s: no metadata describes this LVM physical volume; give the other disks of its group too", pv.Name)
		}
	}
	if extra := s.warned - maxWarnings; extra > 0 {
		s.warnings = append(s.warnings, fmt.Sprintf("%d more LVM warnings are not shown", extra))
	}
	return s.volumes, s.warnings
}

type scanner struct {
	budget   int64             // the bytes of metadata text that may still be read
	parsed   map[string]*group // by text, which the PVs of a group share
	pvs      []*physicalVolume
	volumes  []*Volume
	warnings []string
	warned   int
}

func (s *scanner) warn(format string, args ...any) {
	if s.warned++; s.warned <= maxWarnings {
		s.warnings = append(s.warnings, fmt.Sprintf(format, args...))
	}
}

// claims returns the identifiers of the groups whose metadata lists pv.
func (s *scanner) claims(pv *physicalVolume) []string {
	var ids []string
	for _, other := range s.pvs {
		if g := other.group; g != nil && g.lists(pv.id) && !slices.Contains(ids, g.id) {
			ids = append(ids, g.id)
		}
	}
	return ids
}

// members returns the devices that belong to a group: those that say so, and
// those without metadata that this group alone lists.
func (s *scanner) members(groupID string) []*physicalVolume {
	var members []*physicalVolume
	var versions []*group
	for _, pv := range s.pvs {
		if pv.group != nil && pv.group.id == groupID {
			members, versions = append(members, pv), append(versions, pv.group)
		}
	}
	for _, pv := range s.pvs {
		if pv.group != nil || pv.orphan || !slices.ContainsFunc(versions, func(g *group) bool { return g.lists(pv.id) }) {
			continue
		}
		if len(s.claims(pv)) > 1 {
			s.warn("%s: several LVM groups claim this physical volume, so %q goes without it; mount one machine's disks at a time", pv.Name, versions[0].name)
			continue
		}
		members = append(members, pv)
	}
	return members
}

// assemble adds the volumes of one group.
func (s *scanner) assemble(groupID string) {
	members := s.members(groupID)
	byID := map[string]*physicalVolume{}
	var described []*physicalVolume
	for _, pv := range members {
		byID[pv.id] = pv
		if pv.group != nil {
			described = append(described, pv)
		}
	}
	if len(byID) < len(members) {
		s.assembleCopies(described[0].group.name, members)
		return
	}
	newest := slices.MaxFunc(described, func(a, b *physicalVolume) int { return cmp.Compare(a.group.seqno, b.group.seqno) })
	g := newest.group
	for _, pv := range described {
		if pv.group.seqno < g.seqno {
			s.warn("%s: its metadata of LVM group %q is older (%d) than that of %s (%d), which is used; check that the disks are from one point in time",
				pv.Name, g.name, pv.group.seqno, newest.Name, g.seqno)
		} else if !reflect.DeepEqual(pv.group, g) {
			s.warn("LVM group %q is left out: %s and %s hold different metadata of the same age; mount one machine's disks at a time", g.name, newest.Name, pv.Name)
			return
		}
	}
	s.addVolumes(g, byID)
}

// assembleCopies handles a group in which some PV appears twice. Nothing says
// which copies go together, so only one that is a whole group can be used.
func (s *scanner) assembleCopies(name string, members []*physicalVolume) {
	var ambiguous []string
	for _, pv := range members {
		if pv.group != nil && len(pv.group.pvs) == 1 {
			s.addVolumes(pv.group, map[string]*physicalVolume{pv.id: pv})
		} else {
			ambiguous = append(ambiguous, pv.Name)
		}
	}
	if ambiguous != nil {
		s.warn("LVM group %q on %s is left out: a physical volume appears twice, as in a clone or a snapshot; mount one copy at a time", name, strings.Join(ambiguous, ", "))
	}
}

func (s *scanner) addVolumes(g *group, byID map[string]*physicalVolume) {
	for _, lv := range g.lvs {
		volume, err := newVolume(g, lv, byID)
		if err != nil {
			s.warn("LVM volume %q is left out: %v", g.name+"/"+lv.name, err)
			continue
		}
		s.volumes = append(s.volumes, volume)
	}
}
