package integration

import (
	"context"
	endian "encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

const limitBytes = 64 << 40

// capped runs the binary with 512 MiB of memory, few descriptors and 30 s of
// processor time. The last turns runaway work into a failure, on a busy machine too.
func (s scene) capped(line string) result {
	s.Helper()
	testenv.Tools(s, "prlimit")
	ctx, cancel := context.WithTimeout(context.Background(), hangLimit)
	defer cancel()
	limits := []string{fmt.Sprint("--data=", 512<<20), fmt.Sprint("--nofile=", s.descriptors), "--cpu=30", "--core=0", binary}
	cmd := exec.CommandContext(ctx, "prlimit", append(limits, s.args(line)...)...)
	cmd.Env = append(os.Environ(), "GOMAXPROCS=2") // threads' stacks count as memory
	return runCmd(s, cmd)
}

// accepts checks the size of a disk that opens under the caps, and returns the warnings.
func (s scene) accepts(line string, size int64) string {
	s.Helper()
	r := s.capped("info --json " + line)
	var info struct{ Size int64 }
	if r.status != 0 || json.Unmarshal([]byte(r.stdout), &info) != nil || info.Size != size {
		s.Fatalf("%s: exit status %d and size %d, want %d:\n%.1000s", line, r.status, info.Size, size, r.stderr)
	}
	return r.stderr
}

func (s scene) rejects(line string, parts ...string) {
	s.Helper()
	s.refusal(s.capped("info "+line), parts...)
}

func manyLines(count int, line func(i int) testimg.ExtentLine) (lines []testimg.ExtentLine) {
	for i := range count {
		lines = append(lines, line(i))
	}
	return lines
}

func zeroLine(sectors int) testimg.ExtentLine {
	return testimg.ExtentLine{Sectors: sectors, Type: "ZERO"}
}

func TestHostileLimits(t *testing.T) {
	if testing.Short() {
		t.Skip("its images are as large as the limits allow")
	}
	cases := sceneCases{
		"64 TiB of VMDK": func(s scene) {
			s.describe("d", zeroLine(limitBytes/512))
			s.accepts("@d", limitBytes)
			s.describe("d", zeroLine(limitBytes/512), zeroLine(1))
			s.rejects("@d", "past the limit of 64 TiB")
			s.describe("d", slices.Repeat([]testimg.ExtentLine{zeroLine(limitBytes / 512)}, 1<<16)...)
			s.rejects("@d", "past the limit of 64 TiB")
		},
		"a line of 64 KiB": func(s scene) {
			text := "RW 1 ZERO\nk=" + strings.Repeat("v", 64<<10-2)
			s.put("d", []byte(text))
			s.accepts("@d", 512)
			s.put("d", []byte(text+"v"))
			s.rejects("@d", "past the limit of 65536 bytes")
		},
		"the geometry of a sparse extent": func(s scene) {
			write := func(stream bool, capacity, grainSectors uint64, entries uint32) {
				file := testimg.Hosted{Data: make([]byte, 512), NoRedundant: true}.Build().Bytes[:512]
				if stream {
					file = testimg.Stream{Data: make([]byte, 512), DirectoryFirst: true}.Build().Bytes[:512]
				}
				endian.LittleEndian.PutUint64(file[12:], capacity)
				endian.LittleEndian.PutUint64(file[20:], grainSectors)
				endian.LittleEndian.PutUint32(file[44:], entries)
				s.put("x", file)
				s.resize("x", 32<<20)
				s.describe("d", testimg.ExtentLine{Sectors: int(capacity), Type: "SPARSE", File: "x"})
			}
			write(false, limitBytes/512, 128<<11, 1<<14)
			s.accepts("@d", limitBytes)
			write(false, 1<<20, 256<<11, 512)
			s.rejects("@d", "grain size is past the limit of 128 MiB")
			write(false, 1<<20, 128, 1<<14+1)
			s.rejects("@d", "outside the limit of 1 to 16384")
			write(true, 1<<20, 8<<11, 512)
			s.accepts("@d", 512<<20)
			write(true, 1<<20, 16<<11, 512)
			s.rejects("@d", "grain size is past the limit of 8 MiB")
			write(false, 1<<22*64*512, 64, 512)
			s.accepts("@d", limitBytes)
			write(false, 1<<22*32*512+1, 32, 512)
			s.rejects("@d", "past the limit of 4194304")
		},
		"a VHD in 65 files": func(s scene) {
			f := testimg.VHD{Data: baseDisk[:64*512], Fixed: true}.Build()
			f.WriteSplit(s, s.path("d.vhd"), 512)
			s.opens("@d.vhd", baseDisk[:64*512])
			testimg.VHD{Data: baseDisk[:65*512], Fixed: true}.Build().WriteSplit(s, s.path("d.vhd"), 512)
			s.rejects("@d.vhd")
		},
		"64 TiB of VHD": func(s scene) {
			write := func(size uint64) {
				const block = 1 << 30
				f := testimg.VHD{Data: make([]byte, 512)}.Build()
				footer, header := f.At(f.FooterCopy), f.At(f.Header)
				endian.BigEndian.PutUint64(footer[48:], size)
				endian.BigEndian.PutUint32(header[28:], limitBytes/block)
				endian.BigEndian.PutUint32(header[32:], block)
				testimg.VHDSeal(footer, testimg.VHDFooterChecksum)
				testimg.VHDSeal(header, testimg.VHDHeaderChecksum)
				s.put("d", slices.Concat(f.Bytes[:f.Directory.Offset], slices.Repeat([]byte{0xff}, 4*limitBytes/block), footer))
			}
			write(limitBytes)
			s.accepts("@d", limitBytes)
			write(limitBytes + 512)
			s.rejects("@d", "past the limit of 64 TiB")
		},
		"64 TiB of VHDX": func(s scene) {
			testimg.VHDX{Size: limitBytes, BlockSize: 32 << 20}.Write(s, s.path("d"))
			s.accepts("@d", limitBytes)
			testimg.VHDX{Size: limitBytes + 512, BlockSize: 32 << 20}.Write(s, s.path("d"))
			s.rejects("@d", "past the limit of 64 TiB")
		},
		"a split disk of 62 TiB": func(s scene) {
			const sectors, count = 4192256, 31760
			extent := testimg.Hosted{Data: baseDisk[:caseGrain], GrainSectors: 8, NoRedundant: true}.Build()
			// Each extent has a header and a directory of absent tables.
			header := extent.At(extent.Header)[:512]
			endian.LittleEndian.PutUint64(header[12:], sectors)
			endian.LittleEndian.PutUint64(header[20:], 128)
			lines := manyLines(count, func(i int) testimg.ExtentLine {
				name := fmt.Sprintf("d-s%03d.vmdk", i+1)
				s.must(os.WriteFile(s.dir+"/"+name, slices.Concat(header, make([]byte, extent.Directory.Offset)), 0o644))
				return testimg.ExtentLine{Sectors: sectors, Type: "SPARSE", File: name}
			})
			s.put("last", baseDisk)
			const size = count*sectors*512 + caseBytes
			s.describe("d.vmdk", append(lines, flatLine("last"))...)
			s.says(s.accepts("@d-s31000.vmdk", size), "only a part of @d.vmdk")
			s.says(s.capped("map @d.vmdk").stdout, fmt.Sprintf("%d %15d  data", size-caseBytes, caseBytes))

			for i := range lines {
				lines[i].File = `C:\VMs\` + strings.ToUpper(lines[i].File)
			}
			s.describe("d.vmdk", append(lines, flatLine("last"))...)
			s.says(s.accepts("@d.vmdk", size), fmt.Sprintf("and %d more likewise", count-1))
		},
		"more extents than descriptors are read": func(s scene) {
			s.describe("d", manyLines(1024, func(i int) testimg.ExtentLine {
				s.put(fmt.Sprint(i), baseDisk[i*2048:][:2048])
				return testimg.ExtentLine{Sectors: 4, Type: "FLAT", File: fmt.Sprint(i)}
			})...)
			testimg.WantSame(s, "the disk", []byte(s.capped("export @d -").stdout), baseDisk)
		},
		"65,536 extents, all missing": func(s scene) {
			lines := manyLines(1<<16, func(i int) testimg.ExtentLine { return flatLine(fmt.Sprint("gone", i)) })
			s.describe("d", lines...)
			s.says(s.accepts("--salvage @d", caseBytes<<16), fmt.Sprintf("(offset+length: 0+%d)", caseBytes<<16))
			s.describe("d", append(lines, zeroLine(1))...)
			s.rejects("@d", "past the limit of 65536 extents")
		},
		"262,144 files in a chain": func(s scene) {
			s.put("x", baseDisk)
			lines := slices.Repeat([]testimg.ExtentLine{{Sectors: 1, Type: "FLAT", File: "x"}}, 1<<16)
			for i := range 5 {
				d := testimg.Descriptor{CID: uint32(i + 1), Extents: lines}
				if i > 0 {
					d.Parent, d.ParentCID = fmt.Sprint(i-1), uint32(i)
				}
				d.Write(s, s.path(fmt.Sprint(i)))
			}
			s.accepts("@3", 512<<16)
			s.rejects("--salvage @4", "more files than the limit of 262144")
		},
		"4,096 settings": func(s scene) {
			text := "RW 1 ZERO\n"
			for i := range 4096 {
				text += fmt.Sprintf("ddb.key%04d=1\n", i)
			}
			s.put("d", []byte(text))
			s.accepts("@d", 512)
			s.put("d", []byte(text+strings.Repeat("ddb.key4095=1\n", 1<<20)))
			s.rejects("@d", "past the limit of 4096 settings")
			s.put("d", []byte(text+"more=1\n"))
			s.rejects("@d", "past the limit of 4096 settings")
		},
		"a chain of descriptors of 16 MiB": func(s scene) {
			for i := range 64 {
				d := testimg.Descriptor{CID: uint32(i + 1), Extents: []testimg.ExtentLine{zeroLine(1)}}
				if i > 0 {
					d.Parent, d.ParentCID = fmt.Sprint(i-1), uint32(i)
				}
				d.Write(s, s.path(fmt.Sprint(i)))
				s.resize(fmt.Sprint(i), 16<<20)
			}
			s.accepts("@63", 512)
			s.resize("0", 16<<20+1)
			s.rejects("@0", "past the limit of 16 MiB")
		},
		"thousands of links to the folder": func(s scene) {
			const count = 4000
			s.describe("d", manyLines(count, func(i int) testimg.ExtentLine {
				s.symlink(fmt.Sprint("link", i), ".")
				return flatLine(fmt.Sprint("link", i, "/gone"))
			})...)
			s.accepts("--salvage @d", count*caseBytes)
		},
		"thousands of spellings of one name": func(s scene) {
			const name, count = "abcdefghijkl", 1<<12 - 1
			for i := range count {
				spelling := []byte(name)
				for bit := range spelling {
					spelling[bit] -= byte(i >> bit & 1 << 5)
				}
				s.put(string(spelling), nil)
			}
			s.describe("d", slices.Repeat([]testimg.ExtentLine{flatLine(strings.ToUpper(name))}, 20000)...)
			s.accepts("--salvage @d", 20000*caseBytes)
		},
	}
	for _, f := range caseFormats {
		cases["a chain of 255, "+f.name] = func(s scene) {
			disk := baseDisk[:256*512]
			f.write(s, "layer0", caseLayer{data: disk, id: 1})
			for i := 1; i < 255; i++ {
				next := slices.Clone(disk)
				copy(next[i*512:][:512], otherDisk[i*512:])
				// Every parent has to be found by its identity.
				f.write(s, fmt.Sprint("layer", i), caseLayer{next, disk, uint32(i + 1), uint32(i), "gone"})
				disk = next
			}
			s.rejects("--salvage @layer254", "too many open files", "ulimit -n")
			s.descriptors = 512 // each layer keeps one, which holds its lock
			r := s.capped("export @layer254 -")
			testimg.WantSame(s, r.stderr[max(0, len(r.stderr)-300):], []byte(r.stdout), disk)
		}
	}
	cases.run(t)
}
