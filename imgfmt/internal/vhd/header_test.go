package vhd

import (
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func TestLocatorsBecomeHintsThePortableFirst(t *testing.T) {
	f := testimg.VHD{Data: make([]byte, sector), Parent: "名.vhd", Locators: []testimg.VHDLocator{
		{Code: "MacX", Path: "file://localhost/VMs/a%20b.vhd"}, {Code: "Mac ", Path: "an alias"},
		{Code: "W2ku", Path: `C:\VMs\é.vhd`}, {Code: "W2ru", Path: `..\a.vhd`},
	}}.Build()
	for unit := range slices.Chunk(f.At(f.Locators[3]), 2) {
		slices.Reverse(unit) // as some writers have it
	}
	id, err := Identify(hostfs.NewMemory("child.vhd", f.Bytes))
	if err != nil {
		t.Fatal(err)
	}
	if want := []string{`..\a.vhd`, `C:\VMs\é.vhd`, "/VMs/a b.vhd", "名.vhd"}; !slices.Equal(id.Parent.Hints, want) {
		t.Errorf("got %q, want %q", id.Parent.Hints, want)
	}
}
