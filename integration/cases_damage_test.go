package integration

import (
	"bufio"
	"context"
	endian "encoding/binary"
	"errors"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// failsOnly mounts an image and reads it twice: one range must give EIO, the
// rest its bytes, and the log its cause once. Then it salvages the image.
func (s scene) failsOnly(image string, bad lostRange, cause string) {
	s.Helper()
	dir := mountPoint(s)
	ctx, cancel := context.WithTimeout(context.Background(), hangLimit)
	defer cancel()
	var log strings.Builder
	daemon := exec.CommandContext(ctx, binary, "mount", "--foreground", s.expand(image), dir)
	daemon.Stderr = &log
	out, err := daemon.StdoutPipe()
	s.must(errors.Join(err, daemon.Start()))
	path, err := bufio.NewReader(out).ReadString('\n')
	s.must(err)
	raw, err := os.Open(strings.TrimSpace(path))
	s.must(err)
	defer func() { _ = raw.Close() }()
	page := make([]byte, 4096)
	for i := range 2 * caseBytes / len(page) {
		off := int64(i * len(page) % caseBytes)
		_, err := raw.ReadAt(page, off)
		if off < bad.Offset || off >= bad.Offset+bad.Length {
			s.must(err)
			testimg.WantSame(s, "a sound page", page, baseDisk[off:][:len(page)])
		} else if !errors.Is(err, syscall.EIO) {
			s.Fatalf("reading at %d: %v, want EIO", off, err)
		}
	}
	s.must(raw.Close())
	succeed(s, "unmount", dir)
	s.must(daemon.Wait())
	if n := strings.Count(log.String(), cause); n != 1 {
		s.Errorf("%q is logged %d times:\n%s", cause, n, &log)
	}
	if r := run(s, s.args("export "+image+" @copy")...); r.status != 1 || !strings.Contains(r.stderr, cause) {
		s.Errorf("export exited %d:\n%s", r.status, r.stderr)
	}
	s.salvages(image, baseDisk, []lostRange{bad})
}

// mends checks an image whose redundancy makes up for a fault, before and after a repair.
func (s scene) mends(image, warning string, offset int64) {
	s.Helper()
	s.opens(image, baseDisk, warning)
	s.faults(image, "redundancy", image, offset)
	s.says(succeed(s, s.args("check --repair "+image)...).stdout, "(repaired: ")
	s.opens(image, baseDisk)
	succeed(s, s.args("check "+image)...)
}

func TestCasesDamage(t *testing.T) {
	const block, cutOff = 512 << 10, "the file ends here"
	le, be := endian.LittleEndian, endian.BigEndian
	hosted := func(redundant bool) *testimg.File {
		return testimg.Hosted{Data: baseDisk, Descriptor: &testimg.Descriptor{CID: 1}, NoRedundant: !redundant}.Build()
	}
	stream := func() *testimg.File { return testimg.Stream{Data: baseDisk, Descriptor: &testimg.Descriptor{}}.Build() }
	dynamic := func() *testimg.File { return testimg.VHD{Data: baseDisk, BlockBytes: block}.Build() }
	third, fromThird := lostRange{2 * caseGrain, caseGrain}, lostRange{2 * caseGrain, caseBytes - 2*caseGrain}
	sceneCases{
		"a bad primary directory": func(s scene) {
			f := hosted(true)
			le.PutUint32(f.At(f.Directory), 0x7fffffff)
			s.put("d", f.Bytes)
			s.mends("@d", "redundant copy disagree", f.Directory.Offset)
		},
		"a zeroed primary table": func(s scene) {
			f := hosted(true)
			clear(f.At(f.Tables[0]))
			s.put("d", f.Bytes)
			s.mends("@d", "redundant copy disagree", f.Tables[0].Offset)
		},
		"a lost VHD footer": func(s scene) {
			f := dynamic()
			s.put("d", f.Bytes[:f.Footer.Offset])
			s.mends("@d", "the footer is lost", f.Footer.Offset)
		},
		"a wrong VHD checksum": func(s scene) {
			f := dynamic()
			f.At(f.Footer)[testimg.VHDFooterChecksum]++
			s.put("d", f.Bytes)
			s.opens("@d", baseDisk, "checksum is wrong")
			s.faults("@d", "checksum", "@d", f.Footer.Offset)
		},
		"a bad VHDX header": func(s scene) {
			writeVHDXLayer(s, "d", caseLayer{data: baseDisk})
			testimg.VHDXPatch(s, s.path("d"), testimg.VHDXWrite{Offset: testimg.VHDXHeaderOffset + 200, Data: []byte{1}})
			s.opens("@d", baseDisk, "the other is used")
			s.faults("@d", "redundancy", "@d", testimg.VHDXHeaderOffset)
		},
		"a VMDK is cut off": func(s scene) {
			f := hosted(true)
			s.put("d", f.Bytes[:f.Grains[2].Offset])
			s.failsOnly("@d", fromThird, cutOff)
			s.faults("@d", "unreadable", "@d", f.Grains[2].Offset)
		},
		"a flat extent is cut off": func(s scene) {
			s.put("flat", baseDisk[:fromThird.Offset])
			s.describe("d", flatLine("flat"))
			s.failsOnly("@d", fromThird, cutOff)
			s.faults("@d", "unreadable", "@flat", fromThird.Offset)
		},
		"a VHD is cut off": func(s scene) {
			f := dynamic()
			s.put("d", f.Bytes[:f.Tables[3].Offset])
			s.failsOnly("@d", lostRange{3 * block, block}, cutOff)
		},
		"a VHDX is cut off": func(s scene) {
			writeVHDXLayer(s, "d", caseLayer{data: baseDisk})
			s.resize("d", int64(len(s.get("d"))-block))
			s.failsOnly("@d", lostRange{3 * block, block}, cutOff)
		},
		"a grain outside the file": func(s scene) {
			f := hosted(false)
			le.PutUint32(f.At(f.Tables[0])[8:], 1<<30)
			s.put("d", f.Bytes)
			s.failsOnly("@d", third, cutOff)
		},
		"a grain in metadata": func(s scene) {
			f := hosted(false)
			le.PutUint32(f.At(f.Tables[0])[8:], uint32(f.Directory.Offset/512))
			s.put("d", f.Bytes)
			s.failsOnly("@d", third, "points into metadata")
			s.faults("@d", "unreadable", "@d", f.Directory.Offset)
		},
		"a VHD block in metadata": func(s scene) {
			f := dynamic()
			be.PutUint32(f.At(f.Directory)[4:], uint32(f.Header.Offset/512))
			s.put("d", f.Bytes)
			s.failsOnly("@d", lostRange{block, block}, "points into metadata")
			s.faults("@d", "unreadable", "@d", f.Header.Offset)
		},
		"a VHDX block in metadata": func(s scene) {
			writeVHDXLayer(s, "d", caseLayer{data: baseDisk})
			testimg.VHDXPatch(s, s.path("d"), testimg.VHDXWrite{Offset: testimg.VHDXBATOffset + 8, Data: le.AppendUint64(nil, testimg.VHDXMetadataOffset|6)})
			s.failsOnly("@d", lostRange{1 << 20, 1 << 20}, "points into metadata")
			s.faults("@d", "unreadable", "@d", testimg.VHDXBATOffset+8)
		},
		"a grain fails its checksum": func(s scene) {
			f := stream()
			marker := f.At(f.Grains[2])
			marker[12+le.Uint32(marker[8:])-1]++
			s.put("d", f.Bytes)
			s.failsOnly("@d", third, "Adler-32")
			s.faults("@d", "unreadable", "@d", f.Grains[2].Offset)
		},
		"NOACCESS": func(s scene) {
			s.put("flat", baseDisk)
			s.describe("d", testimg.ExtentLine{Sectors: caseSectors - 128, Type: "FLAT", File: "flat"},
				testimg.ExtentLine{Access: "NOACCESS", Sectors: 128, Type: "FLAT", File: "flat"})
			s.failsOnly("@d", lostRange{caseBytes - caseGrain, caseGrain}, "NOACCESS")
		},
		"a truncated stream": func(s scene) {
			f := stream()
			s.put("d", f.Bytes[:f.Grains[2].Offset+40])
			s.refuses("@d", "truncated", "--salvage")
			s.salvages("@d", baseDisk, []lostRange{fromThird}, "rebuilt from its markers")
			s.faults("@d", "unreadable", "@d", f.Grains[2].Offset+40)
		},
		"overlapping grains, and the leak that they leave": func(s scene) {
			f := hosted(false)
			le.PutUint32(f.At(f.Tables[0])[8:], uint32(f.Grains[0].Offset/512))
			s.put("d", f.Bytes)
			s.faults("--repair @d", "overlap", "@d", f.Grains[0].Offset)
			s.faults("@d", "leak", "@d", f.Grains[2].Offset)
			testimg.WantSame(s, "an image with no certain cure", s.get("d"), f.Bytes)
		},
		"a parent's fault is reported, and not repaired": func(s scene) {
			const uncleanAt = 72
			f := hosted(true)
			f.Bytes[uncleanAt] = 1
			s.put("base", f.Bytes)
			writeVMDKLayer(s, "child", caseLayer{midDisk, baseDisk, 2, 1, "base"})
			s.opens("@child", midDisk, "not closed cleanly")
			s.faults("--repair @child", "unclean", "@base", uncleanAt)
			testimg.WantSame(s, "the parent", s.get("base"), f.Bytes)
		},
	}.run(t)
}
