package md

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/printable"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/raid"
)

// maxListed is how many members a message names.
const maxListed = 8

var errReshaping = errors.New("it is being reshaped, so its data lies in two layouts; let the guest, or mdadm, finish that")

// array is an attempt to put members together.
type array struct {
	raid.Array
	newest *member
	given  []*member
	used   []*member // by role; nil where there is none
	// notes are about members that are not used, or not in full.
	notes []string
	view  *rangemap.View
	fault error
}

func (m *member) what() string { return fmt.Sprintf("MD RAID array %q", m.arrayName) }

func newArray(members []*member) *array {
	newest := newestOf(members)
	a := &array{
		Array: raid.Array{
			Level: newest.level, Layout: newest.layout, ChunkBytes: newest.chunkBytes, MemberBytes: newest.usedBytes,
			Members: make([]raid.Member, newest.members),
		},
		newest: newest, given: members, used: make([]*member, newest.members), fault: newest.refusal,
	}
	for _, m := range members {
		a.place(m)
	}
	if a.fault == nil {
		a.Dirty, a.Salvaged = a.dirty(), slices.ContainsFunc(members, func(m *member) bool { return m.Salvaged })
		a.view, a.fault = a.View()
	}
	return a
}

// place gives m its role, if it holds the array's data as it is now.
func (a *array) place(m *member) {
	role := a.newest.roleOf(m)
	switch {
	case m.rebuilding:
		a.note("%s is not used, as it was still being rebuilt", m)
	case m.roleOf(m) == noRole: // a spare or a journal
	case m.behind(a.newest) || role != m.roleOf(m) || m.shape != a.newest.shape:
		a.note("%s is not used, as it is stale: it left the array at event %d, and %s is at %d", m, m.events, a.newest, a.newest.events)
	case a.used[role] == nil:
		a.used[role] = m
		a.Members[role] = raid.Member{Data: rangemap.Slice(m.Volume, m.dataAt, m.dataBytes), Bad: m.bad, WriteMostly: m.writeMostly}
		if a.fault == nil {
			a.fault = m.refusal
		}
		if len(m.bad) > 0 {
			a.note("%s lists bad blocks, which are not read from it", m)
		}
		if present := m.Size() - m.dataAt; present < m.dataBytes {
			a.note("%s is too small, with %d of its %d bytes; check that the image and its partition are whole", m, m.Size(), m.dataAt+m.dataBytes)
			a.Members[role].Bad = append(slices.Clone(m.bad), rangemap.Span{Start: present, End: math.MaxInt64})
		}
	}
}

func (a *array) note(format string, args ...any) {
	a.notes = append(a.notes, fmt.Sprintf(format, args...))
}

func listed(items []string) string {
	if len(items) > maxListed {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:maxListed], ", "), len(items)-maxListed)
	}
	return strings.Join(items, ", ")
}

// lack says which members are missing, in terms by which their disks can be found.
func (a *array) lack() string {
	var missing, given []string
	for role, m := range a.used {
		if m == nil {
			missing = append(missing, fmt.Sprint(role+1))
		}
	}
	for _, m := range a.given {
		given = append(given, m.String())
	}
	noun := "member"
	if len(missing) > 1 {
		noun = "members"
	}
	return fmt.Sprintf("it is %s and lacks %s %s of %d, on a disk or partition like %s (%s) with the UUID %s",
		a.Level, noun, listed(missing), len(a.used), listed(given), printable.Size(a.newest.Size()), a.newest.arrayUUID)
}

// report adds the array to the scan, with its warnings. A copy is one of several from the same members.
func (a *array) report(s *volume.Scan, isCopy bool) {
	spec := volume.Spec{Name: a.newest.arrayName, UUID: a.newest.arrayUUID, Identity: a.newest.arrayUUID, What: a.newest.what(), Details: a.details()}
	spec.Devices = a.devices()
	advice := "give all the machine's disks"
	if isCopy {
		advice = "a member appears twice, as in a clone or a snapshot; mount one copy at a time"
	}
	if a.fault != nil {
		for _, m := range a.given {
			spec.On = append(spec.On, m.Volume)
		}
		if errors.Is(a.fault, raid.ErrTooFew) {
			a.fault = errors.New(strings.Join(slices.Concat([]string{a.lack()}, a.notes, []string{advice}), "; "))
		}
		s.Fail(spec, a.fault)
		return
	}
	for _, m := range a.used {
		if m != nil {
			spec.On = append(spec.On, m.Volume)
		}
	}
	spec.Map, spec.Size = a.view, a.view.Size()
	s.Add(spec)
	if a.Missing() > 0 {
		s.Warn("%s is read degraded: %s; %s", spec.What, a.lack(), advice)
	}
	for _, note := range append(a.notes, a.doubts()...) {
		s.Warn("%s: %s", spec.What, note)
	}
}

// devices returns the paths that a guest gives to the array.
func (a *array) devices() []string {
	name := a.newest.arrayName
	if number, ok := strings.CutPrefix(name, "md"); ok && isNumber(number) {
		return []string{"/dev/" + name, "/dev/md/" + number}
	}
	return []string{"/dev/md/" + name}
}

func isNumber(text string) bool { return strings.Trim(text, "0123456789") == "" }

// doubts returns why some of what the array gives may be wrong, or an error.
func (a *array) doubts() (doubts []string) {
	if a.dirty() && a.Level.HasParity() && a.Missing() > 0 {
		doubts = append(doubts, "it is both dirty and degraded, so what is computed from parity may be wrong in stripes that were being written")
	}
	if a.dirty() && a.newest.journaled {
		doubts = append(doubts, "it is dirty and its journal is not replayed, so the last writes may be missing")
	}
	if a.Ambiguous() {
		doubts = append(doubts, "its members differ in size and it records no layout, so a part of it cannot be read; set one with mdadm --update=layout-original or layout-alternate")
	}
	return doubts
}

func (a *array) dirty() bool {
	return slices.ContainsFunc(a.used, func(m *member) bool { return m != nil && m.dirty })
}

func (a *array) details() (details []volume.Detail) {
	add := func(name, value string) { details = append(details, volume.Detail{Name: name, Value: value}) }
	add("level", a.Level.String())
	add("metadata", a.newest.version)
	if a.Level != 1 && a.Level != raid.Linear {
		add("chunk", printable.Size(a.ChunkBytes))
	}
	add("members", fmt.Sprintf("%d of %d", len(a.used)-a.Missing(), len(a.used)))
	if a.dirty() {
		add("state", "dirty")
	} else {
		add("state", "clean")
	}
	return details
}
