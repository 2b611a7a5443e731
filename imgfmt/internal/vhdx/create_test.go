package vhdx

import (
	"bytes"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func TestCreateMakesWhatQemuReads(t *testing.T) {
	for _, c := range []struct {
		imageType string
		size      int64
	}{
		{typeFixed, 512}, {typeFixed, 9<<30 + 512}, {typeDynamic, 512}, {typeDynamic, 256 << 30}, {typeDynamic, layer.MaxDiskBytes},
	} {
		path := filepath.Join(t.TempDir(), "new.vhdx")
		must(t, create(layer.NewImage{Path: path, Type: c.imageType, Size: c.size, SectorSize: 512}))
		d, last := openDisk(t, writableFile(t, path)), c.size-512
		if d.info.Type != c.imageType || d.info.Size != c.size || d.info.ReadOnly != "" {
			t.Fatalf("%+v is made as %+v", c, d.info)
		}
		if run := d.Map(last, 512); c.imageType == typeFixed {
			testimg.VHDXPatch(t, path, testimg.VHDXWrite{Offset: run.Offset, Data: pattern(6)})
		} else {
			allocate(t, d, pattern(6), last)
			must(t, d.Commit())
		}
		testenv.Run(t, "qemu-img", "check", "-f", "vhdx", path)
		testenv.Run(t, "qemu-io", "-r", "-f", "vhdx", path, "-c", "read -P 7 "+strconv.FormatInt(last, 10)+" 512")
	}
}

func childOf(t *testing.T, parent *disk) (child *disk, file []byte) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "child.avhdx")
	must(t, createChild(path, layer.Base{Layer: parent, Path: "/vms/a b/ü.vhdx", Relative: "a b/ü.vhdx"}))
	return openDisk(t, hostFile(t, path)), readFile(t, path)
}

// A child of Hyper-V's own child must match it in all but the locator.
func TestChildIsLaidOutAsByHyperV(t *testing.T) {
	path := testenv.Sample(t, "dissect/differencing.avhdx")
	parent, theirs := openDisk(t, hostFile(t, path)), readFile(t, path)
	_, ours := childOf(t, parent)
	const locatorLength = itemTable + 6*metadataEntryBytes + 20
	for _, part := range []layer.Span{
		{Start: headerOffset + 48, End: headerOffset + headerBytes}, {Start: regionTableOffset, End: regionTableOffset + 2*regionTableBytes},
		{Start: itemTable, End: locatorLength}, {Start: locatorLength + 4, End: locatorLength + 12}, {Start: items, End: locatorItem + 18},
	} {
		if !bytes.Equal(ours[part.Start:part.End], theirs[part.Start:part.End]) {
			t.Errorf("the files differ in %+v", part)
		}
	}
}

func TestChildCopiesWhatDescribesTheDisk(t *testing.T) {
	file := readFile(t, build(t, testimg.VHDX{Size: 3 * mib, SectorSize: 4096}))
	ofDisk := metadataTableEntry{guid{1}, metadataTableBytes + 512, 4, itemIsUser | itemIsVirtualDisk}
	ofFile := metadataTableEntry{guid{2}, metadataTableBytes + 516, 4, itemIsUser}
	edits := []edit{put(itemTable+10, 7), put(itemTable+6*32, slices.Concat(encode(ofDisk, 32), encode(ofFile, 32))...), put(items+512, []byte("diskfile")...)}
	parent := openDisk(t, edited(file, edits))
	child, _ := childOf(t, parent)

	inherited, err := child.inheritedItems()
	must(t, err)
	if want := []newItem{{guid{1}, ofDisk.Flags, []byte("disk")}}; !reflect.DeepEqual(inherited, want) || len(child.items) != itemCount+1 {
		t.Errorf("the child has the items %+v", child.items)
	}
	want := parent.params
	if want.blockBytes = 2 * mib; child.params != want {
		t.Errorf("the child has %+v, want %+v", child.params, want)
	}
	locator := &layer.Parent{IDs: parent.info.IDs, Hints: []string{`.\a b\ü.vhdx`, `\vms\a b\ü.vhdx`}}
	if !reflect.DeepEqual(child.parent, locator) || child.header.DataWriteGUID == parent.header.DataWriteGUID {
		t.Errorf("the child is %+v, with the parent %+v", child.info.IDs, child.parent)
	}

	damaged := openDisk(t, edited(file, append(edits, put(itemTable+6*32+23, 0xff))))
	wantError(t, createChild(filepath.Join(t.TempDir(), "child.avhdx"), layer.Base{Layer: damaged}), "must copy it")
}
