package vss

import (
	"errors"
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
