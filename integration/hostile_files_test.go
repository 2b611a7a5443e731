package integration

import (
	"bytes"
	"compress/zlib"
	endian "encoding/binary"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unicode"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// TestHostileHeaders sets each field that sizes or places something to huge
// values, in a small file and in a sparse one of 1 TiB. Under the caps, the
// binary must end by itself, with a status and not a crash.
func TestHostileHeaders(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs the program for every field")
	}
	disk := baseDisk[:2*caseGrain]
	d := &testimg.Descriptor{}
	// A field is an offset in the file and a width.
	for name, c := range map[string]struct {
		file   []byte
		kind   string // of an extent that needs a descriptor
		big    bool   // big-endian
		fields [][2]int
	}{
		"hosted":   {file: testimg.Hosted{Data: disk, Descriptor: d}.Build().Bytes, fields: [][2]int{{12, 8}, {20, 8}, {28, 8}, {36, 8}, {44, 4}, {48, 8}, {56, 8}, {64, 8}}},
		"stream":   {file: testimg.Stream{Data: disk, Descriptor: d, DirectoryFirst: true}.Build().Bytes, fields: [][2]int{{12, 8}, {20, 8}, {44, 4}, {56, 8}, {64, 8}}},
		"COWD":     {file: caseExtent("VMFSSPARSE", disk, nil), kind: "VMFSSPARSE", fields: [][2]int{{12, 4}, {16, 4}, {20, 4}, {24, 4}, {28, 4}}},
		"SESparse": {file: caseExtent("SESPARSE", disk, nil), kind: "SESPARSE", fields: [][2]int{{16, 8}, {24, 8}, {32, 8}, {80, 8}, {136, 8}, {152, 8}, {200, 8}}},
		"VHD":      {file: testimg.VHD{Data: disk, BlockBytes: caseGrain}.Build().Bytes, big: true, fields: [][2]int{{16, 8}, {48, 8}, {528, 8}, {540, 4}, {544, 4}}},
		"VHDX": {fields: [][2]int{
			{testimg.VHDXMetadataOffset + 8, 4}, {testimg.VHDXMetadataOffset + 48, 4}, {testimg.VHDXMetadataOffset + 52, 4},
			{testimg.VHDXItemsOffset, 4}, {testimg.VHDXItemsOffset + 8, 8}, {testimg.VHDXItemsOffset + 16, 4}, {testimg.VHDXBATOffset, 8},
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s, image := newScene(t), "@file"
			if c.kind != "" {
				image = "@d"
				s.describe("d", testimg.ExtentLine{Sectors: len(disk) / 512, Type: c.kind, File: "file"})
			}
			for _, field := range c.fields {
				for _, value := range []uint64{1 << 22, 1 << 30, 1 << (8*field[1] - 1), 1<<64 - 1} {
					if c.file == nil {
						writeVHDXLayer(s, "file", caseLayer{data: disk})
					} else {
						s.put("file", c.file)
					}
					raw := endian.LittleEndian.AppendUint64(nil, value)[:field[1]]
					if c.big {
						slices.Reverse(raw)
					}
					testimg.VHDXPatch(s, s.path("file"), testimg.VHDXWrite{Offset: int64(field[0]), Data: raw})
					for _, command := range []string{"info ", "info --salvage ", "check "} {
						if r := s.capped(command + image); !slices.Contains([]int{0, 1, 3}, r.status) {
							t.Errorf("%swith %#x at byte %d exited %d:\n%.600s", command, value, field[0], r.status, r.stderr)
						}
						s.resize("file", 1<<40)
					}
				}
			}
		})
	}
}

func TestHostileFiles(t *testing.T) {
	fifo := func(s scene, name string) { s.must(syscall.Mkfifo(s.path(name), 0o644)) }
	const notFile = "not a regular file"
	sceneCases{
		"a grain inflates past its size": func(s scene) {
			f := testimg.Stream{Data: baseDisk, Descriptor: &testimg.Descriptor{}}.Build()
			var bomb bytes.Buffer
			w := zlib.NewWriter(&bomb)
			_, err := w.Write(make([]byte, 16<<20))
			s.must(err)
			s.must(w.Close())
			marker := f.At(f.Grains[0])
			endian.LittleEndian.PutUint32(marker[8:], uint32(bomb.Len()))
			if copy(marker[12:], bomb.Bytes()) < bomb.Len() {
				s.Fatal("the first grain has no room")
			}
			s.put("d", f.Bytes)
			s.refusal(s.capped("hash @d"), "inflates to more than")
			s.salvages("@d", baseDisk, []lostRange{{0, caseGrain}})
		},
		"a FIFO as the image": func(s scene) {
			fifo(s, "d.raw")
			s.refuses("@d.raw", notFile)
			s.refuses("--format vmdk @d.raw", notFile)
		},
		"a FIFO or a folder as an extent": func(s scene) {
			fifo(s, "sub/pipe")
			for _, name := range []string{"sub/pipe", "sub"} {
				s.describe("d", flatLine(name))
				s.refuses("@d", "@"+name+": "+notFile)
				s.refuses("--allow-path @ @d", notFile)
				s.salvages("@d", baseDisk, []lostRange{{0, caseBytes}})
			}
		},
		"a FIFO as a part": func(s scene) {
			splitCaseVHD(s, "d.vhd", true)
			s.remove("d.v01")
			fifo(s, "d.v01")
			s.refuses("@d.vhd", notFile)
		},
		"a FIFO as a parent, and as a neighbour": func(s scene) {
			for _, name := range []string{"base", "other.vmdk", "Snapshots"} {
				fifo(s, name)
			}
			s.symlink("link.vhd", "base")
			s.symlink("loop.vhdx", "loop.vhdx")
			for _, f := range caseFormats {
				f.write(s, "child", caseLayer{midDisk, baseDisk, 2, 1, "base"})
				s.refuses("@child", notFile)
				s.refuses("--parent @base @child", notFile)
				f.write(s, "renamed", caseLayer{data: baseDisk, id: 1})
				s.opens("@child", midDisk, "was found as @renamed")
				s.remove("renamed")
			}
		},
	}.run(t)
}

func TestHostileNames(t *testing.T) {
	const evil = "\x1b]0;x\a\x1b[2J\u009b\u202e\b"
	harmless := func(s scene, what, text string) {
		s.Helper()
		if strings.ContainsFunc(text, func(r rune) bool { return r != '\n' && (unicode.IsControl(r) || r == '\u202e') }) {
			s.Errorf("%s has a control code: %q", what, text)
		}
	}
	everyCommand := func(s scene, image string) {
		s.Helper()
		var all string
		for _, command := range []string{"info", "info --json", "map", "map --json", "check", "check --json", "hash", "info --salvage", "map --salvage"} {
			r := run(s, s.args(command+" "+image)...)
			harmless(s, command, r.stdout+r.stderr)
			all += r.stdout + r.stderr
		}
		s.says(all, `\x1b[2J`)
	}
	staysInside := func(s scene, args string, disks int) {
		s.Helper()
		m, raws := mount(s, s.args(args)...), 0
		harmless(s, "mount", m.stderr+strings.Join(m.raws, ""))
		s.must(filepath.WalkDir(m.dir, func(path string, entry fs.DirEntry, err error) error {
			harmless(s, "a name in the mount", path)
			if err == nil && entry.Name() == "info.json" {
				harmless(s, path, string(readFile(s, path)))
			} else if strings.HasSuffix(path, ".raw") {
				raws++
				_, err = os.Stat(path)
			}
			return err
		}))
		if raws != disks || filepath.Dir(m.raw) != m.dir {
			s.Errorf("the mount has %d disks, want %d; the first is %q", raws, disks, m.raw)
		}
	}
	cases := sceneCases{
		"in a descriptor": func(s scene) {
			s.put(evil, baseDisk)
			testimg.Descriptor{CreateType: evil, Extents: []testimg.ExtentLine{flatLine(evil), flatLine("gone" + evil)}, Extra: []string{"ddb." + evil + `="` + evil + `"`}}.
				Write(s, s.path("d"))
			everyCommand(s, "--format vmdk @d")
		},
		"in an archive": func(s scene) {
			writeVMDKLayer(s, "disk.vmdk", caseLayer{data: baseDisk})
			members := testimg.OVA{Disks: []string{s.path("disk.vmdk")}}.Members(s)
			const name = "../../\u009b\u202e.vmdk"
			members[0].Data = bytes.ReplaceAll(members[0].Data, []byte(`"disk.vmdk"`), []byte(`"`+name+`"`))
			testimg.OVAPack(s, s.path("vm.ova"), slices.Delete(members, 1, 2), "--absolute-names", "--transform", "s|^disk.vmdk|"+name+"|")
			staysInside(s, "@vm.ova", 1)
		},
		"advice can be pasted into a shell": func(s scene) {
			s.put("it's $(x)", baseDisk)
			s.describe("vm/d", flatLine("../it's $(x)"))
			s.refuses("@vm/d", `--allow-path '@it'\''s $(x)'`)
		},
	}
	for _, f := range caseFormats {
		cases["of parents, "+f.name] = func(s scene) {
			f.write(s, "...x", caseLayer{topDisk, midDisk, 3, 2, "../" + evil})
			everyCommand(s, "@...x")
			f.write(s, evil+"\n", caseLayer{midDisk, baseDisk, 2, 1, "...y"})
			f.write(s, "...y", caseLayer{data: baseDisk, id: 1})
			everyCommand(s, "@...x")
			staysInside(s, "@...x", 3)
		}
	}
	cases.run(t)
}
