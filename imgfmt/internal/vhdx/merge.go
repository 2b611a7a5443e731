package vhdx

import (
	"slices"
	"strings"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/utf16text"
)

// maxNewLocatorBytes is far more than three paths take, and fits in one log entry.
const maxNewLocatorBytes = 256 * kib

var (
	_ layer.Child     = (*disk)(nil)
	_ layer.Renewable = (*disk)(nil)
)

func (d *disk) Renew(id string) error {
	next, given := parseGUID(id)
	if !given {
		next = newGUID()
	}
	err := d.setDataWriteGUID(next)
	d.info.Identity = d.identity()
	return err
}

// Expect uses parent_linkage2, which MS-VHDX has for this.
func (d *disk) Expect(parent layer.Layer, _ func() (string, error)) (string, error) {
	if d.readOnly != "" {
		return "", layer.CannotRecord(d.file, d.readOnly)
	}
	next := newGUID().String()
	return next, d.setLinkages(parent.Info().IDs[0].Value, next)
}

func (d *disk) Follow(parent *layer.Info) error { return d.setLinkages(parent.IDs[0].Value) }

func (d *disk) Settle(*layer.Info, time.Time, func() (string, error)) error { return d.file.Sync() }

// setLinkages rewrites the parent locator, after the other items, and its entry
// in the metadata table. One log entry holds both.
func (d *disk) setLinkages(ids ...string) error {
	region := d.regions.metadata
	index, start := 0, int64(metadataTableBytes)
	for i, e := range d.items {
		if item, known := e.systemItem(); known && item == itemParentLocator {
			index = i
		} else if e.Length > 0 {
			start = max(start, int64(e.Offset)+int64(e.Length))
		}
	}
	entry := d.items[index]
	old := make([]byte, entry.Length)
	if err := d.read(old, region.Start+int64(entry.Offset)); err != nil {
		return err
	}
	locator := relinked(old, ids)
	if locator == nil || region.Start+start+int64(len(locator)) > region.End {
		return layer.CannotRecord(d.file, "its metadata region has no room for a new parent locator")
	}
	entry.Offset, entry.Length = uint32(start), uint32(len(locator))
	var sectors []layer.Write
	for _, w := range []layer.Write{
		{Offset: region.Start + start, Data: locator},
		{Offset: region.Start + int64(index+1)*metadataEntryBytes, Data: encode(entry, 0)},
	} {
		first := w.Offset - w.Offset%logSectorBytes
		around := make([]byte, layer.RoundUp(w.Offset+int64(len(w.Data)), logSectorBytes)-first)
		if err := d.read(around, first); err != nil {
			return err
		}
		copy(around[w.Offset-first:], w.Data)
		sectors = append(sectors, logSectorsOf(first, around)...)
	}
	d.items[index] = entry
	return d.writeThroughLog(sectors)
}

// relinked returns a locator, which has been parsed before, with other linkages.
// It returns nil if that would be too long.
func relinked(locator []byte, ids []string) []byte {
	var pairs []keyValue
	for i, id := range ids {
		pairs = append(pairs, keyValue{linkageKeys[i], "{" + id + "}"})
	}
	room := maxNewLocatorBytes
	for i := range int(decode[locatorHeader](locator).KeyValueCount) {
		e := decode[locatorEntry](locator[locatorHeaderBytes+i*locatorEntryBytes:])
		if room -= locatorEntryBytes + int(e.KeyLength) + int(e.ValueLength); room < 0 {
			return nil
		}
		pair := keyValue{utf16text.Decode(locator[e.KeyOffset:][:e.KeyLength], le), utf16text.Decode(locator[e.ValueOffset:][:e.ValueLength], le)}
		if !slices.Contains(linkageKeys, strings.ToLower(pair.key)) {
			pairs = append(pairs, pair)
		}
	}
	return encodeLocator(pairs...)
}
