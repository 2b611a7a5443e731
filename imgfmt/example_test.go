package imgfmt_test

import (
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/diskfuse/diskfuse/imgfmt"
)

// This makes a base image, writes to it through an overlay, and then opens the
// overlay, which finds its base.
func Example() {
	dir, err := os.MkdirTemp("", "imgfmt")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	base, overlay := filepath.Join(dir, "web.vmdk"), filepath.Join(dir, "web-000001.vmdk")
	if err := imgfmt.Create(base, "", 1<<20); err != nil {
		log.Fatal(err)
	}

	disk, err := imgfmt.Open(base, imgfmt.Options{Overlay: overlay})
	if err != nil {
		log.Fatal(err)
	}
	if _, err := disk.WriteAt([]byte("hello"), 65536); err != nil {
		log.Fatal(err)
	}
	if err := disk.Close(); err != nil {
		log.Fatal(err)
	}

	disk, err = imgfmt.Open(overlay, imgfmt.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = disk.Close() }()
	text := make([]byte, 5)
	if _, err := disk.ReadAt(text, 65536); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%d layers, %q\n", len(disk.Layers()), text)
	for extent := range disk.Extents(0, disk.Size()) {
		fmt.Println(extent.Offset, extent.Length, extent.Kind)
	}
	// Output:
	// 2 layers, "hello"
	// 0 65536 hole
	// 65536 65536 data
	// 131072 917504 hole
}
