package ova

import (
	"archive/tar"
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

// emptyMember returns the tar headers of a member with no content.
func emptyMember(t *testing.T, name string) []byte {
	var b bytes.Buffer
	must(t, tar.NewWriter(&b).WriteHeader(&tar.Header{Name: name}))
	return b.Bytes()
}

func TestLimitsAtTheirEdges(t *testing.T) {
	if testing.Short() {
		t.Skip("the archives have up to 64 MiB")
	}
	const descriptor, manifest = 0, 1
	changed := func(member int, change func(text string) string) []byte {
		m := appliance(t, 0, "a.vmdk")
		m[member].Data = []byte(change(string(m[member].Data)))
		return pack(t, m)
	}
	padded := func(member, size int) []byte {
		return changed(member, func(text string) string { return text + strings.Repeat(" ", size-len(text)) })
	}
	inserted := func(after, more string) []byte {
		return changed(descriptor, func(text string) string { return strings.Replace(text, after, after+more, 1) })
	}
	sound := pack(t, appliance(t, 0, "a.vmdk")) // of three members
	for _, c := range []struct {
		limit     int
		complaint string
		build     func(n int) []byte
	}{
		{131072, "limit of 131072 members", func(n int) []byte { return append(slices.Repeat(emptyMember(t, "x"), n-3), sound...) }},
		{1024, "names of 1024 bytes", func(n int) []byte { return append(emptyMember(t, strings.Repeat("x", n)), sound...) }},
		{8 << 20, "limit of 8 MiB", func(n int) []byte { return padded(descriptor, n) }},
		{16 << 20, "limit of 16 MiB", func(n int) []byte { return padded(manifest, n) }},
		{100, "nest too deeply", func(n int) []byte {
			return inserted("</References>", strings.Repeat("<a>", n-1)+strings.Repeat("</a>", n-1))
		}},
		{65536, "limit of 65536 files", func(n int) []byte {
			var files strings.Builder
			for i := range n - 1 {
				fmt.Fprintf(&files, `<File id="%d"/>`, i)
			}
			return inserted("<References>", files.String())
		}},
	} {
		for n := c.limit; n <= c.limit+1; n++ {
			a, err := Open(hostfs.NewMemory("vm.ova", c.build(n)), inMemory)
			said := fmt.Sprint(err)
			if err == nil {
				said = fmt.Sprint(a.Warnings())
			}
			if strings.Contains(said, c.complaint) != (n > c.limit) || n == c.limit && err != nil {
				t.Errorf("at %d, where the limit is %d: %.300s", n, c.limit, said)
			}
		}
	}
}
