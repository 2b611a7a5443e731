package vmdk

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
)

const plainDescriptor = `# Disk DescriptorFile
version=1
CID=0000abcd
parentCID=00001234
parentFileNameHint="base.vmdk"
RW 16 FLAT "a b.vmdk" 8
RDONLY 32 SPARSE "c.vmdk"
NOACCESS 4 ZERO
ddb.adapterType = "ide"
`

func TestSpellingsOfOneDescriptor(t *testing.T) {
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(plainDescriptor) }
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, err := unicode.UTF16(order, mark).NewEncoder().String(plainDescriptor)
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	want := []extentLine{{readWrite, flatExtent, 16, "a b.vmdk", 8}, {readOnly, sparseExtent, 32, "c.vmdk", 0}, {noAccess, zeroExtent, 4, "", 0}}
	for name, text := range map[string]string{
		"plain":            plainDescriptor,
		"CRLF":             replace("\n", "\r\n"),
		"CR":               replace("\n", "\r"),
		"byte-order mark":  "\ufeff" + plainDescriptor,
		"UTF-16LE":         utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":         utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16, no mark":  utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"letter case":      replace("RW", "rw", "FLAT", "Flat", "CID", "cid", "abcd", "ABCD", "parentFileNameHint", "PARENTFILENAMEHINT"),
		"blanks":           replace("\n", " \t\n\n  ", "=", "\t= ", "16 ", "\t16\t"),
		"no-break spaces":  replace("RW 16 FLAT ", "RW\u00a016\u00a0FLAT\u00a0"),
		"NUL padding":      plainDescriptor + "\x00\x00stale=1\n",
		"no comment":       replace("# Disk DescriptorFile\n", ""),
		"comments":         replace(`" 8`, `" 8 # RW 1 ZERO`, "abcd", "abcd # new", "version=1", "#RW 9 ZERO"),
		"unknown keys":     plainDescriptor + "isNativeSnapshot=\"no\"\nddb.comment = \"RW 1 ZERO\"\n",
		"extra fields":     replace(`" 8`, `" 8 partitionUUID 0a1b`),
		"misprinted word":  replace("RDONLY", "RONLY"),
		"short, bare CIDs": replace("0000abcd", "abcd", "00001234", `"0x1234"`, `"c.vmdk"`, "c.vmdk"),
	} {
		d, err := parseDescriptor("d.vmdk", []byte(text), 0)
		if err != nil || !Detect([]byte(text)) {
			t.Errorf("%s: not taken for a descriptor: %v", name, err)
			continue
		}
		id := d.identity()
		if !slices.Equal(d.extents, want) || id.IDs[0].Value != "0000abcd" || id.Parent == nil ||
			id.Parent.IDs[0].Value != "00001234" || id.Parent.Hints[0] != "base.vmdk" || d.get("ddb.adapterType") != "ide" {
			t.Errorf("%s: got %+v", name, d)
		}
	}
}

func TestExtentNames(t *testing.T) {
	for _, c := range []struct{ encoding, written, want string }{
		{"UTF-8", "a #1=b.vmdk", "a #1=b.vmdk"},
		{"UTF-8", `5"disk.vmdk`, `5"disk.vmdk`},
		{"UTF-8", "a|22b.vmdk", `a"b.vmdk`},
		{"UTF-8", "диск.vmdk", "диск.vmdk"},
		{"", "caf\xe9.vmdk", "café.vmdk"},
		{"windows-1252", "café.vmdk", "café.vmdk"}, // saved again by an editor
		{"windows-1251", "\xe4\xe8\xf1\xea.vmdk", "диск.vmdk"},
		{"GBK", "\xb4\xc5\xc5\xcc.vmdk", "磁盘.vmdk"},
		{"Big5", "\xb3\x5c.vmdk", "許.vmdk"},
		{"Shift_JIS", "\x95\x5c.vmdk", "表.vmdk"},
		{"windows-949-2000", "\xb0\xa1.vmdk", "가.vmdk"},
	} {
		d, err := parseDescriptor("d.vmdk", []byte(`encoding="`+c.encoding+"\"\nRW 1 FLAT \""+c.written+`" 0`), 0)
		if err != nil {
			t.Errorf("%q: %v", c.written, err)
		} else if got := charset.Spellings(d.page, d.extents[0].name); !slices.Contains(got, c.want) {
			t.Errorf("%q in %s: got %q, want %q among them", c.written, c.encoding, got, c.want)
		}
	}
}

func TestRefusedDescriptors(t *testing.T) {
	const extent = "RW 1 FLAT \"a\" 0\n"
	for _, c := range []struct{ text, want string }{
		{"CID=1\n", "no extent"},
		{extent + `RX 1 FLAT "b" 0`, "line 2 of the descriptor looks like an extent"},
		{extent + `1 FLAT "b" 0`, "looks like an extent"},
		{`RW 1,024 FLAT "a" 0`, "not a number of sectors"},
		{`RW -1 FLAT "a" 0`, "not a number of sectors"},
		{`RW 1 FLAT "a" -8`, "not a number of sectors"},
		{`RW 1 FLAT "a" "8"`, "not a number of sectors"},
		{`RW 1 FLAT "a", 8`, "not a number of sectors"},
		{`RW 1 FLAT "a" ８`, "not a number of sectors"},
		{`RW 1 VSANSPARSE "a"`, "unknown extent type"},
		{`RW 1 FLAT "a`, "no closing quote"},
		{"RW 1 SPARSE", "names no file"},
		{`RW 1 SPARSE "a" RW 1 SPARSE "b"`, "a line of its own"},
		{`createType="custom" ` + extent + extent, "a line of its own"},
		{"CID=1 " + extent + extent, "a line of its own"},
		{extent + "parentCID=1\nparentCID=2", "second, different value"},
		{extent + "parentCID=xyz", "not a 32-bit hexadecimal"},
		{extent + `encryption.keySafe = "vmware:key/list"`, "encrypted"},
		{"RW 99999999999999999999 ZERO", "limit"},
		{strings.Repeat("RW 137438953472 ZERO\n", 2), "limit"},
		{strings.Repeat("RW 1 ZERO\n", maxExtents+1), "limit"},
		{extent + strings.Repeat("a=\n", maxSettings+1), "limit"},
	} {
		if _, err := parseDescriptor("d.vmdk", []byte(c.text), 0); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.60q: got %v, want %q", c.text, err, c.want)
		}
	}
}
