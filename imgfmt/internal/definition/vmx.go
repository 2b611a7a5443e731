package definition

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// buses are in the order in which guests usually number their disks.
var buses = []string{"scsi", "nvme", "sata", "ide"}

var (
	slotName    = regexp.MustCompile(`^(scsi|nvme|sata|ide)(\d{1,4}):(\d{1,4})$`)
	diskFileKey = regexp.MustCompile(`^(\w+:\d+|snapshot\d+\.disk\d+)\.filename$`)
)

// ParseVMX reads a VMware machine's settings. Its snapshots are in its .vmsd.
func ParseVMX(raw []byte) (*Machine, error) {
	s, err := parseSettings(raw)
	if err != nil {
		return nil, err
	}
	m := &Machine{Name: s.text("displayname"), Suspended: s.word("checkpoint.vmstate") != ""}
	for _, key := range slices.Sorted(maps.Keys(s.values)) {
		slot, ok := strings.CutSuffix(key, ".present")
		if !ok || !slotName.MatchString(slot) || !s.holdsDisk(slot) {
			continue
		}
		disk := Disk{Slot: slot, File: s.file(slot + ".filename")}
		if s.values[slot+".filename"] == "" {
			disk.Fault = errors.New("no file is named for it")
		}
		if m.Disks = append(m.Disks, disk); len(m.Disks) > maxDisks {
			return nil, errTooManyDisks
		}
	}
	// Where only a virtual TPM's state is encrypted, the disks are listed and plain.
	if len(m.Disks) == 0 && (s.values["encryption.data"] != "" || s.values["encryption.keysafe"] != "") {
		return nil, fmt.Errorf("it is an %w VMware machine, which diskfuse does not read", ErrEncrypted)
	}
	sortBySlot(m.Disks)
	return m, nil
}

// holdsDisk tells disks from CD drives, tapes and what is switched off.
func (s *settings) holdsDisk(slot string) bool {
	controller, _, _ := strings.Cut(slot, ":")
	if !s.isTrue(slot+".present") || s.word(controller+".present") != "" && !s.isTrue(controller+".present") {
		return false
	}
	kind, file := s.word(slot+".devicetype"), s.word(slot+".filename")
	if kind != "" {
		return strings.HasSuffix(kind, "disk") // as in scsi-hardDisk and rawDisk
	}
	return file != "" && file != "auto detect" && !strings.HasSuffix(file, ".iso")
}

func sortBySlot(disks []Disk) {
	place := func(d Disk) []int {
		match := slotName.FindStringSubmatch(d.Slot)
		if match == nil {
			return []int{len(buses)}
		}
		return []int{slices.Index(buses, match[1]), number(match[2]), number(match[3])}
	}
	slices.SortStableFunc(disks, func(a, b Disk) int { return slices.Compare(place(a), place(b)) })
}

// number returns 0 for what is none.
func number(text string) int {
	n, _ := strconv.Atoi(strings.TrimSpace(text))
	return n
}

func byNumber(a, b string) int { return cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b)) }
