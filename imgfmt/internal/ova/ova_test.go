package ova

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

type members = []testimg.OVAMember

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// content is what the disk of that name holds.
func content(name string) []byte {
	b := make([]byte, 10000)
	_, _ = rand.NewChaCha8([32]byte{name[0]}).Read(b)
	return b
}

func appliance(t testing.TB, chunkSize int, names ...string) members {
	o, dir := testimg.OVA{ChunkSize: chunkSize}, t.TempDir()
	for _, name := range names {
		o.Disks = append(o.Disks, filepath.Join(dir, name))
		must(t, os.WriteFile(filepath.Join(dir, name), content(name), 0o644))
	}
	return o.Members(t)
}

func pack(t testing.TB, m members, flags ...string) []byte {
	path := filepath.Join(t.TempDir(), "vm.ova")
	testimg.OVAPack(t, path, m, flags...)
	b, err := os.ReadFile(path)
	must(t, err)
	return b
}

func open(t testing.TB, archive []byte) *Archive {
	t.Helper()
	if !Detect(archive) {
		t.Fatal("the archive is not detected")
	}
	a, err := Open(hostfs.NewMemory("vm.ova", archive), inMemory)
	must(t, err)
	return a
}

func replace(m *testimg.OVAMember, from, to string) {
	m.Data = bytes.ReplaceAll(m.Data, []byte(from), []byte(to))
}

func wantFile(t *testing.T, a *Archive, name string, want []byte) {
	t.Helper()
	f, err := a.File(name)
	must(t, err)
	got, err := io.ReadAll(io.NewSectionReader(f, 0, 1<<40))
	must(t, err)
	if !bytes.Equal(got, want) || f.Size() != int64(len(want)) || !strings.EqualFold(f.Name(), "vm.ova:"+name) {
		t.Fatalf("%s, of %d bytes, is not %s", f.Name(), f.Size(), name)
	}
}

func wantDisks(t *testing.T, a *Archive, names ...string) {
	t.Helper()
	if !slices.Equal(a.Disks(), names) {
		t.Fatalf("the disks are %q, want %q; warnings: %v", a.Disks(), names, a.Warnings())
	}
	for _, name := range names {
		wantFile(t, a, name, content(filepath.Base(name)))
	}
}

// wantErrors wants as many errors as texts, each with its text.
func wantErrors(t *testing.T, got []error, texts ...string) {
	t.Helper()
	if !slices.EqualFunc(got, texts, func(err error, text string) bool { return err != nil && strings.Contains(err.Error(), text) }) {
		t.Fatalf("got %q, want %q", got, texts)
	}
}

func wantRefusal(t *testing.T, a *Archive, name, text string) {
	t.Helper()
	_, err := a.File(name)
	wantErrors(t, []error{err}, text)
}

func verify(t testing.TB, a *Archive) (faults []error) {
	t.Helper()
	c, read := layer.NewChecker(context.Background()), int64(0)
	a.Verify(c, func(n int64) { read += n })
	if read != a.DigestBytes() && !c.Stopped() {
		t.Errorf("Verify read %d bytes, but announced %d", read, a.DigestBytes())
	}
	for _, fault := range c.Faults {
		faults = append(faults, fault.Err)
	}
	return faults
}

func TestTarFormats(t *testing.T) {
	for _, format := range []string{"ustar", "gnu", "pax", "v7"} {
		for _, chunkSize := range []int{0, 3000, 5000} {
			t.Run(fmt.Sprint(format, chunkSize), func(t *testing.T) {
				names := []string{"z & 100%.vmdk", "a.vmdk"}
				if format == "gnu" || format == "pax" {
					names = append(names, strings.Repeat("é", 100)+".vmdk")
				}
				m := appliance(t, chunkSize, names...)
				slices.Reverse(m[1:])
				a := open(t, pack(t, m, "--format="+format))
				wantDisks(t, a, names...)
				wantErrors(t, a.Warnings())
				wantErrors(t, verify(t, a))
				if a.DigestBytes() < int64(len(names))*10000 {
					t.Errorf("only %d bytes are verified", a.DigestBytes())
				}
			})
		}
	}
}

// GNU tar gives the size of a member of 9 GiB in base 256 or in a pax record.
// Only its headers are kept, and the rest is a hole.
func TestHugeMember(t *testing.T) {
	const size = 9 << 30
	for _, format := range []string{"gnu", "pax"} {
		dir, err := filepath.EvalSymlinks(t.TempDir())
		must(t, err)
		testenv.Tools(t, "tar")
		cmd := exec.Command("sh", "-c", `truncate -s 9G big.img && tar --format="$0" -cf - big.img | head -c 4096 >vm.ova && truncate -s 10G vm.ova`, format)
		cmd.Dir = dir
		testenv.RunCmd(t, cmd)
		f, err := hostfs.Open(filepath.Join(dir, "vm.ova"), false)
		must(t, err)
		t.Cleanup(func() { _ = f.Close() })
		a, err := Open(f, inMemory)
		must(t, err)
		disk, err := a.File("big.img")
		must(t, err)
		if disk.Size() != size {
			t.Errorf("%s: the member has %d bytes", format, disk.Size())
		}
	}
}

func TestNames(t *testing.T) {
	m := appliance(t, 0, "my disk.vmdk", "Other.vmdk")
	replace(&m[0], "my disk", "my%20disk")
	replace(&m[0], "Other", "./OTHER")
	m = slices.Insert(m, 0, testimg.OVAMember{Name: "._vm.ovf"}, testimg.OVAMember{Name: "aB"}, testimg.OVAMember{Name: "Ab"})
	for i := range m {
		m[i].Name = "./export/" + m[i].Name
	}
	a := open(t, pack(t, m))
	wantDisks(t, a, "export/my disk.vmdk", "export/Other.vmdk")
	wantErrors(t, a.Warnings())
	wantFile(t, a, "export/aB", nil)
	for _, name := range []string{"export/ab", "nothing"} {
		if _, err := a.File(name); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s gives %v", name, err)
		}
	}
}

func TestEncodings(t *testing.T) {
	for _, c := range []struct {
		label, name string
		charset     encoding.Encoding
	}{
		{"UTF-8", "é.vmdk", unicode.UTF8BOM},
		{"utf-16", "é.vmdk", unicode.UTF8},
		{"UTF-16", "é.vmdk", unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)},
		{"UTF-16", "é.vmdk", unicode.UTF16(unicode.BigEndian, unicode.UseBOM)},
		{"UTF-16BE", "é.vmdk", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
		{"ISO-8859-1", "é.vmdk", charmap.ISO8859_1},
		{"Shift_JIS", "仮想.vmdk", japanese.ShiftJIS},
	} {
		m := appliance(t, 0, c.name)
		replace(&m[0], "UTF-8", c.label)
		var err error
		m[0].Data, err = c.charset.NewEncoder().Bytes(m[0].Data)
		must(t, err)
		a := open(t, pack(t, m))
		wantDisks(t, a, c.name)
		wantErrors(t, a.Warnings())
	}
}

func TestDescriptors(t *testing.T) {
	const byName = "chosen by their names"
	for _, c := range []struct {
		from, to string
		warnings []string
	}{
		{"</DiskSection>", `<Disk ovf:diskId="scratch"/></DiskSection>`, []string{`"scratch" has no file`}},
		{`ovf:diskId="disk0"`, `ovf:parentRef="base"`, []string{"only the changes"}},
		{`ovf:size="10000"`, `ovf:size="7"`, []string{"the descriptor says 7"}},
		{"</Envelope>", "</Envelope>\x00\x00", nil},
		{"</Envelope>", "", []string{"not valid"}},
		{"</DiskSection>", "", []string{"not valid", byName}},
		{"UTF-8", "Klingon", []string{"unknown encoding"}},
		{`fileRef="file0"`, `fileRef="x"`, []string{"no usable file", byName}},
		{"<References>", `<References><File id="file0"/>`, []string{"two files", byName}},
		{"<References>", strings.Repeat("<a>", 1000), []string{"too deeply"}},
		{"<References>", strings.Repeat(" ", maxDescriptorBytes), []string{"past the limit", byName}},
	} {
		m := append(appliance(t, 0, "a.vmdk"), testimg.OVAMember{Name: "a-flat.vmdk"})
		replace(&m[0], c.from, c.to)
		a := open(t, pack(t, m))
		wantDisks(t, a, "a.vmdk")
		wantErrors(t, a.Warnings(), c.warnings...)
	}
	wantDisks(t, open(t, pack(t, appliance(t, 3000, "b.vmdk", "a.vhdx")[2:])), "b.vmdk", "a.vhdx")
}

func TestAStrayByteKeepsTheDisksNumbers(t *testing.T) {
	for _, c := range []struct{ from, to string }{
		{"A machine", "A\x00machine"}, {"A machine", "caf\xe9"}, {"A machine", "R&D"}, {"A machine", "a < b"},
		{"A machine", `&<vbox:Disk uuid="1" fileRef="nothing"/>`}, {"<References>", "<Refer\x01ences>"}, {"<References>", "References>"},
		{"<Info>Disks", `<!-- <Disk ovf:fileRef="file1"/> -->&`}, {"<Disk ", "<Di\x1fsk "}, {"é.vmdk", "\xe9.vmdk"}, {"<Envelope", "<Envel0pe"},
	} {
		m := appliance(t, 0, "é.vmdk", "a.vmdk")
		replace(&m[0], c.from, c.to)
		slices.Reverse(m[2:])
		a := open(t, pack(t, m))
		wantDisks(t, a, "é.vmdk", "a.vmdk")
		wantErrors(t, a.Warnings(), "not valid")
	}
	m := appliance(t, 0, "b.vmdk", "a.vmdk")
	replace(&m[0], `<Disk ovf:diskId="disk1"`, `<D&sk ovf:diskId="disk1"`)
	slices.Reverse(m[2:])
	a := open(t, pack(t, m))
	wantDisks(t, a, "b.vmdk", "a.vmdk")
	wantErrors(t, a.Warnings(), "not valid", "comes after them")
}

func TestNoOVA(t *testing.T) {
	archive := pack(t, members{{Name: "notes.txt"}})
	_, err := Open(hostfs.NewMemory("notes.tar", archive), inMemory)
	wantErrors(t, []error{err}, "notes.tar: this tar archive is no OVA")
	_, err = Open(hostfs.NewMemory("vm.ova", pack(t, appliance(t, 0))), inMemory)
	wantErrors(t, []error{err}, "lists no disk")
	archive[0]++
	if Detect(archive) || Detect(make([]byte, 4096)) || Detect(nil) {
		t.Error("what is no tar archive is detected")
	}
}

func TestBrokenChunks(t *testing.T) {
	for text, change := range map[string]func(members) members{
		`0" is missing`:    func(m members) members { return slices.Delete(m, 2, 3) },
		`1" is missing`:    func(m members) members { return slices.Delete(m, 3, 4) },
		`3" is missing`:    func(m members) members { return m[:5] },
		`1" has 2999`:      func(m members) members { m[3].Data = m[3].Data[1:]; return m },
		`3" has 999`:       func(m members) members { m[5].Data = m[5].Data[1:]; return m },
		`2" has 2999`:      func(m members) members { m[4].Data = m[4].Data[1:]; return m[2:] },
		`3" has 1000`:      func(m members) members { return append(m, testimg.OVAMember{Name: "a.vmdk.999999999"}) },
		`1" is in the arc`: func(m members) members { return append(m, m[3]) },
	} {
		a := open(t, pack(t, change(appliance(t, 3000, "a.vmdk"))))
		wantRefusal(t, a, "a.vmdk", text)
		if len(verify(t, a)) == 0 {
			t.Errorf("Verify misses that %s", text)
		}
	}
}

func TestGzip(t *testing.T) {
	m := appliance(t, 0, "a.vmdk", "b.vmdk")
	replace(&m[0], `ovf:id="file0"`, `ovf:id="file0" ovf:compression="gzip"`)
	cmd := exec.Command("gzip")
	cmd.Stdin = bytes.NewReader(m[3].Data)
	m[3].Data = testenv.RunCmd(t, cmd)
	a := open(t, pack(t, m))
	wantRefusal(t, a, "a.vmdk", "does not start so")
	wantFile(t, a, "b.vmdk", content("b"))
}

func TestSpecialMembers(t *testing.T) {
	for _, format := range []string{"gnu", "pax"} {
		dir := t.TempDir()
		must(t, os.WriteFile(filepath.Join(dir, "a.vmdk"), content("a"), 0o644))
		cmd := exec.Command("sh", "-c", `truncate -s 1M sparse && echo x >>sparse && truncate -s 1G huge && ln -s a.vmdk soft && ln a.vmdk hard && mkfifo fifo &&
			tar --format="$0" -Scf - sparse huge soft fifo a.vmdk hard`, format)
		cmd.Dir = dir
		a := open(t, testenv.RunCmd(t, cmd))
		wantDisks(t, a, "a.vmdk")
		wantFile(t, a, "sparse", append(make([]byte, 1<<20), "x\n"...))
		for name, text := range map[string]string{"huge": "sparse tar", "soft": "link", "hard": "link", "fifo": "not a regular"} {
			wantRefusal(t, a, name, text)
		}
	}
}

func TestDamagedArchive(t *testing.T) {
	for _, chunkSize := range []int{0, 6000} {
		archive := pack(t, appliance(t, chunkSize, "a.vmdk", "b.vmdk"))
		a := open(t, archive[:bytes.Index(archive, content("b")[9000:])])
		wantErrors(t, a.Warnings(), "cut off within")
		wantFile(t, a, "a.vmdk", content("a"))
		wantFile(t, a, "b.vmdk", content("b")[:9000])
		wantErrors(t, verify(t, a)[:2], "cut off", "digest")
	}
	archive := pack(t, appliance(t, 0, "a.vmdk", "b.vmdk"))
	header := bytes.Index(archive, content("b")) - blockBytes
	archive[header]++
	a := open(t, archive)
	wantFile(t, a, "a.vmdk", content("a"))
	wantErrors(t, verify(t, a), fmt.Sprintf("at byte %d: a tar header is damaged", header), `no member "b.vmdk"`)
}

func TestManifests(t *testing.T) {
	for _, tool := range []string{"sha1sum", "sha256sum", "sha512sum"} {
		m := appliance(t, 0, "a (1).vmdk", "b.vmdk")
		cmd := exec.Command(tool, "--tag", m[2].Name)
		cmd.Dir = t.TempDir()
		must(t, os.WriteFile(filepath.Join(cmd.Dir, m[2].Name), m[2].Data, 0o644))
		m[1].Data = testenv.RunCmd(t, cmd)
		replace(&m[1], "\n", "\r\n\r\n")
		a := open(t, pack(t, m))
		wantErrors(t, a.Warnings(), `no digest for "b.vmdk"`)
		wantErrors(t, verify(t, a))

		m[2].Data[9999]++
		m[1].Data = fmt.Appendf(m[1].Data, "MD5(b.vmdk)= 00\nSHA1(gone.iso)= %040d\n", 0)
		wantErrors(t, verify(t, open(t, pack(t, m))), "line 3", `"a (1).vmdk" has the SHA-`, `no member "gone.iso"`)
	}
	m := appliance(t, 3000, "a.vmdk")
	m[3].Data[0]++
	wantErrors(t, verify(t, open(t, pack(t, m))), `"a.vmdk" has the`, `"a.vmdk.000000001" has the`)
}
