package vhdx

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/utf16text"
)

const (
	locatorHeaderBytes = 20
	locatorEntryBytes  = 12
	// maxKeyBytes is more than any key that is looked for takes.
	maxKeyBytes = 64
)

var vhdxLocator = mustGUID("b04aefb7-d19e-4a81-b789-25b8e9445913")

const (
	keyLinkage      = "parent_linkage"
	keyRelativePath = "relative_path"
	keyAbsolutePath = "absolute_win32_path"
)

var (
	linkageKeys = []string{keyLinkage, "parent_linkage2"}
	// pathKeys is in the order in which MS-VHDX has the paths tried.
	pathKeys = []string{keyRelativePath, "volume_path", keyAbsolutePath}
)

type locatorHeader struct {
	LocatorType   guid
	_             uint16
	KeyValueCount uint16
}

type locatorEntry struct {
	KeyOffset, ValueOffset uint32
	KeyLength, ValueLength uint16
}

type keyValue struct{ key, value string }

func encodeLocator(pairs ...keyValue) []byte {
	table := encode(locatorHeader{LocatorType: vhdxLocator, KeyValueCount: uint16(len(pairs))}, 0)
	var texts []byte
	for _, pair := range pairs {
		key, value := utf16text.Encode(pair.key, le), utf16text.Encode(pair.value, le)
		at := locatorHeaderBytes + len(pairs)*locatorEntryBytes + len(texts)
		table = append(table, encode(locatorEntry{uint32(at), uint32(at + len(key)), uint16(len(key)), uint16(len(value))}, 0)...)
		texts = slices.Concat(texts, key, value)
	}
	return append(table, texts...)
}

// parseLocator fills in parent, as far as it can. An error completes a sentence
// about the locator.
func parseLocator(b []byte, parent *layer.Parent) error {
	values, err := locatorValues(b)
	if err != nil {
		return err
	}
	for _, key := range pathKeys {
		if values[key] != "" {
			parent.Hints = append(parent.Hints, values[key])
		}
	}
	for i, key := range linkageKeys {
		id, ok := parseGUID(values[key])
		// Hyper-V writes a second linkage of zeros to mean none.
		if i > 0 && id == (guid{}) {
			continue
		}
		if !ok {
			return fmt.Errorf("has no GUID as its %s", key)
		}
		parent.IDs = append(parent.IDs, layer.ID{Kind: linkageKind, Value: id.String()})
	}
	parent.IDs = slices.Compact(parent.IDs)
	return nil
}

// locatorValues decodes known keys only, since any number of entries may share
// one long value.
func locatorValues(b []byte) (map[string]string, error) {
	if len(b) < locatorHeaderBytes {
		return nil, errors.New("is missing, although the disk has a parent")
	}
	head := decode[locatorHeader](b)
	if head.LocatorType != vhdxLocator {
		return nil, fmt.Errorf("is of the unknown type %s", head.LocatorType)
	}
	if locatorHeaderBytes+int(head.KeyValueCount)*locatorEntryBytes > len(b) {
		return nil, fmt.Errorf("is too short for its %d entries", head.KeyValueCount)
	}
	values := make(map[string]string)
	for i := range int(head.KeyValueCount) {
		e := decode[locatorEntry](b[locatorHeaderBytes+i*locatorEntryBytes:])
		if max(int64(e.KeyOffset)+int64(e.KeyLength), int64(e.ValueOffset)+int64(e.ValueLength)) > int64(len(b)) {
			return nil, errors.New("has an entry that points outside it")
		}
		key := strings.ToLower(utf16text.Decode(b[e.KeyOffset:][:min(e.KeyLength, maxKeyBytes)], le))
		if !slices.Contains(linkageKeys, key) && !slices.Contains(pathKeys, key) {
			continue
		}
		if _, twice := values[key]; twice {
			return nil, fmt.Errorf("has %s twice", key)
		}
		values[key] = utf16text.Decode(b[e.ValueOffset:][:e.ValueLength], le)
	}
	return values, nil
}
