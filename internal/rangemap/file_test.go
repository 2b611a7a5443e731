package rangemap

import "testing"

func TestAHoleSearchPassesOverAVolumeOnlyOnce(t *testing.T) {
	const volumeBytes, blockBytes, repeats = 1 << 20, 1 << 10, 100
	var steps int
	volume := NewView(MapFunc(func(int64, int64) (Run, error) {
		steps++
		return Hole(blockBytes), nil
	}), volumeBytes)
	file := NewFileView(MapFunc(func(off, length int64) (Run, error) {
		if off >= repeats*volumeBytes {
			return Hole(length), nil
		}
		return At(volume, off%volumeBytes, length), nil
	}), 2*repeats*volumeBytes, volumeBytes)
	var end int64
	for off, length := range file.DataRanges(0, file.Size()) {
		end = off + length
	}
	if steps != volumeBytes/blockBytes || end != repeats*volumeBytes {
		t.Errorf("it took %d steps, and the data ends at %d", steps, end)
	}
}
