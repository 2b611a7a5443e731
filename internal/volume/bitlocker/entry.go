package bitlocker

import (
	"errors"
	"slices"
)

// An entry's type says what it is for.
const (
	typeProperty    = 0x00
	typeVMK         = 0x02
	typeFVEK        = 0x03
	typeStartupKey  = 0x06
	typeDescription = 0x07
	typeHeaderBlock = 0x0f
)

// Its value type says how it is laid out.
const (
	valueKey           = 0x01
	valueString        = 0x02
	valueStretchKey    = 0x03
	valueEncryptedKey  = 0x05
	valueVMK           = 0x08
	valueExternalKey   = 0x09
	valueOffsetAndSize = 0x0f
)

const (
	entryHeaderBytes   = 8
	datasetHeaderBytes = 48
	// methodBytes is the method and flags that start a key and a stretch key.
	methodBytes = 4
)

var errBadEntry = errors.New("an entry does not fit its place")

// entry is one item of the metadata. Some hold further entries, their properties.
type entry struct {
	entryType, valueType uint16
	value                []byte
}

type entries []entry

func parseEntries(b []byte) (list entries, err error) {
	for len(b) >= entryHeaderBytes && le.Uint16(b) != 0 {
		size := int(le.Uint16(b))
		if size < entryHeaderBytes || size > len(b) {
			return nil, errBadEntry
		}
		list, b = append(list, entry{le.Uint16(b[2:]), le.Uint16(b[4:]), b[entryHeaderBytes:size]}), b[size:]
	}
	return list, nil
}

// values returns the values of one kind that have at least minBytes.
func (list entries) values(entryType, valueType uint16, minBytes int) (values [][]byte) {
	for _, e := range list {
		if e.entryType == entryType && e.valueType == valueType && len(e.value) >= minBytes {
			values = append(values, slices.Clip(e.value))
		}
	}
	return values
}

// value returns the first of values, or nil.
func (list entries) value(entryType, valueType uint16, minBytes int) []byte {
	if values := list.values(entryType, valueType, minBytes); len(values) > 0 {
		return values[0]
	}
	return nil
}

// dataset is a metadata header with its entries. A .bek file is one too.
type dataset struct {
	id      guid
	method  method
	entries entries
}

func parseDataset(b []byte) (d dataset, err error) {
	const startAt, endAt, idAt, methodAt = 8, 12, 16, 36
	if len(b) < datasetHeaderBytes {
		return d, errBadEntry
	}
	start, end := int64(le.Uint32(b[startAt:])), int64(le.Uint32(b[endAt:]))
	if start < datasetHeaderBytes || start > end || end > int64(len(b)) {
		return d, errBadEntry
	}
	d.id, d.method = guid(b[idAt:]), method(le.Uint16(b[methodAt:]))
	d.entries, err = parseEntries(b[start:end])
	return d, err
}
