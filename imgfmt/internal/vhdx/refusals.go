package vhdx

import (
	"bytes"
	"math"
	"os"
	"path/filepath"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/utf16text"
)

const (
	// maxSequenceNumber leaves room for more header updates than a disk can take.
	maxSequenceNumber = math.MaxUint64 - 1<<48

	// machinesFolder is where Hyper-V keeps definitions and saved states. It is
	// beside the folder of the disks.
	machinesFolder     = "Virtual Machines"
	maxDefinitionBytes = 4 * mib
	// minMemoryBytes tells a saved memory from the few settings that the same file
	// holds while the machine is off.
	minMemoryBytes = 16 * mib
)

// vetLayout forbids writing to a file whose log the writer could not use.
func (s *structure) vetLayout() error {
	log := s.header.log()
	s.vetPlace("its log", log)
	switch {
	case log.End == log.Start || log.Start < headerSectionBytes:
		s.forbidWriting("it has no room for a log")
	case s.header.LogVersion != 0:
		s.forbidWriting("its log is of version %d, which diskfuse does not know", s.header.LogVersion)
	case s.header.SequenceNumber > maxSequenceNumber:
		s.forbidWriting("its header's sequence number cannot grow")
	}
	return nil
}

// vetPlace forbids writing to a file with a structure where MS-VHDX allows none.
func (s *structure) vetPlace(what string, place layer.Span) {
	switch {
	case place.Start%mib != 0 || place.End%mib != 0:
		s.forbidWriting("%s is not aligned to 1 MiB", what)
	case place.End > s.file.Size():
		s.forbidWriting("%s reaches past the end of the file", what)
	}
}

// hazards returns the reasons not to write to the disk at path that the files
// around it give. A VHDX itself records none of them.
func hazards(path string) (found []string) {
	if tracker := changeTracker(path); tracker != "" {
		found = append(found, "it has change tracking ("+tracker+"), so incremental backups and replicas would miss the write")
	}
	if state := savedState(path); state != "" {
		found = append(found, "its machine is running or in a saved state ("+state+"), and would resume on a changed disk")
	}
	return found
}

// changeTracker finds a file of Resilient Change Tracking, NAME.vhdx.rct or
// NAME.vhdx.mrt, or a log of Hyper-V Replica, NAME.hrl or NAME_GUID.hrl.
func changeTracker(path string) string {
	dir, disk := filepath.Dir(path), strings.ToLower(filepath.Base(path))
	entries, _ := os.ReadDir(dir) // a folder that cannot be listed gives no sign
	for _, entry := range entries {
		name := strings.ToLower(entry.Name())
		suffix, sameStart := strings.CutPrefix(stem(name), stem(disk))
		_, isGUID := parseGUID(strings.TrimPrefix(suffix, "_"))
		if name == disk+".rct" || name == disk+".mrt" || layer.HasExtension(name, ".hrl") && sameStart && (suffix == "" || isGUID) {
			return filepath.Join(dir, entry.Name())
		}
	}
	return ""
}

func stem(name string) string { return strings.TrimSuffix(name, filepath.Ext(name)) }

// savedState finds the memory of a machine whose definition names the disk. That
// is ID.vmrs beside ID.vmcx or, before Windows Server 2016, ID/ID.bin beside ID.xml.
func savedState(path string) string {
	name := utf16text.Encode(`\`+filepath.Base(path), le)
	for _, above := range []string{filepath.Dir(path), filepath.Dir(filepath.Dir(path))} {
		dir := filepath.Join(above, machinesFolder)
		entries, _ := os.ReadDir(dir) // most disks have no such folder
		for _, entry := range entries {
			if !layer.HasExtension(entry.Name(), ".vmcx", ".xml") {
				continue
			}
			id := stem(entry.Name())
			for _, memory := range []string{id + ".VMRS", id + ".vmrs", filepath.Join(id, id+".bin")} {
				memory = filepath.Join(dir, memory)
				if regularFileBytes(memory) >= minMemoryBytes && definitionHas(filepath.Join(dir, entry.Name()), name) {
					return memory
				}
			}
		}
	}
	return ""
}

// regularFileBytes returns 0 for anything but a regular file.
func regularFileBytes(path string) int64 {
	if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
		return info.Size()
	}
	return 0
}

func definitionHas(path string, text []byte) bool {
	if size := regularFileBytes(path); size == 0 || size > maxDefinitionBytes {
		return false
	}
	content, err := os.ReadFile(path)
	return err == nil && bytes.Contains(content, text)
}
