package imgfmt

import (
	"errors"
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

var otherBasesArchive = flag.String("record-other-bases", "", "write overlays on other writers' bases to the new `archive` in testdata/released/other-bases")

// otherBases are bases whose identity or content a later release reads
// differently than an earlier one did. Each has its overlay in NAME-over.vmdk.
var otherBases = map[string]Options{"decimal.vmdk": {}, "decimal.ova": {}, "virtualbox.vmdk": {}, "virtualbox.ova": {}, "delta.ova": {Disk: "2"}}

const otherBasesBytes = 512 << 10

func recordOtherBases(t *testing.T, archive string) {
	b := writeBuilder{t: t, dir: t.TempDir(), base: releasedContent(otherBasesBytes)}
	at := func(name string) string { return filepath.Join(b.dir, name) }
	decimal := b.put("decimal.vmdk", testimg.Stream{Data: b.base, Descriptor: &testimg.Descriptor{CIDText: "1202867759"}}.Build())
	// The delta holds the first grain, which the overlay copies.
	below := append(make([]byte, 512), b.base[512:]...)
	lower := b.put("lower", testimg.Stream{Data: below, Descriptor: &testimg.Descriptor{CID: 1}}.Build())
	upper := b.put("upper", testimg.Stream{Data: b.base, Below: below, Descriptor: &testimg.Descriptor{CID: 2}}.Build())
	testimg.OVA{Disks: []string{decimal}}.Write(t, at("decimal.ova"))
	testimg.OVA{Disks: []string{virtualBoxBase(b, "virtualbox.vmdk")}}.Write(t, at("virtualbox.ova"))
	testimg.OVA{Disks: []string{lower, upper}, Parents: map[int]int{1: 0}}.Write(t, at("delta.ova"))
	writeMust(t, errors.Join(os.Remove(lower), os.Remove(upper)))
	for base, opts := range otherBases {
		opts.Overlay = at(base + "-over.vmdk")
		d := openToWrite(t, at(base), opts)
		writeBytes(t, d, []byte("written"), 3)
		writeMust(t, d.Close())
	}
	packReleased(t, filepath.Join("other-bases", archive), b.dir)
}

func TestReleasedOverlaysOnOtherWritersBasesStillOpen(t *testing.T) {
	if *otherBasesArchive != "" {
		recordOtherBases(t, *otherBasesArchive)
	}
	archives, _ := filepath.Glob("testdata/released/other-bases/*.zip") // the pattern is valid
	if len(archives) == 0 {
		t.Fatal("testdata/released/other-bases has no archive")
	}
	want := releasedContent(otherBasesBytes)
	copy(want[3:], "written")
	for _, archive := range archives {
		dir := unpackReleased(t, archive)
		for base, opts := range otherBases {
			opts.Overlay = filepath.Join(dir, base+"-over.vmdk")
			testimg.WantSame(t, opts.Overlay, writtenImage(t, opts.Overlay), want)
			writeMust(t, openToWrite(t, filepath.Join(dir, base), opts).Close())
		}
	}
}
