package integration

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// TestCasesParents plays each case in every format. The files' extension tells
// nothing, as formats go by content.
func TestCasesParents(t *testing.T) {
	for _, f := range caseFormats {
		t.Run(f.name, parentCases(f).run)
	}
}

func parentCases(f caseFormat) sceneCases {
	base := func(s scene, name string) { f.write(s, name, caseLayer{data: baseDisk, id: 1}) }
	stranger := func(s scene, name string) { f.write(s, name, caseLayer{data: otherDisk, id: 9}) }
	childAt := func(s scene, name, hint string) {
		f.write(s, name, caseLayer{midDisk, baseDisk, 2, 1, s.expand(hint)})
	}
	child := func(s scene, hint string) { childAt(s, "vm/child", hint) }
	// patched writes a child that holds its first grain and nothing else.
	patched := slices.Concat(otherDisk[:caseGrain], baseDisk[caseGrain:])
	patch := func(s scene, hint string) { f.write(s, "vm/child", caseLayer{patched, baseDisk, 2, 1, hint}) }
	rest := []lostRange{{caseGrain, caseBytes - caseGrain}}

	cases := sceneCases{
		"in place": func(s scene) {
			base(s, "vm/base")
			child(s, "base")
			s.opens("@vm/child", midDisk)
			s.opens("--confine @vm/child", midDisk)
			s.symlink("elsewhere/link", "vm/child")
			s.opens("@elsewhere/link", midDisk)
		},
		"the folder was copied, and the original has changed": func(s scene) {
			stranger(s, "old/base")
			base(s, "vm/base")
			child(s, "@old/base")
			s.opens("@vm/child", midDisk, "was found as @vm/base")
		},
		"renamed": func(s scene) {
			base(s, "vm/renamed")
			s.must(os.Link(s.path("vm/renamed"), s.path("vm/same file")))
			s.symlink("vm/z-link", "vm/renamed")
			stranger(s, "vm/base")
			child(s, "base")
			s.opens("@vm/child", midDisk, "was found as @vm/renamed, by its")
		},
		"names that differ only in case": func(s scene) {
			stranger(s, "vm/BASE")
			base(s, "vm/Base")
			child(s, "base")
			s.opens("@vm/child", midDisk, "was found as @vm/Base")
		},
		"a clone with its parent's name": func(s scene) {
			base(s, "Gold/disk")
			childAt(s, "vm/disk", `D:\VMs\gold\disk`)
			s.opens("@vm/disk", midDisk, "was found as @Gold/disk, outside its folder")
		},
		"above a Snapshots folder": func(s scene) {
			base(s, "vm/base")
			childAt(s, "vm/Snapshots/child", `C:\VMs\old name\base`)
			s.opens("@vm/Snapshots/child", midDisk, "was found as @vm/base, outside its folder")
			s.refuses("--confine @vm/Snapshots/child", "is missing", "--parent")
		},
		"outside, through a link found by identity": func(s scene) {
			base(s, "gold/base")
			s.symlink("vm/link", "gold/base")
			child(s, "base")
			s.opens("@vm/child", midDisk, "was found as @gold/base, outside its folder")
			s.refuses("--confine @vm/child", "is missing")
		},
		"outside, and another disk": func(s scene) {
			stranger(s, "gold/base")
			patch(s, "../gold/base")
			s.refuses("@vm/child", "does not match")
			s.salvages("@vm/child", patched, rest, "does not match")
		},
		"outside, and no image": func(s scene) {
			s.put("secret.raw", otherDisk)
			s.put("secret", otherDisk)
			patch(s, "../secret.raw")
			s.refuses("@vm/child", "@secret.raw is a raw image and not a "+f.name, "--parent")
			s.salvages("@vm/child", patched, rest)
			patch(s, "../secret")
			s.refuses("@vm/child", "its parent cannot be used: @secret", "--parent")
			s.salvages("@vm/child", patched, rest)
		},
		"--parent overrides a stale copy": func(s scene) {
			f.write(s, "vm/base", caseLayer{data: otherDisk, id: 1})
			base(s, "good/other")
			child(s, "base")
			s.opens("--confine --parent @good/other @vm/child", midDisk)
		},
		"--parent is another disk": func(s scene) {
			base(s, "vm/base")
			stranger(s, "bad/base")
			stranger(s, "bad/unrelated")
			child(s, "base")
			s.refuses("--parent @bad/base @vm/child", "that of @bad/base does not match")
			s.opens("--parent @bad/unrelated @vm/child", midDisk, "@bad/unrelated: --parent is ignored")
		},
		"missing": func(s scene) {
			patch(s, `C:\VMs\gold\base`)
			s.refuses("@vm/child", "@vm/child: ", "is missing (looked for @vm/base, @gold/base, any file in @vm with", f.idText(1), "--parent", "--salvage")
			s.salvages("@vm/child", patched, rest, "is missing")
		},
		"mismatched": func(s scene) {
			f.write(s, "vm/base", caseLayer{data: baseDisk, id: 9})
			child(s, "base")
			s.refuses("@vm/child", "@vm/base does not match", f.idText(1), f.idText(9), "--parent", "--salvage")
			s.salvages("@vm/child", midDisk, nil, "does not match")
		},
		"two candidates": func(s scene) {
			base(s, "vm/a")
			base(s, "vm/b")
			child(s, "base")
			s.refuses("@vm/child", "more than one file", "@vm/a, @vm/b", "--parent")
			s.opens("--parent @vm/b @vm/child", midDisk)
		},
		"a cycle": func(s scene) {
			f.write(s, "vm/base", caseLayer{baseDisk, midDisk, 1, 2, "child"})
			child(s, "base")
			s.refuses("@vm/child", "@vm/child is already in the chain, which makes a cycle")
			f.write(s, "own/child", caseLayer{midDisk, baseDisk, 2, 2, "child"})
			s.refuses("@own/child", "makes a cycle")
		},
		"not the latest state": func(s scene) {
			base(s, "vm/base")
			childAt(s, "vm/child."+f.name, "base")
			s.opens("@vm/base", baseDisk, "it has a newer snapshot, @vm/child."+f.name)
		},
	}
	for _, hint := range []string{
		`C:\Users\Zoë\VMs\vm one\base`, `\\?\C:\VMs\base`, `\\server\share\base`, `..\gone\BASE`, "Base",
		"/vmfs/volumes/5f3c-11aa/vm/base", "[datastore1] vm/base", "/Users/zoe/VMs.localized/vm.vmwarevm/base", "Macintosh HD:VMs:base",
	} {
		cases["beside, once "+strings.ReplaceAll(hint, "/", "|")] = func(s scene) {
			base(s, "vm/base")
			base(s, "vm/copy") // so that only the name can decide
			child(s, hint)
			s.opens("--confine @vm/child", midDisk, "was found as @vm/base")
		}
	}
	for name, hint := range map[string]string{
		"dots": "../gold/base", "backslashes": `..\gold\base`, "an absolute path": "@gold/base",
		"a sibling's name": `C:\VMs\gold\base`, "a link": "link", "a link to a folder": "folder/base",
	} {
		cases["outside, by "+name] = func(s scene) {
			base(s, "gold/base")
			s.symlink("vm/link", "gold/base")
			s.symlink("vm/folder", "gold")
			child(s, hint)
			s.opens("@vm/child", midDisk, "was found as @gold/base, outside its folder")
			s.refuses("--confine @vm/child", "@gold/base lies outside", "--confine forbids", "--parent")
			s.refuses("--confine --salvage @vm/child", "--confine forbids")
			s.opens("--confine --allow-path @gold @vm/child", midDisk, "outside its folder")
		}
	}
	return cases
}

// TestCasesSharedCID has links whose CID tells none from another.
func TestCasesSharedCID(t *testing.T) {
	link := func(s scene, name string, data, below []byte, hint string) {
		writeVMDKLayer(s, name, caseLayer{data, below, commonCID, commonCID, hint})
	}
	chain := func(s scene) {
		link(s, "vm/base.vmdk", baseDisk, nil, "")
		link(s, "vm/mid.vmdk", midDisk, baseDisk, "base.vmdk")
		link(s, "vm/top.vmdk", topDisk, midDisk, "mid.vmdk")
	}
	archive := func(s scene, names ...string) {
		var o testimg.OVA
		for _, name := range names {
			o.Disks = append(o.Disks, s.path(name))
		}
		o.Write(s, s.path("out/vm.ova"))
	}
	sceneCases{
		"in place": func(s scene) {
			chain(s)
			s.opens("@vm/top.vmdk", topDisk)
		},
		"the base does not stand in for a missing link": func(s scene) {
			chain(s)
			s.remove("vm/mid.vmdk")
			s.refuses("@vm/top.vmdk", "mid.vmdk is missing", "so have many disks", "--parent @vm/base.vmdk")
		},
		"the other disk does not stand in for a missing base": func(s scene) {
			chain(s)
			link(s, "vm/data.vmdk", otherDisk, nil, "")
			s.remove("vm/base.vmdk")
			s.refuses("@vm/top.vmdk", "base.vmdk is missing", "so have many disks")
		},
		"a renamed base whose descriptor shows its old name": func(s scene) {
			chain(s)
			s.remove("vm/base.vmdk")
			self := testimg.ExtentLine{Sectors: len(baseDisk) / 512, Type: "SPARSE", File: "base.vmdk"}
			d := &testimg.Descriptor{CID: commonCID, Extents: []testimg.ExtentLine{self}}
			testimg.Hosted{Data: baseDisk, Descriptor: d}.Build().Write(s, s.path("vm/renamed.vmdk"))
			s.opens("@vm/top.vmdk", topDisk, "renamed.vmdk")
		},
		"--parent for the base skips no link": func(s scene) {
			chain(s)
			s.move("vm/base.vmdk", "far/renamed.vmdk")
			s.opens("--parent @far/renamed.vmdk @vm/top.vmdk", topDisk)
		},
		"--parent in any order": func(s scene) {
			chain(s)
			s.move("vm/base.vmdk", "far/a.vmdk")
			s.move("vm/mid.vmdk", "far/b.vmdk")
			s.opens("--parent @far/a.vmdk --parent @far/b.vmdk @vm/top.vmdk", topDisk)
			s.opens("--parent @far/b.vmdk --parent @far/a.vmdk @vm/top.vmdk", topDisk)
		},
		"one name, beside and in the sibling folder": func(s scene) {
			link(s, "gold/disk.vmdk", baseDisk, nil, "")
			link(s, "vm/disk.vmdk", otherDisk, nil, "")
			link(s, "vm/clone.vmdk", midDisk, baseDisk, `C:\VMs\gold\disk.vmdk`)
			s.refuses("@vm/clone.vmdk", "more than one file", "@vm/disk.vmdk, @gold/disk.vmdk")
			link(s, "vm/clone.vmdk", midDisk, baseDisk, `..\gold\disk.vmdk`)
			s.opens("@vm/clone.vmdk", midDisk, "was found as @gold/disk.vmdk")
		},
		"in an archive, the name decides": func(s scene) {
			chain(s)
			link(s, "vm/data.vmdk", otherDisk, nil, "")
			archive(s, "vm/data.vmdk", "vm/base.vmdk", "vm/mid.vmdk", "vm/top.vmdk")
			s.opens("--disk top @out/vm.ova", topDisk)
			archive(s, "vm/data.vmdk", "vm/mid.vmdk")
			s.refuses("--disk mid @out/vm.ova", "base.vmdk is missing")
		},
	}.run(t)
}

// TestCasesOverlayRecord forges the record by which an overlay names a raw base.
func TestCasesOverlayRecord(t *testing.T) {
	overlay := func(s scene) {
		s.put("gold/base.raw", baseDisk)
		mount(s, s.args("--overlay "+s.path("vm/over.vmdk")+" @gold/base.raw")...).unmount(s)
	}
	all := []lostRange{{0, caseBytes}}
	sceneCases{
		"a true record": func(s scene) {
			overlay(s)
			s.opens("@vm/over.vmdk", baseDisk, "outside its folder")
			s.refuses("--confine @vm/over.vmdk", "--confine forbids")
		},
		"another file of that name": func(s scene) {
			overlay(s)
			s.put("gold/base.raw", otherDisk)
			s.refuses("@vm/over.vmdk", "does not belong to @gold/base.raw")
			s.salvages("@vm/over.vmdk", otherDisk, all)
		},
		"a link to a file that is no image": func(s scene) {
			overlay(s)
			s.move("gold/base.raw", "gold/secret")
			s.symlink("vm/base.raw", "gold/secret")
			s.refuses("@vm/over.vmdk", "is missing")
			s.salvages("@vm/over.vmdk", baseDisk, all)
		},
	}.run(t)
}
