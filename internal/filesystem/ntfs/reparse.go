package ntfs

import (
	"strings"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// The value of $REPARSE_POINT. Its tag names the driver that gives the file its meaning.
const (
	reparseDataLength = 0x04
	reparseData       = 0x08
	maxReparseBytes   = 16 << 10

	tagJunction = 0xa0000003
	tagSymlink  = 0xa000000c
	tagDedup    = 0x80000013
	tagWOF      = 0x80000017
	// The tags of OneDrive and other cloud providers differ in the bits of cloudVariants.
	tagCloud      = 0x9000001a
	cloudVariants = 0x0000f000

	tagWSLSymlink = 0xa000001d
	tagWSLSocket  = 0x80000023
	tagWSLFIFO    = 0x80000024
	tagWSLChar    = 0x80000025
	tagWSLBlock   = 0x80000026
)

// The reparse data of links. Each name is an offset into the text and a length.
const (
	linkSubstituteName = 0x00
	linkPrintName      = 0x04
	junctionText       = 0x08
	symlinkFlags       = 0x08
	symlinkText        = 0x0c

	symlinkRelative = 1

	wslLinkText = 0x04 // after a version number
)

// reparsePoint has the tag 0 where a file has none.
type reparsePoint struct {
	tag  uint32
	data []byte
}

func (p reparsePoint) isLink() bool {
	return p.tag == tagJunction || p.tag == tagSymlink || p.tag == tagWSLSymlink
}

func (f *file) readReparsePoint(a attribute) (reparsePoint, error) {
	value, err := f.read(a, maxReparseBytes)
	if err != nil {
		return reparsePoint{}, err
	}
	if len(value) < reparseData || reparseData+int(le.Uint16(value[reparseDataLength:])) > len(value) {
		return reparsePoint{}, f.damaged("its reparse point is cut short")
	}
	return reparsePoint{le.Uint32(value), value[reparseData:][:le.Uint16(value[reparseDataLength:])]}, nil
}

// checkDataIsHere refuses a file whose $DATA only stands in for bytes that its
// driver would fetch. The parts that are present are refused too, since clusters
// are allocated in larger steps than they are filled.
func (n *inode) checkDataIsHere() error {
	tag, stored := n.reparse.tag, n.data.storedBytes()
	hasGaps := stored == 0 || n.data.validBytes() < n.stat.Size ||
		stored < n.stat.Size && n.data.flags()&attributeCompression == 0
	switch {
	case tag == tagDedup:
		return filesystem.Unsupported("the file is deduplicated, and its data is in the volume's chunk store")
	case tag&^cloudVariants == tagCloud:
		if n.has(fileRecall) || n.has(fileOffline) && hasGaps {
			return filesystem.Unsupported("the file's data is in the cloud, and not on this disk")
		}
	case n.has(fileRecall) || hasGaps:
		return filesystem.Unsupported("the file's data is kept elsewhere by the driver of reparse tag %#x", tag)
	}
	return nil
}

func (n *inode) describeLink() error {
	data, start := n.reparse.data, junctionText
	switch n.reparse.tag {
	case tagWSLSymlink:
		return n.describeWSLLink()
	case tagSymlink:
		start = symlinkText
	}
	if len(data) < start {
		return n.damaged("its reparse point is cut short")
	}
	path := func(field int) string {
		off, length := start+int(le.Uint16(data[field:])), int(le.Uint16(data[field+2:]))
		if off+length > len(data) {
			return ""
		}
		return strings.ReplaceAll(name(data[off:off+length]).String(), `\`, "/")
	}
	target := path(linkSubstituteName)
	if n.reparse.tag == tagJunction || data[symlinkFlags]&symlinkRelative == 0 {
		target = fromNTPath(target, path(linkPrintName))
	}
	return n.setTarget(target)
}

// fromNTPath turns a path of the NT kernel, with forward slashes, into the one
// that a user of Windows would type.
func fromNTPath(path, printName string) string {
	for _, prefix := range []string{"/??/", "//?/", "/DosDevices/", "/GLOBAL??/"} {
		rest, found := cutPrefixFold(path, prefix)
		if !found {
			continue
		}
		if share, found := cutPrefixFold(rest, "UNC/"); found {
			return "//" + share
		}
		if len(rest) == len("C:") && rest[1] == ':' {
			return rest + "/"
		}
		// Linux's ntfs3 puts the prefix before any target, even a relative one.
		_, isVolume := cutPrefixFold(rest, "Volume{")
		if len(rest) > 1 && rest[1] == ':' || rest == printName && !isVolume {
			return rest
		}
		return "//?/" + rest
	}
	if _, found := cutPrefixFold(path, "/Device/"); found {
		return "//?/GLOBALROOT" + path
	}
	return path
}

func cutPrefixFold(s, prefix string) (rest string, found bool) {
	if len(s) < len(prefix) || !strings.EqualFold(s[:len(prefix)], prefix) {
		return s, false
	}
	return s[len(prefix):], true
}

func (n *inode) describeWSLLink() error {
	data := n.reparse.data
	if len(data) < wslLinkText {
		return n.damaged("its reparse point is cut short")
	}
	// The first version kept the target as the file's content.
	if le.Uint32(data) == 1 && n.data != nil {
		target, err := n.read(n.data, maxReparseBytes)
		if err != nil {
			return err
		}
		return n.setTarget(string(target))
	}
	return n.setTarget(string(data[wslLinkText:]))
}
