package imgfmt

import (
	"bytes"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/crashsim"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

var commitsArchive = flag.String("record-commits", "", "write conversions and interrupted commits to the new `archive` in testdata/released/commits")

const releasedCommitBytes = 512 << 10

// releasedCommitBases each make a base, and return it with the name of its overlay.
var releasedCommitBases = map[string]func(b writeBuilder) (base, top string){
	"vmdk":    func(b writeBuilder) (string, string) { return virtualBoxBase(b, "base.vmdk"), "top.vmdk" },
	"vhd":     func(b writeBuilder) (string, string) { return b.vhd(testimg.VHD{}).path, "top.vhd" },
	"vhdx":    func(b writeBuilder) (string, string) { return b.baseVHDX(512), "top.avhdx" },
	"foreign": func(b writeBuilder) (string, string) { return b.baseVHDX(512), "top.vmdk" },
	"raw": func(b writeBuilder) (string, string) {
		return b.put("base.raw", &testimg.File{Bytes: b.base}), "top.vmdk"
	},
}

func releasedModel(size int) []byte {
	model := releasedContent(size)
	for _, op := range releasedOps(int64(size)) {
		op.apply(model)
	}
	return model
}

func recordCommits(t *testing.T, archive string) {
	out, model := t.TempDir(), releasedModel(releasedCommitBytes)
	for name, build := range releasedCommitBases {
		b := writeBuilder{t: t, dir: t.TempDir(), base: releasedContent(releasedCommitBytes)}
		base, top := build(b)
		w := b.overlaid(base, top, b.base, nil)
		d := w.open(t)
		for _, op := range releasedOps(d.Size()) {
			writeMust(t, op.run(d))
		}
		writeMust(t, d.Close())
		r := newCommitRig(t, commitCase{writeTarget: w, layers: d.Layers(), parent: base, model: model})
		cuts := r.finish(r.initial)
		for stage, reached := range map[string]func(crashsim.State) bool{
			"renewed": func(s crashsim.State) bool { return !bytes.Equal(s[base], r.initial[base]) },
			"half":    func(crashsim.State) bool { return !bytes.Equal(writtenImage(t, base), b.base) },
		} {
			for _, cut := range cuts {
				if r.lay(cut.Crash(r.rng, 1)); reached(r.laid) {
					break
				}
			}
			writeMust(t, os.CopyFS(filepath.Join(out, name+"-"+stage), os.DirFS(b.dir)))
		}
	}
	for _, to := range convertTargets {
		convertNoting(t, rangemap.Bytes(model), filepath.Join(out, to.imageType+"-"+to.name), ConvertOptions{Type: to.imageType})
	}
	packReleased(t, filepath.Join("commits", archive), out)
}

func TestReleasedCommitsStillFinish(t *testing.T) {
	if *commitsArchive != "" {
		recordCommits(t, *commitsArchive)
	}
	archives, _ := filepath.Glob("testdata/released/commits/*.zip") // the pattern is valid
	if len(archives) == 0 {
		t.Fatal("testdata/released/commits has no archive")
	}
	model := releasedModel(releasedCommitBytes)
	for _, archive := range archives {
		dir := unpackReleased(t, archive)
		tops, _ := filepath.Glob(filepath.Join(dir, "*", "top.*"))   // the pattern is valid
		converted, _ := filepath.Glob(filepath.Join(dir, "*-new.*")) // so is this
		if len(tops) < 10 || len(converted) < 9 {
			t.Fatalf("%s has only %v and %v", archive, tops, converted)
		}
		for _, path := range slices.Concat(tops, converted) {
			testimg.WantSame(t, path, writtenImage(t, path), model)
		}
		for _, top := range tops {
			wantCommitted(t, top, mustCommit(t, top).Parent, model)
		}
	}
}

func TestReleasedOverlaysCommit(t *testing.T) {
	if testing.Short() {
		t.Skip("it hashes 64 MiB several times")
	}
	dir := unpackReleased(t, "testdata/released/first.zip")
	releasedLargeBase(t, dir)
	for name, base := range releasedBases {
		top := filepath.Join(dir, name)
		_, err := Commit(t.Context(), top, CommitOptions{})
		if base == "base.vmdk" || base == "base.ova" { // both are compressed
			if err == nil || !strings.Contains(err.Error(), "diskfuse convert") {
				t.Errorf("%s gives %v", name, err)
			}
			continue
		}
		writeMust(t, err)
		if model := releasedModel(releasedBytes); base == "large.raw" {
			writeMust(t, wantRangeAsModel(openToWrite(t, top, Options{}).Parent(), model, 0, 1<<20))
		} else {
			wantCommitted(t, top, filepath.Join(dir, base), model)
		}
	}
}
