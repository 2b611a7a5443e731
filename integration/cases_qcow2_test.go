package integration

import (
	endian "encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// qemu runs qemu-img in the scene's folder.
func (s scene) qemu(line string) {
	s.Helper()
	cmd := exec.Command("qemu-img", s.args(line)...)
	cmd.Dir = s.dir
	testenv.RunCmd(s, cmd)
}

// backed writes a qcow2 image that holds only how data differs from below, and
// records a backing file with a format, if that is given.
func (s scene) backed(name string, data, below []byte, backing, format string) {
	s.Helper()
	scratch := newScene(s.T)
	scratch.put("data", data)
	scratch.put("below", below)
	scratch.qemu("create -f qcow2 -F raw -b @data " + s.path(name))
	scratch.qemu("rebase -F raw -b @below " + s.path(name))
	if format != "" {
		s.qemu(fmt.Sprintf("rebase -u -F %s -b %s @%s", format, backing, name))
		return
	}
	// qemu no longer leaves the format out, so its extension gets an unknown type.
	s.qemu(fmt.Sprintf("rebase -u -F raw -b %s @%s", backing, name))
	s.put(name, []byte(strings.Replace(string(s.get(name)), "\xe2\x79\x2a\xca", "none", 1)))
}

// patch overwrites some of a file.
func (s scene) patch(name string, off int64, data ...byte) {
	s.Helper()
	f := openUntilEnd(s, s.path(name), os.O_WRONLY)
	_, err := f.WriteAt(data, off)
	s.must(err)
	s.must(f.Close())
}

func be32(v uint32) []byte { return endian.BigEndian.AppendUint32(nil, v) }
func be64(v uint64) []byte { return endian.BigEndian.AppendUint64(nil, v) }

func TestCasesBackingFiles(t *testing.T) {
	sceneCases{
		"outside the folder": func(s scene) {
			s.put("pool/base", baseDisk)
			s.put("vm/base", otherDisk)
			s.symlink("vm/link", "pool/base")
			for _, recorded := range []string{"../pool/base", "@pool/base", "link"} {
				s.backed("vm/d", midDisk, baseDisk, recorded, "raw")
				s.refuses("@vm/d", "@pool/base", "outside the image's folder", "--parent", "--allow-path")
				s.refuses("--salvage @vm/d", "outside the image's folder")
				s.opens("--confine --parent @pool/base @vm/d", midDisk)
				r := succeed(s, s.args("export --allow-path @pool @vm/d -")...)
				testimg.WantSame(s, recorded, []byte(r.stdout), midDisk)
			}
		},
		"moved with its child": func(s scene) {
			s.put("base.img", baseDisk)
			s.backed("d", midDisk, baseDisk, "/gone/images/base.img", "raw")
			s.opens("@d", midDisk, "was found as @base.img")
		},
		"missing or renamed": func(s scene) {
			s.put("renamed", baseDisk)
			s.backed("d", midDisk, baseDisk, "base", "raw")
			s.refuses("@d", "its parent base is missing", "--parent")
			s.opens("--parent @renamed @d", midDisk, "nothing in the image can confirm")
			s.says(succeed(s, s.args("info --salvage @d")...).stderr, "its parent base is missing")
		},
		"a parent that is meant for further down": func(s scene) {
			s.put("pool/base", baseDisk)
			s.backed("pool/mid", midDisk, baseDisk, "base", "raw")
			s.backed("vm/top", topDisk, midDisk, "../pool/mid", "")
			s.refuses("--parent @pool/base @vm/top", "@pool/mid", "outside")
			s.opens("--parent @pool/mid @vm/top", topDisk)
			s.move("pool/mid", "a/second")
			s.move("pool/base", "b/first")
			s.opens("--parent @b/first --parent @a/second @vm/top", topDisk, "@a/second is taken for its parent ../pool/mid")
		},
		"the recorded format is obeyed": func(s scene) {
			inner := testimg.QCOW2(s, otherDisk, "-c").Bytes
			guest := slices.Clone(baseDisk)
			copy(guest, inner[:caseBytes/2])
			s.put("base.qcow2", guest)
			s.backed("d", guest, guest, "base.qcow2", "raw")
			s.opens("@d", guest)
			testimg.OVA{Disks: []string{s.path("d"), s.path("base.qcow2")}}.Write(s, s.path("other/vm.ova"))
			s.opens("--disk 1 @other/vm.ova", guest)
			s.backed("d", guest, guest, "base.qcow2", "vdi")
			s.refuses("@d", "not a VDI image")
			s.backed("d", guest, guest, "base.qcow2", "qed")
			s.refuses("@d", `"qed"`, "does not read")
		},
		"no recorded format": func(s scene) {
			s.backed("d", midDisk, baseDisk, "base", "")
			for _, format := range []string{"raw", "qcow2", "vmdk"} {
				testimg.Convert(s, s.path("base"), baseDisk, format, "")
				s.opens("@d", midDisk)
			}
		},
		"a cycle": func(s scene) {
			s.backed("a", midDisk, baseDisk, "b", "qcow2")
			s.backed("b", midDisk, baseDisk, "a", "qcow2")
			s.refuses("@a", "makes a cycle")
		},
		"an archive has no claim to its folder": func(s scene) {
			s.put("base", baseDisk)
			s.backed("d", midDisk, baseDisk, "base", "raw")
			testimg.OVA{Disks: []string{s.path("d")}}.Write(s, s.path("vm.ova"))
			s.refuses("@vm.ova", "--parent @base")
			s.opens("--parent @base @vm.ova", midDisk)
		},
		"a backing file is not written": func(s scene) {
			s.put("base.raw", baseDisk)
			s.backed("vm.img", midDisk, baseDisk, "base.raw", "raw")
			s.opens("@base.raw", baseDisk, "not the latest state", "@vm.img")
			s.refusal(run(s, "mount", "--rw", s.path("base.raw"), mountPoint(s)), "it has a child", "@vm.img")
		},
	}.run(t)
}

func TestCasesQCOW2(t *testing.T) {
	sceneCases{
		"a data file": func(s scene) {
			s.put("source", baseDisk)
			s.qemu("convert -f raw -O qcow2 -o data_file=data source d")
			s.opens("@data", baseDisk, "only a part of @d")
			testimg.OVA{Disks: []string{s.path("d"), s.path("data")}}.Write(s, s.path("other/vm.ova"))
			s.opens("--disk 1 @other/vm.ova", baseDisk)
			s.move("data", "pool/data")
			s.refuses("@d", "data is missing")
			s.salvages("@d", baseDisk, []lostRange{{0, caseBytes}})
			s.opens("--parent @pool/data @d", baseDisk)

			s.qemu("convert -f raw -O qcow2 -o data_file=@pool/data source " + s.path("vm/d"))
			s.refuses("--salvage @vm/d", "outside its folder", "--allow-path")
			s.opens("--allow-path @pool @vm/d", baseDisk)
			s.opens("--parent @pool/data @vm/d", baseDisk)
		},
		"what is refused by name": func(s scene) {
			sound := testimg.QCOW2(s, baseDisk).Bytes
			for want, change := range map[string]func(){
				"encrypted with AES":       func() { s.patch("d", 35, 1) },
				"encrypted with LUKS":      func() { s.patch("d", 35, 2) },
				"version 4":                func() { s.patch("d", 7, 4) },
				"feature bit 9":            func() { s.patch("d", 78, 2) },
				"compression type 2":       func() { s.patch("d", 79, 8); s.patch("d", 104, 2) },
				"data file with no name":   func() { s.patch("d", 79, 4) },
				`feature "dirty bit" (bit`: func() { s.patch("d", 78, 2); s.patch("d", int64(strings.Index(string(sound), "dirty bit")-1), 9) },
			} {
				s.put("d", sound)
				change()
				s.refuses("@d", want)
				s.refuses("--salvage @d", want)
			}
		},
		"internal snapshots in a mount": func(s scene) {
			s.backed("d.qcow2", midDisk, baseDisk, "base", "raw")
			s.put("base", baseDisk)
			for _, name := range []string{"base", "../up"} {
				s.qemu("snapshot -c " + name + " d.qcow2")
			}
			testenv.Run(s, "qemu-io", "-c", "write -P 7 0 1M", s.path("d.qcow2"))
			s.says(succeed(s, "info", s.path("d.qcow2")).stdout, "../up, taken 20")
			for _, flags := range [][]string{nil, {"--overlay", s.path("o.vmdk")}} {
				m := mount(s, append(flags, s.path("d.qcow2"))...)
				folder := filepath.Join(m.dir, "d", "snapshots")
				wantContent(s, folder+"/base.raw", baseDisk)
				wantContent(s, folder+"/base-2.raw", midDisk)
				ups, err := filepath.Glob(folder + "/*up.raw")
				if s.must(err); len(ups) != 1 {
					s.Fatalf("the snapshot ../up shows as %q", ups)
				}
				wantContent(s, ups[0], midDisk)
				m.unmount(s)
			}
		},
	}.run(t)
}

func TestCasesVDI(t *testing.T) {
	write := func(s scene, name string, v testimg.VDI) {
		v.BlockBytes = caseGrain
		v.Build().Write(s, s.path(name))
	}
	base := testimg.VDI{Data: baseDisk, ID: 1, Revision: 7}
	mid := testimg.VDI{Data: midDisk, Below: baseDisk, ID: 2, ParentID: 1, ParentRevision: 7}
	sceneCases{
		"snapshots as VirtualBox keeps them": func(s scene) {
			write(s, "vm.vdi", base)
			write(s, "other.vdi", testimg.VDI{Data: otherDisk, ID: 9})
			write(s, "Snapshots/{2}.vdi", mid)
			write(s, "Snapshots/{3}.vdi", testimg.VDI{Data: topDisk, Below: midDisk, ID: 3, ParentID: 2})
			s.opens("@Snapshots/{3}.vdi", topDisk, "found as @vm.vdi")
			s.opens("@vm.vdi", baseDisk, "not the latest state", "{2}.vdi")
			s.move("vm.vdi", "far/away.vdi")
			s.refuses("@Snapshots/{3}.vdi", "is missing", "UUID 00000001-0000-")
			s.refuses("--parent @other.vdi @Snapshots/{3}.vdi", "does not match")
			s.opens("--parent @far/away.vdi @Snapshots/{3}.vdi", topDisk)
		},
		"a parent that was written since": func(s scene) {
			write(s, "base.vdi", base)
			write(s, "d.vdi", mid)
			s.opens("@d.vdi", midDisk)
			s.patch("base.vdi", 408, 8)
			s.opens("@d.vdi", midDisk, "has been written since")
		},
		"a snapshot that its base was merged into": func(s scene) {
			write(s, "d.vdi", base)
			s.patch("d.vdi", 76, 4)
			s.opens("@d.vdi", baseDisk)
		},
	}.run(t)
}

func TestOverlaysOnQCOW2AndVDI(t *testing.T) {
	cases := sceneCases{}
	for _, format := range []string{"qcow2", "vdi"} {
		cases[format] = func(s scene) {
			name, changed := "d."+format, slices.Concat([]byte("changed"), baseDisk[7:])
			testimg.Convert(s, s.path(name), baseDisk, format, "")
			testimg.OVA{Disks: []string{s.path(name)}}.Write(s, s.path("vm.ova"))
			s.refusal(run(s, "mount", "--rw", s.path(name), mountPoint(s)), "--overlay")
			for _, image := range []string{"vm.ova", name} {
				before, overlay := s.get(image), image+".vmdk"
				m := mount(s, "--overlay", s.path(overlay), s.path(image))
				f := openUntilEnd(s, m.raw, os.O_WRONLY)
				_, err := f.WriteString("changed")
				s.must(err)
				s.must(f.Close())
				m.unmount(s)
				s.opens("@"+overlay, changed)
				succeed(s, "check", s.path(overlay))
				testimg.WantSame(s, image, s.get(image), before)
			}
			testenv.Run(s, "qemu-io", "-c", "write 1M 512", s.path(name))
			s.refuses("@"+name+".vmdk", "does not belong")
		}
		cases[format+" that is too large to sample whole"] = func(s scene) {
			s.qemu("create -f " + format + " base 1G")
			s.must(os.Chtimes(s.path("base"), time.Time{}, time.Unix(1_700_000_000, 0)))
			mount(s, "--overlay", s.path("o.vmdk"), s.path("base")).unmount(s)
			testenv.Run(s, "qemu-io", "-c", "write 1M 512", s.path("base"))
			s.refusal(run(s, "info", s.path("o.vmdk")), "modification time has changed")
		}
	}
	cases.run(t)
}
