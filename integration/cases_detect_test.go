package integration

import (
	"bytes"
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// fixedFooter returns the footer of a fixed VHD of a size.
func fixedFooter(size int) []byte {
	return testimg.VHD{Data: make([]byte, size), Fixed: true}.Build().Bytes[size:]
}

func TestCasesDetection(t *testing.T) {
	cases := sceneCases{
		"raw by name, never by guess": func(s scene) {
			for _, name := range []string{"d.raw", "d.IMG", "d.dd"} {
				s.put(name, baseDisk)
				s.opens("@"+name, baseDisk)
			}
			for _, name := range []string{"d", "d.bin", "d.vmdk", "d.vhd", "d.vhdx"} {
				s.put(name, baseDisk)
				s.refuses("@"+name, "@"+name+": its format is not recognised", "--format raw")
				s.refuses("--salvage @"+name, "not recognised")
				s.opens("--format raw @"+name, baseDisk)
			}
		},
		"empty": func(s scene) {
			s.put("d.vmdk", nil)
			s.refuses("@d.vmdk", "the file is empty")
		},
		"a text-mode transfer": func(s scene) {
			writeVMDKLayer(s, "d.vmdk", caseLayer{data: baseDisk})
			clean := s.get("d.vmdk")
			for from, to := range map[string]string{"\n": "\r\n", "\r\n": "\n"} {
				s.put("d.vmdk", bytes.ReplaceAll(clean, []byte(from), []byte(to)))
				s.refuses("@d.vmdk", "text-mode transfer", "binary mode")
			}
		},
		"encrypted": func(s scene) {
			s.put("d.bin", baseDisk)
			testimg.Descriptor{Extents: []testimg.ExtentLine{flatLine("d.bin")}, Extra: []string{`encryption.keySafe = "vmware:key/list"`}}.Write(s, s.path("d.vmdk"))
			s.refuses("@d.vmdk", "encrypted", "decrypt")
			s.refuses("--salvage @d.vmdk", "encrypted")
		},
		"a SESparse journal": func(s scene) {
			testimg.SESparse{Data: baseDisk, Replay: true}.Build().Write(s, s.path("se"))
			s.describe("d.vmdk", testimg.ExtentLine{Sectors: caseSectors, Type: "SESPARSE", File: "se"})
			s.refuses("@d.vmdk", "@se at byte", "journal to replay", "ESXi")
			s.salvages("@d.vmdk", baseDisk, nil, "journal to replay")
		},
		"a VMDK that ends like a VHD": func(s scene) {
			build := func(disk []byte) []byte {
				return testimg.Hosted{Data: disk, Descriptor: &testimg.Descriptor{}}.Build().Bytes
			}
			dynamic := testimg.VHD{Data: otherDisk}.Build()
			for _, footer := range [][]byte{fixedFooter(caseBytes - 512), dynamic.At(dynamic.Footer), fixedFooter(len(build(baseDisk)) - 512)} {
				disk := slices.Concat(baseDisk[:caseBytes-512], footer)
				if s.put("d.vmdk", build(disk)); !bytes.HasSuffix(s.get("d.vmdk"), footer) {
					s.Fatal("the file does not end in the footer")
				}
				s.opens("@d.vmdk", disk)
				s.put("f-flat.vmdk", disk)
				s.opens("@f-flat.vmdk", disk, "served as a raw disk")
			}
		},
		"a VHDX that ends like a VHD": func(s scene) {
			writeVHDXLayer(s, "d.vhdx", caseLayer{data: baseDisk})
			disk := slices.Concat(baseDisk[:caseBytes-512], fixedFooter(len(s.get("d.vhdx"))-512))
			writeVHDXLayer(s, "d.vhdx", caseLayer{data: disk})
			s.opens("@d.vhdx", disk)
		},
		"a fixed VHD that starts like anything": func(s scene) {
			writeVHDXLayer(s, "inner", caseLayer{data: otherDisk})
			for _, head := range [][]byte{
				s.get("inner"), caseExtent("SPARSE", otherDisk, nil), caseExtent("VMFSSPARSE", otherDisk, nil), caseExtent("SESPARSE", otherDisk, nil),
				testimg.VHD{Data: otherDisk}.Build().Bytes, fixedFooter(512), []byte("\x1f\x8b\x08"), []byte("QFI\xfb"),
				[]byte("# Disk DescriptorFile\nRW 1 FLAT \"inner\" 0\n\x00"),
			} {
				disk := slices.Clone(baseDisk)
				copy(disk, head)
				for _, name := range []string{"d.vhd", "d.img"} {
					testimg.VHD{Data: disk, Fixed: true}.Build().Write(s, s.path(name))
					s.opens("@"+name, disk)
				}
			}
		},
	}
	for options, format := range map[string]string{
		"subformat=monolithicSparse": "vmdk", "subformat=streamOptimized": "vmdk", "subformat=fixed": "vpc", "subformat=dynamic": "vpc", "block_size=1M": "vhdx",
		"compat=1.1": "qcow2", "static=off": "vdi",
	} {
		cases["renamed, "+options] = func(s scene) {
			testimg.Convert(s, s.path("first"), baseDisk, format, options)
			s.move("first", "second.img")
			// A newer file now has the name that an embedded descriptor gives.
			testimg.Convert(s, s.path("first"), otherDisk, format, options)
			s.opens("@second.img", baseDisk)
		}
	}
	for format, name := range map[string]string{"qcow": "qcow image of version 1", "qed": "QED", "parallels": "Parallels"} {
		cases[format] = func(s scene) {
			testimg.Convert(s, s.path("d.img"), baseDisk, format, "")
			s.refuses("@d.img", name, "qemu-img convert")
		}
	}
	cases["gzipped"] = func(s scene) {
		writeVMDKLayer(s, "clean", caseLayer{data: baseDisk})
		packed := testenv.Run(s, "gzip", "-c", s.path("clean"))
		for _, name := range []string{"d.vmdk.gz", "d.img", "d-flat.vmdk"} {
			s.put(name, packed)
			s.refuses("@"+name, "gzip", "gunzip")
		}
	}
	cases.run(t)
}
