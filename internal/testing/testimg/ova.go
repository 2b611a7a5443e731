package testimg

import (
	"crypto/sha256"
	"fmt"
	"html"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// OVA describes an appliance.
type OVA struct {
	// Disks are paths. Each becomes a member under its base name.
	Disks []string
	// ChunkSize, if not 0, has every disk stored in chunks.
	ChunkSize int
	// Parents gives, by index, the disk that a disk holds only the changes to.
	Parents map[int]int
}

// OVAMember is a file in an archive.
type OVAMember struct {
	Name string
	Data []byte
}

// Write makes the archive.
func (o OVA) Write(t testing.TB, path string) {
	t.Helper()
	OVAPack(t, path, o.Members(t), "--format=ustar")
}

// Members returns vm.ovf, vm.mf and then the disks or their chunks. The manifest
// has the SHA-256 of each member and of each chunked disk as a whole.
func (o OVA) Members(t testing.TB) []OVAMember {
	t.Helper()
	var files, disks, manifest strings.Builder
	digest := func(m OVAMember) OVAMember {
		fmt.Fprintf(&manifest, "SHA256(%s)= %x\n", m.Name, sha256.Sum256(m.Data))
		return m
	}
	var members []OVAMember
	for i, path := range o.Disks {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		whole, chunking := digest(OVAMember{filepath.Base(path), data}), ""
		if o.ChunkSize == 0 {
			members = append(members, whole)
		} else {
			chunking = fmt.Sprintf(` ovf:chunkSize="%d"`, o.ChunkSize)
			for n, chunk := range slices.Collect(slices.Chunk(data, o.ChunkSize)) {
				members = append(members, digest(OVAMember{fmt.Sprintf("%s.%09d", whole.Name, n), chunk}))
			}
		}
		fmt.Fprintf(&files, `<File ovf:id="file%d" ovf:href="%s" ovf:size="%d"%s/>`, i, html.EscapeString(whole.Name), len(data), chunking)
		parentRef := ""
		if parent, ok := o.Parents[i]; ok {
			parentRef = fmt.Sprintf(` ovf:parentRef="disk%d"`, parent)
		}
		fmt.Fprintf(&disks, `<Disk ovf:diskId="disk%d" ovf:fileRef="file%[1]d"%s/>`, i, parentRef)
	}
	descriptor := digest(OVAMember{"vm.ovf", fmt.Appendf(nil, `<?xml version="1.0" encoding="UTF-8"?>
<Envelope xmlns="http://schemas.dmtf.org/ovf/envelope/1" xmlns:ovf="http://schemas.dmtf.org/ovf/envelope/1">
  <References>%s</References>
  <DiskSection><Info>Disks</Info>%s</DiskSection>
  <VirtualSystem ovf:id="vm"><Info>A machine</Info></VirtualSystem>
</Envelope>
`, &files, &disks)})
	return append([]OVAMember{descriptor, {"vm.mf", []byte(manifest.String())}}, members...)
}

// OVAPack has GNU tar, with any flags, archive members in order.
func OVAPack(t testing.TB, path string, members []OVAMember, flags ...string) {
	t.Helper()
	args := append([]string{"-cf", path}, flags...)
	for _, m := range members {
		// With a folder each, two members can have one name.
		dir := t.TempDir()
		file := filepath.Join(dir, m.Name)
		if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(file, m.Data, 0o644); err != nil {
			t.Fatal(err)
		}
		args = append(args, "-C", dir, "--add-file="+m.Name)
	}
	testenv.Run(t, "tar", args...)
}
