package ldm

import (
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

func TestWhatADiskHasLostComesFromTheOthers(t *testing.T) {
	syncing := mirror
	syncing.state = "SYNC"
	for _, c := range []struct {
		plan
		disks int
		want  string
	}{{mirror, 2, "1211"}, {syncing, 2, "1011"}, {parity, 3, "12462412"}, {parity, 2, "12002312"}} {
		wholes := []*volume.Volume{volumetest.Salvaged(t, c.disk(0, 5), dataSector*512+1024, 1024)}
		for i := 1; i < c.disks; i++ {
			wholes = append(wholes, volume.WholeSource("other", rangemap.Bytes(c.disk(i, 5))))
		}
		if got := chunks(t, volume.Find([]*volume.Kind{oneTable, Kind}, volume.Options{}, wholes...)); got != c.want {
			t.Errorf("%+v: the chunks are %q", c, got)
		}
	}
}
