package ova

import (
	"bytes"
	"path"
	"regexp"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// This file reads a loose package: a descriptor with its files beside it. Those
// take the place of members, and enter the index as they are named.

var envelopeStart = regexp.MustCompile(`<(\w+:)?Envelope\s[^>]*(?i:ovf)`)

// isDescriptor reports whether a file, which starts with head, is an OVF descriptor.
func isDescriptor(name string, head []byte) bool {
	text, _ := charset.ToUTF8(head)
	return bytes.HasPrefix(bytes.TrimSpace(text), []byte("<")) && (layer.HasExtension(name, descriptorExtension) || envelopeStart.Match(text))
}

// indexLoose returns the name of the descriptor, which is the archive's own file.
func (a *Archive) indexLoose() string {
	a.descriptor = path.Base(a.file.Name())
	a.add(a.descriptor, member{size: a.file.Size()})
	a.discover(manifestOf(a.descriptor))
	return a.descriptor
}

func (a *Archive) isLoose() bool { return a.descriptor != "" }

func foldedBaseName(name string) string { return strings.ToLower(path.Base(name)) }

func (a *Archive) openBeside(name string) (hostfs.File, error) {
	whole, _, isChunk := splitChunkName(name)
	if !isChunk {
		whole = name
	}
	return a.env.OpenBeside(name, a.namesakes[foldedBaseName(whole)] > 1)
}

// discover adds a file of a loose package to the index, with its chunks, if it is there.
func (a *Archive) discover(name string) {
	if name = cleanName(name); !a.isLoose() || a.has(name) || len(name) > maxNameBytes {
		return
	}
	found := func(name string) bool {
		if _, known := a.members[name]; known || len(a.members) == maxMembers {
			return known
		}
		size, err := a.env.SizeBeside(name)
		if err == nil {
			a.add(name, member{size: size})
		}
		return err == nil
	}
	found(name)
	// Looking past a gap lets the missing chunk be named.
	for number := 0; found(chunkName(name, number)) || found(chunkName(name, number+1)); {
		number++
	}
}
