package ova

import (
	"bytes"
	"encoding/xml"
	"io"
	"regexp"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
)

// This file reads a descriptor that is not well-formed XML. One stray byte, most
// often in a licence or a description, must not change which disk has which number.

var (
	xmlComment     = regexp.MustCompile(`(?s)<!--.*?-->`)
	xmlEncoding    = regexp.MustCompile(`^<\?xml[^>]*encoding=["']([^"']+)`)
	fileOrDisk     = regexp.MustCompile(`<(?:\w+:)?(File|Disk)\s[^<>]*>`)
	diskSectionEnd = regexp.MustCompile(`</(?:\w+:)?(?:Disk)?Section\s*>`)
)

// scrapeEnvelope takes the File and Disk elements one by one, whatever is around
// them. It returns nil unless they make up a list of disks that has its end.
func scrapeEnvelope(raw []byte) *envelope {
	raw, wasUnicode := charset.ToUTF8(raw)
	if label := xmlEncoding.FindSubmatch(raw); label != nil && !wasUnicode && !bytes.HasPrefix(bytes.ToLower(label[1]), []byte("utf")) {
		if r, err := charset.NewReader(string(label[1]), bytes.NewReader(raw)); err == nil {
			raw, _ = io.ReadAll(r) // the decoders replace what is malformed
		}
	}
	text := strings.Map(func(r rune) rune {
		if r < ' ' && !strings.ContainsRune("\t\r\n", r) {
			return -1
		}
		return r
	}, charset.AsUTF8(string(raw)))
	text = xmlComment.ReplaceAllString(text, "")
	e := &envelope{files: make(map[string]reference)}
	lastDiskEnd := 0
	for _, match := range fileOrDisk.FindAllStringSubmatchIndex(text, 2*maxReferences) {
		decoder := xml.NewDecoder(strings.NewReader(text[match[0]:match[1]]))
		decoder.Strict = false
		token, _ := decoder.RawToken() // nil with an error
		element, ok := token.(xml.StartElement)
		section := "References"
		if text[match[2]:match[3]] == "Disk" {
			// VirtualBox and others have elements of that name in their own sections.
			if lastDiskEnd > 0 && diskSectionEnd.MatchString(text[lastDiskEnd:match[0]]) {
				break
			}
			section, lastDiskEnd = "DiskSection", match[1]
		}
		if !ok || e.add(section, element) != nil {
			return nil
		}
	}
	if len(e.disks) == 0 || !diskSectionEnd.MatchString(text[lastDiskEnd:]) || e.validate() != nil {
		return nil
	}
	return e
}

// addUnlisted puts last the disks whose elements the damage may have hidden.
func (a *Archive) addUnlisted(namedLikeDisk func(string) bool) {
	listed := make(map[string]bool)
	for _, disk := range a.disks {
		listed[disk] = true
	}
	for _, name := range a.namedLikeDisks(namedLikeDisk) {
		if !listed[name] {
			a.warn("%q is not among the disks that the descriptor still lists, so it comes after them", name)
			a.disks = append(a.disks, name)
		}
	}
}
