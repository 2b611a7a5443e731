package ova

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/url"
	"path"
	"strconv"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Limits on a descriptor. Licence texts can make a real one a few MiB long.
const (
	maxDescriptorBytes = 8 << 20
	maxElementDepth    = 100
	maxReferences      = 1 << 16
)

// reference is a File element of the References.
type reference struct {
	href        string
	size        int64 // 0 if not given
	chunkBytes  int64 // 0 if not given
	compression string
}

// diskElement is a Disk element of the DiskSection.
type diskElement struct{ id, fileRef, parentRef string }

// envelope is what matters here of a descriptor.
type envelope struct {
	files map[string]reference // by ID
	order []string             // of the IDs
	disks []diskElement
}

// readDescriptor sets the references and the disks, unless it fails.
func (a *Archive) readDescriptor(name string, namedLikeDisk func(string) bool) error {
	text, err := a.readAll(name, maxDescriptorBytes)
	if err != nil {
		return err
	}
	e, err := parseEnvelope(text)
	if err != nil {
		invalid := a.errorf("the descriptor %q is not valid: %.200q", name, err.Error()).Advise(layer.AdviceCopy)
		if e = scrapeEnvelope(text); e == nil {
			return invalid
		}
		a.damaged(invalid)
		defer a.addUnlisted(namedLikeDisk)
	}
	a.references = make(map[string]reference)
	names := make(map[string]string) // by ID
	for _, id := range e.order {
		ref := e.files[id]
		file := a.locate(name, ref.href)
		names[id], a.references[file] = file, ref
		if m, ok := a.members[file]; ok && !a.chunked(file) && ref.size > 0 && ref.size != m.size {
			a.warn("%q has %d bytes, but the descriptor says %d", file, m.size, ref.size)
		}
	}
	a.namesakes = make(map[string]int)
	for file := range a.references {
		a.namesakes[foldedBaseName(file)]++
	}
	a.listDisks(e, names)
	return nil
}

// listDisks takes names as the members by the IDs of their references.
func (a *Archive) listDisks(e *envelope, names map[string]string) {
	byID := make(map[string]diskElement)
	for _, disk := range e.disks {
		byID[disk.id] = disk
	}
	a.parents = make(map[string]string)
	listed := make(map[string]bool)
	for _, disk := range e.disks {
		file := names[disk.fileRef]
		if disk.fileRef == "" {
			a.warn("the disk %.100q has no file in the archive (it starts out blank), so it is left out", disk.id)
			continue
		}
		// Only a parent that is wholly blank is as good as none.
		if parent, known := byID[disk.parentRef]; disk.parentRef != "" && (!known || parent.fileRef != "" || parent.parentRef != "") {
			if parent.fileRef == "" {
				a.warn("%q holds only the changes to the disk %.100q, which is not in the archive", file, disk.parentRef)
				a.parents[file] = ""
			} else {
				a.parents[file] = names[parent.fileRef]
			}
		}
		if !listed[file] {
			listed[file], a.disks = true, append(a.disks, file)
		}
	}
}

// locate resolves a name that the member from gives. It should be a relative
// URL, but many writers do not escape it. Nothing is ever fetched.
func (a *Archive) locate(from, href string) string {
	find := func(href string) string {
		name := path.Join(path.Dir(from), href)
		a.discover(name)
		return a.resolve(name)
	}
	name := find(href)
	if plain, err := url.PathUnescape(href); err == nil && !a.has(name) {
		if other := find(plain); a.has(other) {
			return other
		}
	}
	return name
}

// parseEnvelope goes by local names, since each version of OVF has its own namespace.
func parseEnvelope(text []byte) (*envelope, error) {
	decoder := charset.NewXMLDecoder(text)
	e := &envelope{files: make(map[string]reference)}
	var open []string
	for {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return nil, errors.New("it has no Envelope")
		}
		if err != nil {
			return nil, err
		}
		switch t := token.(type) {
		case xml.StartElement:
			if open = append(open, t.Name.Local); open[0] != "Envelope" {
				return nil, errors.New("its root is not an Envelope")
			}
			if len(open) > maxElementDepth {
				return nil, errors.New("its elements nest too deeply")
			}
			if len(open) == 3 {
				if err := e.add(open[1], t); err != nil {
					return nil, err
				}
			}
		case xml.EndElement:
			// Padding may follow the root.
			if open = open[:len(open)-1]; len(open) == 0 {
				return e, e.validate()
			}
		}
	}
}

// add takes a child of one of the envelope's sections.
func (e *envelope) add(section string, element xml.StartElement) error {
	attribute := func(name string) string {
		for _, a := range element.Attr {
			if a.Name.Local == name {
				return a.Value
			}
		}
		return ""
	}
	switch section + "/" + element.Name.Local {
	case "DiskSection/Disk", "Section/Disk": // the second is OVF 0.9
		e.disks = append(e.disks, diskElement{attribute("diskId"), attribute("fileRef"), attribute("parentRef")})
	case "References/File":
		id := attribute("id")
		if _, twice := e.files[id]; twice {
			return fmt.Errorf("two files have the ID %s", id)
		}
		if len(e.order) == maxReferences {
			return fmt.Errorf("it is past the limit of %d files", maxReferences)
		}
		e.order = append(e.order, id)
		e.files[id] = reference{
			href:        attribute("href"),
			size:        byteCount(attribute("size")),
			chunkBytes:  byteCount(attribute("chunkSize")),
			compression: strings.ToLower(attribute("compression")),
		}
	}
	return nil
}

func (e *envelope) validate() error {
	for _, disk := range e.disks {
		if href := e.files[disk.fileRef].href; disk.fileRef != "" && (href == "" || len(href) > maxNameBytes) {
			return fmt.Errorf("the References have no usable file with the ID %s", disk.fileRef)
		}
	}
	return nil
}

// byteCount returns 0 for what is no size, such as the -1 that stands for unknown.
func byteCount(text string) int64 {
	n, err := strconv.ParseInt(strings.TrimSpace(text), 10, 64)
	if err != nil {
		return 0
	}
	return max(n, 0)
}
