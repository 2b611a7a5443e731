package ntfs

import (
	"bytes"
	"errors"
	"io/fs"
	"strings"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// spaceStale is the Space of a name whose file is gone, as a crash can leave one.
// The name is shown, and fails to open. No file has this many streams.
const spaceStale = 0xffff

// List implements [filesystem.Inode]. It leaves out 8.3 aliases and the root's system files.
func (n *inode) List(yield func(filesystem.Entry) bool) error {
	return n.walkIndex(nil, func(e entry) bool {
		if e.isAlias() || n.number == recordRoot && e.file().number() < firstUserRecord {
			return true
		}
		text := e.name().String()
		return isDots(text) || yield(filesystem.Entry{Name: text, ID: n.volume.idOf(e.file())})
	})
}

func isDots(text string) bool { return text == "." || text == ".." }

// idOf checks a reference's sequence number, which an ID has no room for. If the
// record cannot be read, opening the ID will say why.
func (v *volume) idOf(ref reference) filesystem.ID {
	id := filesystem.ID{Number: ref.number()}
	if r, err := v.record(id.Number); err == nil && !r.isStill(ref) {
		id.Space = spaceStale
	}
	return id
}

// Lookup implements [filesystem.Inode]. Besides the names that List leaves out, it
// knows "file:stream", and ":stream" for a stream of this folder.
func (n *inode) Lookup(text string) (filesystem.ID, error) {
	id, err := n.lookupFile(text)
	if err == nil {
		return id, nil
	}
	// Linux can put colons in the names of both files and streams, so each is tried.
	for i, r := range text {
		if r != ':' {
			continue
		}
		stream, streamErr := n.lookupStream(text[:i], text[i+1:])
		if streamErr == nil {
			return stream, nil
		}
		if errors.Is(err, fs.ErrNotExist) {
			err = streamErr
		}
	}
	return filesystem.ID{}, err
}

// lookupFile finds the name that is spelt just so, or else the first in another case.
func (n *inode) lookupFile(text string) (filesystem.ID, error) {
	var room [maxNameBytes + 2]byte
	sought, ok := parseName(room[:], text)
	if !ok || text == "" || isDots(text) {
		return filesystem.ID{}, fs.ErrNotExist
	}
	var found entry
	var exact bool
	err := n.walkIndex(sought, func(e entry) bool {
		if exact = bytes.Equal(e.name(), sought); exact || found == nil {
			found = e
		}
		return !exact
	})
	switch {
	case err != nil && !exact: // the exact name may be in the damaged part
		return filesystem.ID{}, err
	case found == nil:
		return filesystem.ID{}, fs.ErrNotExist
	}
	return n.volume.idOf(found.file()), nil
}

func (n *inode) lookupStream(fileText, streamText string) (id filesystem.ID, err error) {
	if id.Number = n.number; fileText != "" {
		if id, err = n.lookupFile(fileText); err != nil || id.Space == spaceStale {
			return id, err
		}
	}
	// Windows lets a stream's name end in its type, and "file::$DATA" is the file.
	const suffix = ":$DATA"
	typed := len(streamText) >= len(suffix) && strings.EqualFold(streamText[len(streamText)-len(suffix):], suffix)
	if typed {
		streamText = streamText[:len(streamText)-len(suffix)]
	}
	if typed && streamText == "" && fileText != "" {
		return id, nil
	}
	sought, ok := parseName(nil, streamText)
	if !ok {
		return id, fs.ErrNotExist
	}
	f, err := n.volume.file(id.Number)
	if err != nil {
		return id, err
	}
	for space, m := range f.namedStreams {
		if bytes.Equal(m.name, sought) || id.Space == 0 && n.volume.upcase.compare(m.name, sought) == 0 {
			id.Space = space
		}
	}
	if id.Space == 0 {
		return id, fs.ErrNotExist
	}
	return id, nil
}
