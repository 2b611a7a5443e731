package xfs

import (
	"bytes"
	"io"
	"sync"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The flags of an attribute.
const (
	attributeLocal      = 0x01 // its value is in the leaf
	attributeTrusted    = 0x02
	attributeSecurity   = 0x04
	attributeParent     = 0x08 // a parent pointer, which users do not see
	attributeIncomplete = 0x80 // it was being set or removed

	maxValueBytes = 64 << 10
)

var attributeTreeClass = &blockClass{[]*blockKind{attributeLeaf, hashTreeNode}, soundHashBlock}

// attributeList gathers the attributes of a fork.
type attributeList struct {
	fork
	found []filesystem.Attribute
	seen  map[string]bool
}

// Attributes implements [filesystem.Inode].
func (in *inode) Attributes() ([]filesystem.Attribute, error) {
	f, err := in.attributeFork()
	if err != nil || len(f.area) == 0 {
		return nil, err
	}
	list := attributeList{fork: f, seen: map[string]bool{}}
	if f.format == formatLocal {
		err = list.addShortForm()
	} else {
		tree := hashTree{f, in.fsys.attributeTrees, attributeTreeClass, 0, in.fsys.blockBytes}
		err = tree.walkLeaves(0, list.addLeaf)
	}
	if err != nil {
		return nil, err
	}
	return list.found, nil
}

func (l *attributeList) broken() error { return l.in.damaged("has a broken extended attribute") }

// addShortForm adds attributes that lie in the inode, after their size and count.
func (l *attributeList) addShortForm() error {
	const countAt, headerBytes = 2, 4
	const nameLengthAt, valueLengthAt, flagsAt, nameAt = 0, 1, 2, 3
	size := int(be.Uint16(l.area))
	if size < headerBytes || size > len(l.area) {
		return l.broken()
	}
	b := l.area[headerBytes:size]
	for range l.area[countAt] {
		if len(b) < nameAt {
			return l.broken()
		}
		valueAt := nameAt + int(b[nameLengthAt])
		end := valueAt + int(b[valueLengthAt])
		if end > len(b) {
			return l.broken()
		}
		if err := l.add(b[flagsAt], b[nameAt:valueAt], rangemap.Bytes(b[valueAt:end])); err != nil {
			return err
		}
		b = b[end:]
	}
	if len(b) != 0 {
		return l.broken()
	}
	return nil
}

// addLeaf adds the attributes of a leaf. After its hash, an entry has the offset
// of its name in the leaf, its flags, and a byte of padding.
func (l *attributeList) addLeaf(leaf []byte, entries hashEntries) (more bool, err error) {
	for i := range entries.len() {
		at, flags := int(entries.value(i)>>16), byte(entries.value(i)>>8)
		if flags&attributeIncomplete != 0 {
			continue
		}
		parse := l.remoteAttribute
		if flags&attributeLocal != 0 {
			parse = localAttribute
		}
		name, value := parse(leaf[min(at, len(leaf)):])
		if value == nil {
			return false, l.broken()
		}
		if err := l.add(flags, name, value); err != nil {
			return false, err
		}
	}
	return true, nil
}

// localAttribute parses a name that is followed by its value, which is nil if they do not fit.
func localAttribute(b []byte) (name []byte, value rangemap.Source) {
	const valueLengthAt, nameLengthAt, nameAt = 0, 2, 3
	if len(b) < nameAt {
		return nil, nil
	}
	valueAt := nameAt + int(b[nameLengthAt])
	end := valueAt + int(be.Uint16(b[valueLengthAt:]))
	if end > len(b) {
		return nil, nil
	}
	return b[nameAt:valueAt], rangemap.Bytes(b[valueAt:end])
}

// remoteAttribute is localAttribute for a value in blocks of its own.
func (f fork) remoteAttribute(b []byte) (name []byte, value rangemap.Source) {
	const fileBlockAt, valueLengthAt, nameLengthAt, nameAt = 0, 4, 8, 9
	if len(b) < nameAt || len(b) < nameAt+int(b[nameLengthAt]) || be.Uint32(b[valueLengthAt:]) > maxValueBytes {
		return nil, nil
	}
	fileBlock, size := int64(be.Uint32(b[fileBlockAt:])), int(be.Uint32(b[valueLengthAt:]))
	read := sync.OnceValues(func() (io.ReaderAt, error) {
		whole, err := f.readRemote(remoteValueBlock, fileBlock, size)
		return bytes.NewReader(whole), err
	})
	return b[nameAt:][:b[nameLengthAt]], rangemap.NewView(rangemap.MapFunc(func(off, length int64) (rangemap.Run, error) {
		whole, err := read()
		return rangemap.At(whole, off, length), err
	}), int64(size))
}

func (l *attributeList) add(flags byte, name []byte, value rangemap.Source) error {
	var namespace string
	switch flags &^ attributeLocal {
	case 0:
		namespace = "user."
	case attributeTrusted:
		namespace = "trusted."
	case attributeSecurity:
		namespace = "security."
	default:
		if flags&(attributeParent|attributeIncomplete) != 0 {
			return nil
		}
	}
	if namespace == "" || len(name) == 0 {
		return l.broken()
	}
	stored := filesystem.Attribute{Name: namespace + string(name), Value: value}
	// Only the first of a name counts, so no inode has more than two ACLs to convert.
	if l.seen[stored.Name] {
		return nil
	}
	l.seen[stored.Name] = true
	// Linux shows an ACL twice: in its own form, and to root as it is stored.
	if linuxName, isACL := aclNames[stored.Name]; isACL {
		acl, err := l.in.linuxACL(value)
		if err != nil {
			return err
		}
		l.found = append(l.found, filesystem.Attribute{Name: linuxName, Value: rangemap.Bytes(acl)})
	}
	l.found = append(l.found, stored)
	return nil
}
