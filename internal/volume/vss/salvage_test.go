package vss

import (
	"errors"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

func TestABlockListThatIsPartlyLostIsAnError(t *testing.T) {
	im := newImage()
	list := append(make([]descriptor, 200), descriptor{Original: blockBytes, SavedAt: im.save(filled(0xaa))})
	listAt := len(im.raw)
	im.addCopy(1)
	im.addStore(1, list)
	disk := volumetest.Salvaged(t, im.finish(0), listAt+4096, 4096)
	volumes := volume.Find([]*volume.Kind{Kind}, volume.Options{Shadows: true}, disk).Volumes
	if _, err := data(volumes[len(volumes)-1]); !errors.Is(err, rangemap.ErrLost) {
		t.Errorf("the copy is read: %v", err)
	}
}

func TestAHeaderThatCannotBeReadIsAWarning(t *testing.T) {
	raw, _ := SampleVolume()
	warnings := func(disk *volume.Volume) []string {
		return volume.Find([]*volume.Kind{Kind}, volume.Options{Shadows: true}, disk).Warnings
	}
	// What is not NTFS has no shadow copies to lose.
	volumetest.WantWarnings(t, warnings(volumetest.Unreadable(raw, volumeHeaderAt, 512, syscall.EIO)))

	copy(raw[3:], "NTFS    \x00\x02\x08") // sectors of 512 bytes, and 8 in a cluster
	raw[64] = 0xf6                        // records of 1 KiB
	volumetest.WantWarnings(t, warnings(volumetest.Unreadable(raw, volumeHeaderAt, 512, syscall.EIO)), "shadow copies are left out")
	volumetest.WantWarnings(t, warnings(volumetest.Salvaged(t, raw, 4096, 4096)), "shadow copies are left out")
}
