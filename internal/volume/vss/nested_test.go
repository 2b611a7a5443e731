package vss_test

import (
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/scan"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
	"github.com/diskfuse/diskfuse/internal/volume/vss"
)

func TestCopiesInsideBitLocker(t *testing.T) {
	raw, want := vss.SampleVolume()
	result := volumetest.Scan(scan.Kinds, volume.Options{Shadows: true}, testimg.BitLocker{}.Encrypt(raw))
	found := result.FileSystems()
	if len(found) != 4 || found[1].BrowseName != "disk-shadow1" || found[1].Path() != "shadows/disk-shadow1" {
		t.Fatalf("found %v; warnings %q", found, result.Warnings)
	}
	got := make([]byte, len(want))
	if err := rangemap.ReadFull(found[1], got, found[1].Size()-int64(len(want))); err != nil {
		t.Fatal(err)
	}
	testimg.WantSame(t, "the oldest copy", got, want)
}
