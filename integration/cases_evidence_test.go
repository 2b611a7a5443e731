package integration

import (
	"crypto/md5"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func TestCasesEvidence(t *testing.T) {
	const third = caseBytes / 3 &^ 511
	acquire := func(s scene) {
		for i, path := range (testimg.EWF{Data: baseDisk, ChunkSectors: 1, TableChunks: third / 512, SegmentTables: 1, Notes: "seized\x1b[2J"}).Write(s) {
			b, err := os.ReadFile(path)
			s.must(err)
			s.put(fmt.Sprintf("d.E%02d", i+1), b)
		}
	}
	sceneCases{
		"an E01": func(s scene) {
			acquire(s)
			s.opens("@d.E02", baseDisk, "only a part of @d.E01")
			s.says(succeed(s, s.args("info @d.E01")...).stdout, "case number", `seized\x1b[2J`, fmt.Sprintf("%x", md5.Sum(baseDisk)))
			s.says(succeed(s, s.args("check @d.E01")...).stdout, "no faults")
			s.must(os.Remove(s.path("d.E02")))
			s.refuses("@d.E01", "its segment d.E02 is missing", "--salvage")
			s.salvages("@d.E01", baseDisk, []lostRange{{third, third}})
		},
		"a chunk that fails its checksum": func(s scene) {
			acquire(s)
			const inFirstChunk = 1300
			s.patch("d.E02", inFirstChunk, ^s.get("d.E02")[inFirstChunk])
			m := mount(s.T, s.path("d.E01"))
			f := openUntilEnd(s, m.raw, os.O_RDONLY)
			if _, err := f.ReadAt(make([]byte, 512), third); !errors.Is(err, syscall.EIO) {
				s.Errorf("reading the damaged chunk gives %v", err)
			}
			s.must(f.Close())
			m.unmount(s.T)
			s.salvages("@d.E01", baseDisk, []lostRange{{third, 512}})
		},
		"a split raw disk": func(s scene) {
			for i, part := range slices.Collect(slices.Chunk(baseDisk, third)) {
				s.put(fmt.Sprintf("d.%03d", i+1), part)
			}
			s.opens("@d.003", baseDisk, "only a part of @d.001")
			s.must(os.Remove(s.path("d.002")))
			s.refuses("@d.001", "its part d.002 is missing", "--salvage")
			s.salvages("@d.001", baseDisk, []lostRange{{third, third}})
		},
	}.run(t)
}
