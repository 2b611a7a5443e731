package vmdk

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// markerAudit finds damage in the tables of a stream, which have no redundant copy.
//
// A sector of entries that damage has zeroed looks like a part of the disk that
// was never written. In a stream the markers tell the two apart: grains are
// written in order, so the first of those that were lost comes right after
// whatever the entries before it point to.
type markerAudit struct{ *stream }

// hidesGrains looks for a grain that belongs to an empty sector of entries.
// Entry i covers perEntry grains from first+i*perEntry. follower returns where
// the stream goes on after what an entry points to, or, for an absent one,
// where the grains of the first entry would begin.
func (s *markerAudit) hidesGrains(entries []byte, first, perEntry int64, follower func(entry uint32) int64) bool {
	var last uint32
	asked := false
	for start := 0; start < len(entries); start += sector {
		part := entries[start:min(start+sector, len(entries))]
		if !blockcache.AllZero(part) {
			for i := 0; i < len(part); i += entryBytes {
				if entry := le.Uint32(part[i:]); s.isGrain(entry) {
					last, asked = entry, false
				}
			}
		} else if !asked {
			asked = true
			grain := s.grainOf(readMarker(s.file, follower(last)))
			at := (grain - first) / perEntry * entryBytes
			if grain >= first && at < int64(len(entries)) && le.Uint32(entries[at:]) == entryAbsent {
				return true
			}
		}
	}
	return false
}

func (s *markerAudit) directoryHidesGrains() bool {
	entries := make([]byte, s.dirs[0].Present()*entryBytes)
	// What cannot be read here is reported when it is mapped.
	return layer.Read(s.file, entries, s.dirs[0].Offset(0)) == nil && s.hidesGrains(entries, 0, s.perTable, func(table uint32) int64 {
		if table == entryAbsent {
			return s.overhead
		}
		return max(s.overhead, int64(table)*sector+layer.RoundUp(s.perTable*entryBytes, sector))
	})
}

func (s *markerAudit) tableHidesGrains(entries []byte, table, home int64) bool {
	return s.hidesGrains(entries, table*s.perTable, 1, func(grain uint32) int64 {
		if at := int64(grain) * sector; at != 0 {
			return readMarker(s.file, at).next(at)
		}
		return max(s.overhead, layer.RoundUp(s.survey().metadata.EndBefore(home), sector))
	})
}
