package ova

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// exercise wants every file that an archive gives to be readable to its end.
func exercise(t *testing.T, archive []byte) {
	Detect(archive)
	a, err := Open(hostfs.NewMemory("fuzz.ova", archive), inMemory)
	if err != nil {
		return
	}
	if len(a.Disks()) == 0 {
		t.Fatal("an archive without disks was opened")
	}
	for _, name := range append(a.Disks(), a.order...) {
		if f, err := a.File(name); err == nil {
			must(t, layer.Read(f, make([]byte, f.Size()), 0))
		}
	}
	verify(t, a)
}

// smallArchive holds a.vmdk whole and b.vmdk in two chunks.
func smallArchive(t testing.TB, format tar.Format, descriptor, manifest string) []byte {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	for _, m := range [][2]string{
		{"vm.ovf", descriptor}, {"vm.mf", manifest}, {"a.vmdk", "disk"},
		{"b.vmdk.000000000", "chunk"}, {"b.vmdk.000000001", "end"}, {fmt.Sprintf("%0120d", 0), ""},
	} {
		must(t, w.WriteHeader(&tar.Header{Name: m[0], Size: int64(len(m[1])), Format: format}))
		_, err := w.Write([]byte(m[1]))
		must(t, err)
	}
	must(t, w.Close())
	return archive.Bytes()
}

const (
	seedDescriptor = `<?xml version="1.0" encoding="GBK"?><Envelope><References><File id="a" href="a.vmdk" compression="identity"/>` +
		`<File id="b" href="b.vmdk" size="8" chunkSize="5"/></References><DiskSection><Disk fileRef="a"/><Disk fileRef="b"/></DiskSection></Envelope>`
	seedManifest = "SHA1(b.vmdk)= 0123456789012345678901234567890123456789\n"
)

func FuzzArchive(f *testing.F) {
	f.Add(smallArchive(f, tar.FormatGNU, seedDescriptor, seedManifest))
	f.Add(smallArchive(f, tar.FormatPAX, seedDescriptor, seedManifest))
	f.Add([]byte(strings.Replace(seedDescriptor, "<Envelope", `<Envelope xmlns="ovf"`, 1)))
	var box bytes.Buffer
	w := gzip.NewWriter(&box)
	_, err := w.Write(smallArchive(f, tar.FormatGNU, seedDescriptor, seedManifest))
	must(f, errors.Join(err, w.Close()))
	f.Add(box.Bytes())
	f.Fuzz(func(t *testing.T, archive []byte) {
		archive = bytes.Clone(archive)
		for b := archive; len(b) >= blockBytes; b = b[blockBytes:] {
			if bytes.HasPrefix(b[magicStart:], []byte("ustar")) {
				copy(b[checksumStart:], "        ")
				sum := 0
				for _, c := range b[:blockBytes] {
					sum += int(c)
				}
				copy(b[checksumStart:], fmt.Sprintf("%06o\x00", sum))
			}
		}
		exercise(t, archive)
	})
}

func FuzzDescriptorAndManifest(f *testing.F) {
	f.Add(seedDescriptor, seedManifest)
	f.Fuzz(func(t *testing.T, descriptor, manifest string) {
		exercise(t, smallArchive(t, tar.FormatGNU, descriptor, manifest))
	})
}
