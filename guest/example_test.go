package guest_test

import (
	"fmt"
	"io/fs"
	"log"

	"github.com/diskfuse/diskfuse/guest"
)

func Example() {
	// The path may also be a machine's folder, .vmx, .vbox, .ovf or .ova.
	machine, disks, err := guest.OpenPath("testdata/web.vmdk", guest.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = disks.Close() }()

	for _, volume := range machine.Volumes() {
		fmt.Println(volume.Name, volume.Type, volume.Label)
	}

	root, err := machine.Root()
	if err != nil {
		log.Fatal(err)
	}
	text, err := fs.ReadFile(root, "srv/hello.txt")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s", text)
	// Output:
	// part1 ext4 root
	// part2 ext4 data
	// Hello from the second partition
}
