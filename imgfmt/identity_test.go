package imgfmt

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

const (
	baseImageUUID        = "11111111-1111-4111-8111-111111111111"
	baseModificationUUID = "22222222-2222-4222-8222-222222222222"
)

func virtualBoxBase(b writeBuilder, name string) string {
	d := &testimg.Descriptor{CID: 1, Extra: []string{`ddb.uuid.image="` + baseImageUUID + `"`, `ddb.uuid.modification="` + baseModificationUUID + `"`}}
	return b.put(name, testimg.Hosted{Data: b.base, Descriptor: d}.Build())
}

func ownSetting(t *testing.T, path, name string) string {
	t.Helper()
	d := openToWrite(t, path, Options{})
	defer func() { writeMust(t, d.Close()) }()
	properties := d.Layers()[0].Properties
	if i := slices.IndexFunc(properties, func(p Property) bool { return p.Name == name }); i >= 0 {
		return properties[i].Value
	}
	return ""
}

func TestADecimalCIDLinksAsQemuLinksIt(t *testing.T) {
	for _, cid := range []string{"1202867759", "-1202867759", "12028677"} {
		b := newWriteBuilder(t, 256<<10)
		base := b.put("base.vmdk", testimg.Hosted{Data: b.base, Descriptor: &testimg.Descriptor{CIDText: cid}}.Build())
		ours, theirs := filepath.Join(b.dir, "ours.vmdk"), filepath.Join(b.dir, "theirs.vmdk")
		writeMust(t, openToWrite(t, base, Options{Overlay: ours}).Close())
		testimg.WantSame(t, "qemu's reading of our child", judgeVMDK(t, ours), b.base)
		testenv.Run(t, "qemu-img", "create", "-f", "vmdk", "-F", "vmdk", "-b", "base.vmdk", theirs)
		testimg.WantSame(t, "our reading of qemu's child", writtenImage(t, theirs), b.base)

		d := openToWrite(t, base, Options{Writable: true, Force: true})
		writeBytes(t, d, []byte("changed"), 0)
		writeMust(t, d.Close())
		_ = wantWriteRefused(t, theirs, Options{}, "does not match")
	}
}

func TestAnOverlayIsAChildForVirtualBoxToo(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	base, overlay := virtualBoxBase(b, "base.vmdk"), filepath.Join(b.dir, "over.vmdk")
	writeMust(t, openToWrite(t, base, Options{Overlay: overlay}).Close())
	for name, want := range map[string]string{"ddb.uuid.parent": baseImageUUID, "ddb.uuid.parentmodification": baseModificationUUID} {
		if got := ownSetting(t, overlay, name); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
	if own := ownSetting(t, overlay, "ddb.uuid.image"); len(own) != len(baseImageUUID) || own == baseImageUUID {
		t.Errorf("the overlay's own UUID is %q", own)
	}
	testimg.WantSame(t, "qemu's reading", judgeVMDK(t, overlay), b.base)
}

func TestAWriteRenewsVirtualBoxsModificationUUID(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	base := virtualBoxBase(b, "base.vmdk")
	d := &testimg.Descriptor{CID: 2, Extra: []string{`ddb.uuid.parent="` + baseImageUUID + `"`, `ddb.uuid.parentmodification="` + baseModificationUUID + `"`}}
	child := b.put("child.vmdk", testimg.Hosted{Data: b.child, Below: b.base, Descriptor: d}.Build())
	changed := func() bool {
		d := openToWrite(t, child, Options{})
		defer func() { writeMust(t, d.Close()) }()
		return strings.Contains(strings.Join(d.Warnings(), ""), "it has been written since")
	}
	if changed() {
		t.Error("an unchanged base is warned of")
	}
	forced := openToWrite(t, base, Options{Writable: true, Force: true})
	writeBytes(t, forced, []byte("changed"), 0)
	writeMust(t, forced.Close())
	if !changed() || ownSetting(t, base, "ddb.uuid.image") != baseImageUUID {
		t.Errorf("after a write the base has the modification UUID %s", ownSetting(t, base, "ddb.uuid.modification"))
	}
}

func TestASnapshotIsFoundByTheExtentFiles(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	describe := func(name string, cid uint32, kind, file string) string {
		d := testimg.Descriptor{CID: cid, Extents: []testimg.ExtentLine{{Sectors: len(b.base) / 512, Type: kind, File: file}}}
		return d.Write(t, filepath.Join(b.dir, name))
	}
	snapshot := func(name, parent string, cid uint32) {
		b.put(name, testimg.Hosted{Data: b.child, Below: b.base, Descriptor: &testimg.Descriptor{CID: 99, Parent: parent, ParentCID: cid}}.Build())
	}
	flat := b.put("vm-flat.vmdk", &testimg.File{Bytes: b.base})
	describe("vm.vmdk", 1, "FLAT", "vm-flat.vmdk")
	snapshot("vm-000001.vmdk", "vm.vmdk", 1)
	writeMust(t, os.Link(flat, filepath.Join(b.dir, "linked-flat.vmdk")))
	for _, path := range []string{
		describe("copy.vmdk", 1, "FLAT", "vm-flat.vmdk"), describe("rewritten.vmdk", 2, "FLAT", "vm-flat.vmdk"), describe("linked.vmdk", 3, "FLAT", "linked-flat.vmdk"),
	} {
		_ = wantWriteRefused(t, path, Options{Writable: true}, "destroy that snapshot", "vm-000001.vmdk")
		d := openToWrite(t, path, Options{})
		wantWriteWarning(t, d, "newer snapshot")
		writeMust(t, d.Close())
	}

	b.put("whole.vmdk", testimg.Hosted{Data: b.base, Descriptor: &testimg.Descriptor{CID: 4}}.Build())
	snapshot("whole-000001.vmdk", "whole.vmdk", 4)
	_ = wantWriteRefused(t, describe("wrapper.vmdk", 5, "SPARSE", "whole.vmdk"), Options{Writable: true}, "whole-000001.vmdk")

	b.put("clone-flat.vmdk", &testimg.File{Bytes: b.base})
	wantWriteLands(t, describe("clone.vmdk", 1, "FLAT", "clone-flat.vmdk"), b.base)
}

func TestAFlatExtentWithASnapshotIsNotWrittenAsRaw(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	flat := b.put("vm-flat.vmdk", &testimg.File{Bytes: b.base})
	testimg.Descriptor{CID: 1, Extents: []testimg.ExtentLine{{Sectors: len(b.base) / 512, Type: "FLAT", File: "vm-flat.vmdk"}}}.Write(t, filepath.Join(b.dir, "vm.vmdk"))
	b.put("child.vmdk", testimg.Hosted{Data: b.child, Below: b.base, Descriptor: &testimg.Descriptor{CID: 2, Parent: "vm.vmdk", ParentCID: 1}}.Build())
	_ = wantWriteRefused(t, flat, Options{Format: Raw, Writable: true}, "destroy that snapshot")
}

func TestSalvageObeysParentsWhereDescriptorsAreDestroyed(t *testing.T) {
	b := newWriteBuilder(t, 256<<10)
	latest, noise := testimg.Changed(3, b.child, len(b.child)), &testimg.File{Bytes: bytes.Repeat([]byte{0x93, 1}, 512)}
	flat, destroyed := b.put("vm-flat.vmdk.locked", &testimg.File{Bytes: b.base}), b.put("vm.vmdk", noise)
	middle := b.put("vm-000001-delta.vmdk", testimg.COWD{Data: b.child, Below: b.base}.Build())
	top := b.put("vm-000002-sesparse.vmdk", testimg.SESparse{Data: latest, Below: b.child}.Build())
	destroyedMiddle, destroyedTop := b.put("vm-000001.vmdk", noise), b.put("vm-000002.vmdk", noise)
	described := b.put("child.vmdk", testimg.Hosted{Data: b.child, Below: b.base, Descriptor: &testimg.Descriptor{CID: 2, Parent: "vm.vmdk", ParentCID: 1}}.Build())
	for _, c := range []struct {
		path    string
		parents []string
		want    []byte
	}{
		{middle, []string{flat}, b.child}, {top, []string{middle, flat}, latest}, {top, []string{flat, middle}, latest},
		{described, []string{flat}, b.child}, {top, []string{described, flat}, latest}, {middle, []string{destroyed, flat}, b.child},
		{destroyedTop, []string{destroyedMiddle, flat}, latest},
	} {
		d := openToWrite(t, c.path, Options{Salvage: true, Parents: c.parents})
		testimg.WantSame(t, fmt.Sprint(c.path, c.parents), writtenContent(t, d), c.want)
		wantWriteWarning(t, d, "nothing confirms that")
		_ = wantWriteRefused(t, c.path, Options{Parents: c.parents})
	}
	wantWriteWarning(t, openToWrite(t, middle, Options{Salvage: true, Parents: []string{destroyed}}), "bytes are lost")
}
