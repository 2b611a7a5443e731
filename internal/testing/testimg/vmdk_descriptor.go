package testimg

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
)

// Descriptor describes one link of a VMDK chain.
type Descriptor struct {
	CreateType string // "" is monolithicSparse
	CID        uint32
	CIDText    string // if set, it is written in place of CID
	// Parent is the parentFileNameHint. Without one, ParentCID is ignored.
	Parent    string
	ParentCID uint32
	Extents   []ExtentLine
	// Extra are further lines, such as `ddb.adapterType = "ide"`.
	Extra []string
}

// ExtentLine is an extent as a descriptor names it.
type ExtentLine struct {
	Access        string // "" is RW
	Sectors       int
	Type          string // FLAT, VMFS, ZERO, SPARSE, VMFSSPARSE, SESPARSE...
	File          string
	OffsetSectors int
}

// String returns the descriptor's text.
func (d Descriptor) String() string {
	var b strings.Builder
	if d.Parent == "" {
		d.ParentCID = 0xffffffff
	}
	fmt.Fprintf(&b, "# Disk DescriptorFile\nversion=1\nCID=%s\nparentCID=%08x\ncreateType=\"%s\"\n",
		cmp.Or(d.CIDText, fmt.Sprintf("%08x", d.CID)), d.ParentCID, cmp.Or(d.CreateType, "monolithicSparse"))
	if d.Parent != "" {
		fmt.Fprintf(&b, "parentFileNameHint=\"%s\"\n", d.Parent)
	}
	b.WriteString("\n# Extent description\n")
	for _, e := range d.Extents {
		fmt.Fprintf(&b, "%s %d %s", cmp.Or(e.Access, "RW"), e.Sectors, e.Type)
		if e.File != "" {
			b.WriteString(` "` + e.File + `"`)
		}
		if e.Type == "FLAT" || e.OffsetSectors != 0 {
			fmt.Fprintf(&b, " %d", e.OffsetSectors)
		}
		b.WriteByte('\n')
	}
	return b.String() + "\n# The Disk Data Base\n#DDB\n\n" + strings.Join(d.Extra, "\n") + "\n"
}

// Write stores the text at path, which it returns.
func (d Descriptor) Write(t testing.TB, path string) string {
	t.Helper()
	return (&File{Bytes: []byte(d.String())}).Write(t, path)
}
