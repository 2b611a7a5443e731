package ntfs

import (
	"bytes"
	"fmt"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// An entry of $ATTRIBUTE_LIST.
const (
	listLength      = 0x04
	listNameLength  = 0x06
	listNameOffset  = 0x07
	listFirstVCN    = 0x08
	listHolder      = 0x10
	listInstance    = 0x18
	listHeaderBytes = 0x1a

	// maxListBytes is four times what Windows allows.
	maxListBytes = 1 << 20
)

// file is the attributes of one file, in however many records they lie.
type file struct {
	volume *volume
	number uint64
	base   record
	// list is the checked value of $ATTRIBUTE_LIST, or nil.
	list []byte
}

// member is an attribute of a file, or one piece of it, which [file.load] fetches.
type member struct {
	kind     kind
	name     name
	firstVCN int64
	// raw is the entry of the file's list, or the attribute itself where there is no list.
	raw []byte
}

func (v *volume) file(number uint64) (file, error) {
	base, err := v.record(number)
	if err != nil {
		return file{}, err
	}
	if !base.has(recordInUse) || base.base() != 0 {
		return file{}, filesystem.Damaged("record %d holds no file", number)
	}
	f := file{volume: v, number: number, base: base}
	err = f.readList()
	return f, err
}

func (f *file) damaged(format string, args ...any) error {
	return filesystem.Damaged("record %d: %s", f.number, fmt.Sprintf(format, args...))
}

// readList sets f.list, if the file has one.
func (f *file) readList() (err error) {
	var a attribute
	for candidate := range f.base.attributes {
		if candidate.kind() == kindAttributeList && candidate.firstVCN() == 0 {
			a = candidate
			break
		}
	}
	switch {
	case a == nil:
		return nil
	case a.resident():
		f.list = a.value()
		return f.checkList(f.list)
	case a.size() > maxListBytes:
		return f.damaged("its attribute list has %d bytes", a.size())
	}
	// The key tells record 0 from its mirror, whose list may have another size.
	f.list, err = f.volume.attributeLists.Block(partKey(f.number, a.size()), int(a.size()), func(list []byte) error {
		s, err := f.stream(a)
		if err != nil {
			return err
		}
		if err := rangemap.ReadFull(s.view(), list, 0); err != nil {
			return err
		}
		return f.checkList(list)
	})
	return err
}

func (f *file) checkList(list []byte) error {
	for len(list) >= listHeaderBytes {
		length := int(le.Uint16(list[listLength:]))
		if length < listHeaderBytes || length > len(list) || int(list[listNameOffset])+2*int(list[listNameLength]) > length {
			break
		}
		if list = list[length:]; len(list) == 0 {
			return nil
		}
	}
	return f.damaged("its attribute list is malformed")
}

// members yields every piece of every attribute, without reading other records.
func (f *file) members(yield func(member) bool) {
	if f.list == nil {
		for a := range f.base.attributes {
			if !yield(member{a.kind(), a.name(), a.firstVCN(), a}) {
				return
			}
		}
	}
	for rest := f.list; len(rest) > 0; rest = rest[le.Uint16(rest[listLength:]):] {
		name := rest[rest[listNameOffset]:][:2*int(rest[listNameLength])]
		if !yield(member{kind(le.Uint32(rest)), name, int64(le.Uint64(rest[listFirstVCN:])), rest}) {
			return
		}
	}
}

func (f *file) load(m member) (attribute, error) {
	if f.list == nil {
		return m.raw, nil
	}
	holder, ref := f.base, reference(le.Uint64(m.raw[listHolder:]))
	if ref.number() != f.number {
		var err error
		if holder, err = f.volume.record(ref.number()); err != nil {
			return nil, err
		}
		if owner := holder.base(); !holder.isStill(ref) || owner == 0 || owner.number() != f.number || !f.base.isStill(owner) {
			return nil, f.damaged("its extension record %d was freed or given to another file", ref.number())
		}
	}
	for a := range holder.attributes {
		// Only resident attributes, such as names, need their instance to tell them apart.
		if a.kind() == m.kind && a.firstVCN() == m.firstVCN && bytes.Equal(a.name(), m.name) &&
			(!a.resident() || a.instance() == le.Uint16(m.raw[listInstance:])) {
			return a, nil
		}
	}
	return nil, f.damaged("attribute %#x is missing from record %d", uint32(m.kind), ref.number())
}

// find returns the first piece of an attribute, or nil if the file has none.
func (f *file) find(k kind, n name) (attribute, error) {
	for m := range f.members {
		if m.kind == k && m.firstVCN == 0 && bytes.Equal(m.name, n) {
			return f.load(m)
		}
	}
	return nil, nil
}

// read returns the whole of a small value, which the caller must not change.
func (f *file) read(a attribute, limit int64) ([]byte, error) {
	if a.size() > limit {
		return nil, f.damaged("attribute %#x has %d bytes", uint32(a.kind()), a.size())
	}
	if a.resident() {
		return a.value(), nil
	}
	content, err := f.content(a)
	if err != nil {
		return nil, err
	}
	value := make([]byte, a.size())
	return value, rangemap.ReadFull(rangemap.NewView(content, a.size()), value, 0)
}
