// Package vhdx reads, writes and makes fixed, dynamic and differencing VHDX
// files, as MS-VHDX defines them. [Open] gives a layer and changes nothing: a
// pending log is replayed in memory, and into the file only before a write or
// by a repair.
//
// The first MiB is fixed. The rest lies anywhere, in units of 1 MiB:
//
//	0        file type identifier: "vhdxfile" and the creator
//	64 KiB   header 1 ┐ the valid one with the greater sequence number
//	128 KiB  header 2 ┘ is current, and locates the log
//	192 KiB  region table 1 ┐ locate the BAT and
//	256 KiB  region table 2 ┘ the metadata region
//	1 MiB    log             a ring of updates to the file
//	         metadata region sizes, the disk's ID, the parent locator
//	         BAT             the state and offset of each block
//	         payload blocks  1 to 256 MiB of the disk each
//	         bitmap blocks   1 MiB each: a bit for each sector of a chunk
//
// A chunk is 2^23 sectors. In the BAT, the entry of a chunk's sector bitmap
// block follows those of its payload blocks, whether or not the disk has a
// parent. With four blocks to a chunk:
//
//	P0 P1 P2 P3 B0 P4 P5 P6 P7 B1 ...
//
// A write goes straight to its block. The changed pages of the BAT and of the
// bitmaps wait in memory, and a commit takes them through the log.
package vhdx

import (
	"bytes"
	"fmt"
	"strconv"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/utf16text"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	fileSignature = "vhdxfile"
	creatorBytes  = 512

	// linkageKind names the ID by which a child refers to its parent.
	linkageKind = "data write GUID"
)

// Detect reports whether head is the start of a VHDX file.
func Detect(head []byte) bool { return bytes.HasPrefix(head, []byte(fileSignature)) }

// Identify returns the identity that Open would give. It passes over the damage
// that salvage does, so that a damaged parent is found and then explained.
func Identify(f hostfs.File) (layer.Identity, error) {
	s, err := load(f, true)
	if err != nil {
		return layer.Identity{}, err
	}
	return s.identity(), nil
}

// Open returns the layer in f.
func Open(f hostfs.File, env layer.Env) (layer.Layer, error) {
	s, err := load(f, env.Salvage)
	if err != nil {
		return nil, err
	}
	d, err := newDisk(s, env.Cache)
	if err != nil {
		return nil, err
	}
	if env.Writable {
		d.info.Hazards = hazards(f.Name())
	}
	for _, fault := range s.faults {
		env.Warn(fault.Err)
	}
	return d, nil
}

// structure is all that a file says of itself, short of the BAT's entries.
type structure struct {
	// file has the log applied. Only the headers and the log are read around it.
	file    *replayed
	salvage bool
	faults  []layer.Fault // what did not stop the opening

	// readOnly is the first reason that was found not to write to the file.
	readOnly string

	creator string
	header  header
	// headerAt is where the current header is.
	headerAt int64
	// renewed says that the file has been given a new FileWriteGuid.
	renewed bool
	regions regions
	items   []metadataTableEntry
	params  parameters
	parent  *layer.Parent
}

func load(f hostfs.File, salvage bool) (*structure, error) {
	s := &structure{file: &replayed{File: f}, salvage: salvage}
	for _, step := range []func() error{s.readIdentifier, s.readHeaders, s.replayLog, s.readRegions, s.readMetadata, s.vetLayout} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *structure) readIdentifier() error {
	b := make([]byte, len(fileSignature)+creatorBytes)
	if err := s.read(b, 0); err != nil {
		return err
	}
	if !Detect(b) {
		return layer.Errorf(s.file.Name(), "not a VHDX file: it does not begin with %q", fileSignature).
			Advise("check its format, or " + layer.AdviceCopy)
	}
	s.creator = utf16text.Decode(b[len(fileSignature):], le)
	return nil
}

// read is for structures that not even salvage can do without.
func (s *structure) read(p []byte, off int64) error {
	if !hostfs.Contains(s.file, off, int64(len(p))) {
		return layer.Malformed(s.file, s.file.Size(), "the file ends before the VHDX structure at byte %d does", off)
	}
	return layer.Read(s.file, p, off)
}

func (s *structure) note(class layer.Class, err error) {
	s.faults = append(s.faults, layer.Fault{Class: class, Err: err})
}

// mendable notes a fault that has a certain cure.
func (s *structure) mendable(class layer.Class, err error, cure string, fix func() error) {
	s.faults = append(s.faults, layer.Fault{Class: class, Err: err, Cure: cure, Fix: fix})
}

// forbidWriting takes the end of a sentence that begins "it cannot be written, because".
func (s *structure) forbidWriting(format string, args ...any) {
	if s.readOnly == "" {
		s.readOnly = fmt.Sprintf(format, args...)
	}
}

// salvageable returns err as a refusal or, under salvage, notes it and returns nil.
func (s *structure) salvageable(err *layer.Error) error {
	if !s.salvage {
		return err.Advise(layer.AdviceSalvage)
	}
	s.note(layer.Damage, err.Advise("what is read may be wrong, so "+layer.AdviceCopy))
	return nil
}

func (s *structure) identity() layer.Identity {
	return layer.Identity{
		Format: formatName,
		Size:   s.params.diskBytes,
		IDs:    []layer.ID{{Kind: linkageKind, Value: s.header.DataWriteGUID.String()}},
		Parent: s.parent,
	}
}

func (s *structure) describe() layer.Info {
	info := layer.Info{
		Identity:   s.identity(),
		Type:       typeDynamic,
		SectorSize: int(s.params.sectorBytes),
		UnitSize:   s.params.blockBytes,
		Creator:    s.creator,
		Unclean:    s.header.logPending(),
		ReadOnly:   s.readOnly,
		Properties: []layer.Property{
			{Name: "virtual disk ID", Value: s.params.diskID.String()},
			{Name: "file write GUID", Value: s.header.FileWriteGUID.String()},
			{Name: "physical sector size", Value: strconv.Itoa(int(s.params.physicalSectorBytes))},
			{Name: "log size", Value: strconv.FormatUint(uint64(s.header.LogLength), 10)},
		},
	}
	if s.parent != nil {
		info.Type = typeDifferencing
	} else if s.params.fixed {
		info.Type = typeFixed
	}
	if info.Unclean {
		info.Properties = append(info.Properties, layer.Property{Name: "log GUID", Value: s.header.LogGUID.String()})
	}
	return info
}
