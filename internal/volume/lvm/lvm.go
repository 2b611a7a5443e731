// Package lvm finds the logical volumes of LVM2, and maps their bytes to the
// devices that store them.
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
// stripes in turn; with one stripe it is linear. The other types are built on
// hidden volumes, and keep metadata of their own there: thin volumes, classic
// snapshots, mirrors and RAID.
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
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/volume"
)

// Kind is LVM's line in the table of kinds.
var Kind = &volume.Kind{Name: "lvm", Title: "LVM", Folder: "lvm", Start: func(s *volume.Scan) volume.Finder {
	return &scanner{
		scan: s, budget: maxScanBytes, exceptionBudget: maxExceptions, linkBudget: maxLinks,
		parsed: map[string]*group{}, shelves: map[*built]blockcache.Shelf{},
	}
}}

const maxScanPVs = 4096

type scanner struct {
	scan   *volume.Scan
	budget int64             // the bytes of metadata text that may still be read
	parsed map[string]*group // by text, which the PVs of a group share
	pvs    []*physicalVolume

	// salvaged says that a PV may have lost ranges.
	salvaged bool

	exceptionBudget, linkBudget int
	shelves                     map[*built]blockcache.Shelf // by the metadata volume of a thin pool
}

func (s *scanner) warn(format string, args ...any) { s.scan.Warn("LVM: "+format, args...) }

// Examine ignores a device that has partitions, as LVM does.
func (s *scanner) Examine(v *volume.Volume) {
	if len(v.Parts) > 0 {
		return
	}
	if pv := s.readPV(v); pv != nil && len(s.pvs) == maxScanPVs {
		s.warn("physical volumes past the limit of %d are left out", maxScanPVs)
	} else if pv != nil {
		s.pvs, s.salvaged = append(s.pvs, pv), s.salvaged || v.Salvaged
		s.scan.Consume(v, "LVM")
	}
}

func (s *scanner) Assemble(lastCall bool) {
	before, tried := len(s.scan.Found()), map[string]bool{}
	for _, pv := range s.pvs {
		if pv.assembled || pv.group == nil || tried[pv.group.id] {
			continue
		}
		tried[pv.group.id] = true
		if members := s.members(pv.group.id); lastCall || complete(members) {
			for _, member := range members {
				member.assembled = true
				s.scan.Consume(member.Volume, fmt.Sprintf("LVM group %q", pv.group.name))
			}
			s.assemble(members, false)
		}
	}
	if !lastCall || len(s.scan.Found()) > before {
		return
	}
	for _, pv := range s.pvs {
		if pv.group == nil && pv.inUse && len(s.claims(pv)) == 0 {
			s.warn("%s: no metadata describes this LVM physical volume; give the other disks of its group too", pv)
		}
	}
}

// complete reports whether members has every PV that their metadata lists.
func complete(members []*physicalVolume) bool {
	present := indexByID(members)
	for _, pv := range members {
		if pv.group == nil {
			continue
		}
		for id := range pv.group.pvs {
			if present[id] == nil {
				return false
			}
		}
	}
	return true
}

func indexByID(members []*physicalVolume) map[string]*physicalVolume {
	byID := map[string]*physicalVolume{}
	for _, pv := range members {
		byID[pv.id] = pv
	}
	return byID
}

// claims returns the identifiers of the groups whose metadata lists pv, up to two.
func (s *scanner) claims(pv *physicalVolume) []string {
	var ids []string
	for _, other := range s.pvs {
		if g := other.group; g != nil && len(ids) < 2 && g.lists(pv.id) && !slices.Contains(ids, g.id) {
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
		if !pv.assembled && pv.group != nil && pv.group.id == groupID {
			members, versions = append(members, pv), append(versions, pv.group)
		}
	}
	for _, pv := range s.pvs {
		if pv.assembled || pv.group != nil || pv.orphan || !slices.ContainsFunc(versions, func(g *group) bool { return g.lists(pv.id) }) {
			continue
		}
		if len(s.claims(pv)) > 1 {
			s.warn("%s: several LVM groups claim this physical volume, so %q goes without it; mount one machine's disks at a time", pv, versions[0].name)
			continue
		}
		members = append(members, pv)
	}
	return members
}

// assemble adds the volumes of one group.
func (s *scanner) assemble(members []*physicalVolume, isCopy bool) {
	byID := indexByID(members)
	described := slices.DeleteFunc(slices.Clone(members), func(pv *physicalVolume) bool { return pv.group == nil })
	if len(described) == 0 {
		return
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
				pv, g.name, pv.group.seqno, newest, g.seqno)
		} else if !pv.group.equal(g) {
			s.warn("LVM group %q is left out: %s and %s hold different metadata of the same age; mount one machine's disks at a time", g.name, newest, pv)
			return
		}
	}
	b := builder{scanner: s, group: g, byID: byID, isCopy: isCopy, done: map[*logicalVolume]*built{}}
	b.addVolumes(members)
}

// assembleCopies handles a group in which some PV appears twice. Nothing says
// which copies go together, so each disk gets the volumes that it forms alone.
func (s *scanner) assembleCopies(name string, members []*physicalVolume) {
	var ambiguous []string
	for _, set := range volume.ByDisk(members, (*physicalVolume).device) {
		if len(indexByID(set)) == len(set) {
			s.assemble(set, true)
			continue
		}
		for _, pv := range set {
			if pv.group != nil && len(pv.group.pvs) == 1 {
				s.assemble([]*physicalVolume{pv}, true)
			} else {
				ambiguous = append(ambiguous, pv.String())
			}
		}
	}
	if ambiguous != nil {
		s.warn("LVM group %q on %s is left out: a physical volume appears twice, as in a clone or a snapshot; mount one copy at a time", name, strings.Join(ambiguous, ", "))
	}
}
