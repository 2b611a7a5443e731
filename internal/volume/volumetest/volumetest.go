// Package volumetest is what the tests of the kinds of volume share.
package volumetest

import (
	"fmt"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
)

// Scan applies kinds to disks in memory, which are called disk0, disk1 and so on.
func Scan(kinds []*volume.Kind, opts volume.Options, disks ...[]byte) *volume.Result {
	var wholes []*volume.Volume
	for i, disk := range disks {
		wholes = append(wholes, volume.WholeSource(fmt.Sprint("disk", i), rangemap.Bytes(disk)))
	}
	return volume.Find(kinds, opts, wholes...)
}

// Keys is a [volume.Keys] that never prompts.
type Keys []string

// Given implements [volume.Keys].
func (k Keys) Given() (keys [][]byte) {
	for _, key := range k {
		keys = append(keys, []byte(key))
	}
	return keys
}

// Ask implements [volume.Keys].
func (Keys) Ask(string) ([]byte, bool) { return nil, false }

// Unreadable returns a disk in memory whose length bytes at start give the error why.
func Unreadable(disk []byte, start, length int64, why error) *volume.Volume {
	whole, bad := rangemap.Bytes(disk), rangemap.Spans{{Start: start, End: start + length}}
	return volume.WholeSource("disk0", rangemap.NewView(rangemap.MapFunc(func(off, _ int64) (rangemap.Run, error) {
		inside, same := bad.Find(off)
		if inside {
			return rangemap.Run{}, why
		}
		return rangemap.At(whole, off, same), nil
	}), whole.Size()))
}
