package qcow2

import (
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layertest"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func FuzzQCOW2(f *testing.F) {
	data, dir := testimg.Content(1, 4096), f.TempDir()
	for _, flags := range [][]string{
		{"-o", "cluster_size=512,compat=0.10"}, {"-o", "cluster_size=16k,extended_l2=on"},
		{"-o", "cluster_size=512", "-c"}, {"-o", "cluster_size=512,compression_type=zstd,refcount_bits=2", "-c"},
		{"-o", "cluster_size=512,data_file=" + filepath.Join(dir, "data")},
	} {
		f.Add(testimg.QCOW2(f, data, flags...).Bytes, false)
	}
	path := testimg.QCOW2(f, data, "-o", "cluster_size=512").Write(f, filepath.Join(dir, "image"))
	testenv.Run(f, "qemu-img", "snapshot", "-c", "first", path)
	testenv.Run(f, "qemu-img", "bitmap", "--add", path, "changes")
	testenv.Run(f, "qemu-img", "rebase", "-u", "-F", "raw", "-b", "data", path)
	f.Add(testimg.ReadQCOW2(f, path).Bytes, true)

	f.Fuzz(func(t *testing.T, image []byte, salvage bool) {
		dataFile := data
		if salvage {
			dataFile = nil
		}
		layertest.Exercise(t, open, image, dataFile, salvage)
		layertest.Exercise(t, openLastSnapshot, image, dataFile, salvage)
	})
}

func openLastSnapshot(f hostfs.File, env layer.Env) (layer.Layer, error) {
	l, err := open(f, env)
	if err != nil {
		return nil, err
	}
	if snapshots := l.Info().Snapshots; len(snapshots) > 0 {
		return snapshots[len(snapshots)-1].Open()
	}
	return nil, layer.Errorf(f.Name(), "it has no snapshot")
}
