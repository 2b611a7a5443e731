package integration

import (
	"bytes"
	endian "encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/traditionalchinese"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func TestCasesDescriptorText(t *testing.T) {
	plain := testimg.Descriptor{CreateType: "monolithicFlat", CID: 7, Extents: []testimg.ExtentLine{flatLine("d.bin")}}.String()
	swap := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(plain) }
	cases := sceneCases{}
	add := func(name, file, text string) {
		cases[name] = func(s scene) {
			s.put(file, baseDisk)
			s.put("d.vmdk", []byte(text))
			s.opens("@d.vmdk", baseDisk)
		}
	}
	for name, text := range map[string]string{
		"CRLF":                  swap("\n", "\r\n"),
		"CR":                    swap("\n", "\r"),
		"a byte-order mark":     "\ufeff" + plain,
		"UTF-16 from Notepad":   string(caseUTF16(endian.LittleEndian, "\ufeff"+swap("\n", "\r\n"))),
		"UTF-16, big-endian":    string(caseUTF16(endian.BigEndian, "\ufeff"+plain)),
		"UTF-16 with no mark":   string(caseUTF16(endian.LittleEndian, plain)),
		"lower case":            strings.ToLower(plain),
		"upper case":            strings.ReplaceAll(strings.ToUpper(plain), "D.BIN", "d.bin"),
		"spaces and tabs":       swap("\n", " \t\n\t ", "=", "\t= ", " ", " \t "),
		"blank lines":           swap("\n", "\n\n\n"),
		"NUL padding":           plain + strings.Repeat("\x00", 9000),
		"only the extent":       `RW 4096 FLAT "d.bin"`,
		"unknown keys":          plain + "isNativeSnapshot=\"no\"\nx.y = \"a = b # c\"\n",
		"extra fields":          swap(`" 0`, `" 0 partitionUUID 6000c29a`),
		"RDONLY":                swap("RW", "RDONLY"),
		"RDONLY, as misprinted": swap("RW", "RONLY"),
	} {
		add(name, "d.bin", text)
	}
	for _, file := range []string{"my  disk (1).bin", "#1 a=b.bin", "диск 磁盘 قرص.bin"} {
		add("the name "+file, file, swap("d.bin", file))
	}
	for page, c := range map[string]struct {
		encoding.Encoding
		file string
	}{
		"windows-1252": {charmap.Windows1252, "Größe €.bin"}, "windows-1251": {charmap.Windows1251, "диск.bin"},
		"GBK": {simplifiedchinese.GBK, "磁盘.bin"},
		// The second byte of each of these first characters is a backslash.
		"Shift_JIS": {japanese.ShiftJIS, "表ソ.bin"}, "Big5": {traditionalchinese.Big5, "功能.bin"},
	} {
		text, err := c.NewEncoder().String(swap("d.bin", c.file, "version=1", `encoding="`+page+`"`))
		if err != nil {
			t.Fatal(err)
		}
		add(page, c.file, text)
	}
	cases.run(t)
}

// caseExtent returns an extent file of a type.
func caseExtent(kind string, data, below []byte) []byte {
	switch kind {
	case "SPARSE":
		return testimg.Hosted{Data: data, Below: below}.Build().Bytes
	case "VMFSSPARSE":
		return testimg.COWD{Data: data, Below: below}.Build().Bytes
	case "SESPARSE":
		return testimg.SESparse{Data: data, Below: below}.Build().Bytes
	}
	return data
}

func TestCasesCreateTypes(t *testing.T) {
	cases := sceneCases{}
	for kind, types := range map[string]string{
		"FLAT":       "monolithicFlat twoGbMaxExtentFlat 2GbMaxExtentFlat custom fullDevice partitionedDevice",
		"SPARSE":     "monolithicSparse twoGbMaxExtentSparse 2GbMaxExtentSparse streamOptimized",
		"VMFS":       "vmfs vmfsPreallocated vmfsEagerZeroedThick vmfsThin",
		"VMFSSPARSE": "vmfsSparse", "SESPARSE": "seSparse", "VMFSRAW": "vmfsRaw",
		"VMFSRDM": "vmfsRDM vmfsRDMP vmfsRawDeviceMap vmfsPassthroughRawDeviceMap",
	} {
		for createType := range strings.FieldsSeq(types) {
			cases[createType] = func(s scene) {
				s.put("a", caseExtent(kind, baseDisk, nil))
				s.put("b", otherDisk)
				testimg.Descriptor{CreateType: createType, Extents: []testimg.ExtentLine{
					{Sectors: caseSectors, Type: kind, File: "a"}, {Sectors: 3, Type: "ZERO"}, {Sectors: 5, Type: "FLAT", File: "b", OffsetSectors: 2},
				}}.Write(s, s.path("d.vmdk"))
				s.opens("@d.vmdk", slices.Concat(baseDisk, make([]byte, 3*512), otherDisk[2*512:7*512]))
			}
		}
	}
	cases.run(t)
}

func TestCasesDevices(t *testing.T) {
	testenv.Root(t)
	s := newScene(t)
	s.put("backing", baseDisk)
	device := strings.TrimSpace(string(testenv.Run(t, "losetup", "--find", "--show", "--read-only", s.path("backing"))))
	t.Cleanup(func() { _ = exec.Command("losetup", "--detach", device).Run() })
	testenv.Run(t, "ln", "-s", device, s.path("vm/d-rdm.vmdk"))
	testenv.Run(t, "cp", "-a", device, s.path("vm/node"))

	for kind, file := range map[string]string{"FLAT": device, "VMFSRAW": device, "VMFSRDM": "d-rdm.vmdk"} {
		s.describe("vm/d.vmdk", testimg.ExtentLine{Sectors: caseSectors - 63, Type: kind, File: file, OffsetSectors: 63})
		s.refuses("@vm/d.vmdk", "names this device", "--allow-path "+device)
		s.refuses("--salvage --allow-path @vm @vm/d.vmdk", "names this device")
		s.opens("--allow-path "+device+" @vm/d.vmdk", baseDisk[63*512:])
	}
	// An archive that root unpacks can bring a device into the folder.
	s.describe("vm/d.vmdk", flatLine("node"))
	s.refuses("@vm/d.vmdk", "names this device", "--allow-path @vm/node")
	for _, f := range caseFormats {
		f.write(s, "vm/child", caseLayer{midDisk, baseDisk, 2, 1, device})
		s.refuses("@vm/child", "names this device", "--allow-path "+device)
	}
}

// A guest can give its own volume any header, and /dev/shm holds others' files.
func TestAnImageOnADeviceHasNoFolder(t *testing.T) {
	testenv.Root(t)
	s := newScene(t)
	dir, err := os.MkdirTemp("/dev/shm", "diskfuse")
	if err != nil {
		t.Skip(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	private := filepath.Join(dir, "private")
	writeFile(t, private, baseDisk)
	s.backed("d", midDisk, baseDisk, private, "raw")
	s.resize("d", 8<<20)
	device := strings.TrimSpace(string(testenv.Run(t, "losetup", "--find", "--show", "--read-only", s.path("d"))))
	t.Cleanup(func() { _ = exec.Command("losetup", "--detach", device).Run() })

	s.refuses(device, private, "outside the image's folder")
	s.opens("--parent "+private+" "+device, midDisk)
}

func splitCaseVHD(s scene, name string, fixed bool) {
	testimg.VHD{Data: baseDisk, Fixed: fixed, BlockBytes: 512 << 10}.Build().WriteSplit(s, s.path(name), 600<<10)
}

func TestCasesExtents(t *testing.T) {
	cases := sceneCases{
		"the exact name outranks another case": func(s scene) {
			s.put("D.bin", otherDisk)
			s.put("d.bin", baseDisk)
			s.describe("d.vmdk", flatLine("d.bin"))
			s.opens("@d.vmdk", baseDisk)
			s.move("d.bin", "d.BIN")
			s.refuses("@d.vmdk", "could be any of @D.bin, @d.BIN")
		},
		"a name that a Mac has decomposed": func(s scene) {
			s.put("e\u0301.bin", baseDisk)
			s.describe("d.vmdk", flatLine("\u00e9.bin"))
			s.opens("@d.vmdk", baseDisk, "was found as")
		},
		"two extents of one name": func(s scene) {
			s.put("d.bin", baseDisk)
			s.describe("d.vmdk", flatLine(`C:\a\d.bin`), flatLine(`C:\b\d.bin`))
			s.refuses("@d.vmdk", "would both be @d.bin")
		},
		"two layers' extents of one name": func(s scene) {
			s.put("s001", caseExtent("SPARSE", midDisk, baseDisk))
			line := func(file string) []testimg.ExtentLine {
				return []testimg.ExtentLine{{Sectors: caseSectors, Type: "SPARSE", File: file}}
			}
			testimg.Descriptor{CID: 1, Extents: line(`C:\gold\s001`)}.Write(s, s.path("base.vmdk"))
			testimg.Descriptor{CID: 2, Parent: "base.vmdk", ParentCID: 1, Extents: line("s001")}.Write(s, s.path("child.vmdk"))
			s.refuses("@child.vmdk", "would both be @s001")
		},
		"missing": func(s scene) {
			s.put("a", baseDisk)
			s.describe("d.vmdk", flatLine("a"), flatLine("sub/b"), flatLine("a"))
			s.refuses("@d.vmdk", "@d.vmdk: its extent sub/b is missing (looked for @sub/b, @b", "--salvage")
			s.salvages("@d.vmdk", bytes.Repeat(baseDisk, 3), []lostRange{{caseBytes, caseBytes}}, "sub/b is missing")
		},
		"a part of a split VHD is missing": func(s scene) {
			splitCaseVHD(s, "d.vhd", true)
			s.remove("d.v02")
			s.refuses("@d.vhd", "d.v02 is missing")
			s.refuses("@d.v03", "d.v02 is missing")
		},
		"a part of a split VHD is outside": func(s scene) {
			splitCaseVHD(s, "vm/d.vhd", false)
			s.move("vm/d.v01", "out/part")
			s.symlink("vm/d.v01", "out/part")
			s.refuses("@vm/d.vhd", "--allow-path @out/part")
			s.refuses("--salvage --format vhd @vm/d.vhd", "--allow-path @out/part")
			s.opens("--allow-path @out @vm/d.vhd", baseDisk)
		},
		"a parent's extent is outside": func(s scene) {
			s.put("secret", baseDisk)
			s.describe("vm/base.vmdk", flatLine("../secret"))
			writeVMDKLayer(s, "vm/child.vmdk", caseLayer{midDisk, baseDisk, 2, 7, "base.vmdk"})
			s.refuses("@vm/child.vmdk", "--allow-path @secret")
			s.refuses("--salvage @vm/child.vmdk", "--allow-path @secret")
		},
		"an archive's extent is outside it": func(s scene) {
			s.put("vm/secret", baseDisk)
			s.describe("d.vmdk", flatLine(s.path("vm/secret")))
			testimg.OVA{Disks: []string{s.path("d.vmdk")}}.Write(s, s.path("vm/vm.ova"))
			s.refuses("@vm/vm.ova", "secret")
		},
	}
	for _, name := range []string{`C:\VMs\vm\d.bin`, `.\D.BIN`, "/vmfs/volumes/5f3c/vm/d.bin", "[store 1] vm/d.bin", "/Users/zoe/vm.vmwarevm/d.bin"} {
		cases["beside, once "+strings.ReplaceAll(name, "/", "|")] = func(s scene) {
			s.put("d.bin", baseDisk)
			s.describe("d.vmdk", flatLine(name))
			s.opens("@d.vmdk", baseDisk, "was found as @d.bin")
		}
	}
	for how, name := range map[string]string{
		"an absolute path": "@vm2/secret", "dots": "../vm2/secret", "backslashes": `sub\..\..\vm2\secret`, "a link": "link",
		"a link to a folder": "folder/secret", "a link in another case": "LINK", "a moved link": `C:\VMs\link`,
	} {
		cases["outside, by "+how] = func(s scene) {
			s.put("vm2/secret", baseDisk)
			s.symlink("vm/link", "vm2/secret")
			s.symlink("vm/folder", "vm2")
			s.describe("vm/d.vmdk", flatLine(s.expand(name)))
			for _, flags := range []string{"", "--confine ", "--salvage ", "--allow-path @vm "} {
				s.refuses(flags+"@vm/d.vmdk", "@vm/d.vmdk names this file, which lies outside its folder", "--allow-path @vm2/secret")
			}
			testimg.WantSame(s, "allowed", []byte(succeed(s, s.args("export --allow-path @vm2 @vm/d.vmdk -")...).stdout), baseDisk)
		}
	}
	cases.run(t)
}

func TestCasesExtentGiven(t *testing.T) {
	cases := sceneCases{
		"a flat extent alone": func(s scene) {
			s.put("d-flat.vmdk", baseDisk)
			s.opens("@d-flat.vmdk", baseDisk, "served as a raw disk")
		},
		"a flat extent that starts like an image": func(s scene) {
			disk := slices.Clone(baseDisk)
			copy(disk, testimg.Hosted{Data: otherDisk[:caseGrain], Descriptor: &testimg.Descriptor{}}.Build().Bytes)
			s.put("d-flat.vmdk", disk)
			s.opens("@d-flat.vmdk", disk, "served as a raw disk", "--format vmdk")
			s.describe("d.vmdk", flatLine("d-flat.vmdk"))
			s.opens("@d-flat.vmdk", disk, "only a part of @d.vmdk")
		},
		"two descriptors name it": func(s scene) {
			s.put("d-flat.vmdk", baseDisk)
			s.describe("a.vmdk", flatLine("d-flat.vmdk"))
			s.describe("b.vmdk", flatLine("d-flat.vmdk"))
			s.refuses("@d-flat.vmdk", "several descriptors name it: @a.vmdk, @b.vmdk")
		},
		"a part beside a whole VHD": func(s scene) {
			splitCaseVHD(s, "d.vhd", true)
			part := s.get("d.v01")
			writeVHDLayer(s, "d.vhd", caseLayer{data: otherDisk})
			s.opens("@d.vhd", otherDisk)
			s.refuses("@d.v01", "one piece of a split image", "--salvage")
			s.salvages("@d.v01", part, nil, "served alone")
		},
	}
	for how, other := range map[string]string{"folder": "old/d-flat.vmdk", "case": "D-flat.vmdk"} {
		cases["the descriptor names one in another "+how] = func(s scene) {
			s.put("d-flat.vmdk", baseDisk)
			s.put(other, otherDisk)
			s.describe("d.vmdk", flatLine(other))
			s.opens("@d-flat.vmdk", baseDisk, "served as a raw disk")
		}
	}
	for _, fixed := range []bool{true, false} {
		cases[fmt.Sprint("a part of a VHD, fixed ", fixed)] = func(s scene) {
			splitCaseVHD(s, "d.vhd", fixed)
			s.opens("@d.vhd", baseDisk)
			s.opens("@d.v01", baseDisk, "only a part of @d.vhd")
			s.move("d.v03", "D.V03")
			s.opens("@D.V03", baseDisk, "only a part of @d.vhd")
		}
	}
	for suffix, kind := range map[string]string{"s001": "SPARSE", "delta": "VMFSSPARSE", "sesparse": "SESPARSE"} {
		cases[suffix] = func(s scene) {
			name, disk := "d-"+suffix+".vmdk", slices.Concat(otherDisk[:caseGrain], baseDisk[caseGrain:])
			s.put(name, caseExtent(kind, disk, baseDisk))
			s.refuses("@"+name, "no descriptor beside it names it", "--salvage")
			s.salvages("@"+name, disk, []lostRange{{caseGrain, caseBytes - caseGrain}}, "without a descriptor")

			writeVMDKLayer(s, "base.vmdk", caseLayer{data: baseDisk, id: 1})
			testimg.Descriptor{CID: 2, Parent: "base.vmdk", ParentCID: 1, Extents: []testimg.ExtentLine{{Sectors: caseSectors, Type: kind, File: name}}}.
				Write(s, s.path("any name.vmdk"))
			s.opens("@"+name, disk, "only a part of @any name.vmdk")
		}
	}
	cases.run(t)
}
