package definition

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func summary(disks []Disk) string {
	var words []string
	for _, d := range disks {
		switch {
		case d.Fault != nil:
			words = append(words, d.Slot+"!"+d.Fault.Error())
		case d.ID != "":
			words = append(words, d.Slot+"#"+d.ID)
		default:
			words = append(words, d.Slot+"="+d.Spellings[0])
		}
	}
	return strings.Join(words, " ")
}

func corpus(t *testing.T, name string) []byte {
	text, err := os.ReadFile(testenv.Unpack(t, name)[0])
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func wantDisks(t *testing.T, parse func([]byte) (*Machine, error), text []byte, want string) *Machine {
	t.Helper()
	m, err := parse(text)
	if err != nil {
		t.Fatal(err)
	}
	if got := summary(m.Disks); got != want {
		t.Errorf("the disks are %q, not %q", got, want)
	}
	return m
}

func TestPublicVMX(t *testing.T) {
	many := "scsi0:0=BZ1308535_21disks.vmdk"
	for i, unit := range strings.Fields("0:1 0:2 0:3 0:4 0:5 0:6 0:8 0:9 0:10 0:11 0:12 0:13 0:14 0:15 1:0 1:1 1:2 1:3 1:4 1:5") {
		many += fmt.Sprintf(" scsi%s=BZ1308535_21disks_%d.vmdk", unit, i+1)
	}
	for i, want := range []string{
		many, "scsi0:0=Fedora-20.vmdk", "scsi0:0=RHEL-7.1-UEFI.vmdk", "scsi0:0=Windows-7-x64.vmdk",
		"scsi0:0=MSEdge-Win10_preview.vmdk", "nvme0:0=nvme-disk.vmdk", "scsi0:0=win2019.vmdk sata0:3=win2019_1.vmdk",
	} {
		wantDisks(t, ParseVMX, corpus(t, fmt.Sprintf("libguestfs+virt-v2v/test-i-vmx-%d.vmx", i+1)), want)
	}
	if _, err := ParseVMX(corpus(t, "fox-it+dissect.hypervisor/encrypted.vmx")); !errors.Is(err, ErrEncrypted) {
		t.Errorf("an encrypted machine gives %v", err)
	}
}

func TestPublicVBox(t *testing.T) {
	m := wantDisks(t, ParseVBox, corpus(t, "fox-it+dissect.hypervisor/GOAD-DC01.vbox"), "IDE Controller-0-0=Snapshots/{e6800503-8273-4f16-b584-c7ba2c1df698}.vmdk")
	if base := m.Disks[0].Parent.Parent; base.Spellings[0] != "WindowsServer2019-disk001.vmdk" || base.Parent != nil {
		t.Errorf("the base is %+v", base)
	}
	first, second := m.Snapshots[0], m.Snapshots[1]
	if first.Current || !second.Current || second.ParentID != first.ID || second.Name != "push_1766170151_8843" ||
		second.Created.Unix() != 1766170151 || !strings.Contains(summary(second.Disks), "3c72ec80") {
		t.Errorf("the snapshots are %+v", m.Snapshots)
	}
	m, err := ParseVBox(corpus(t, "fox-it+dissect.hypervisor/encrypted.vbox"))
	if err != nil || len(m.Disks) != 2 || !errors.Is(m.Disks[0].Fault, ErrEncrypted) || m.Disks[1].Fault != nil {
		t.Errorf("a machine with one encrypted disk gives %+v, %v", m, err)
	}
}

const seedVMX = `#!/usr/bin/vmware
IDE0:0.Present = TRUE # by hand
ide0:0.filename=old disk.vmdk
ide1:0.present = "TRUE"
ide1:0.fileName = "auto detect"
# sata0:0.present = "TRUE"
sata0:0.fileName = "commented.vmdk"
sata1.present = "FALSE"
sata1:0.present = "TRUE"
sata1:0.fileName = "unplugged.vmdk"
scsi0:10.present = "true"
scsi0:10.fileName = "a|23b|22.vmdk"
scsi0:2.present = "TRUE"
scsi0:2.deviceType = "rawDisk"
scsi0:2.fileName = "x=#1.vmdk"
scsi0:3.present = "TRUE"
scsi0:3.deviceType = "scsi-passthru"
scsi0:3.fileName = "/dev/sg0"
encryption.data = "only the TPM's"
`

func TestVMXSpellings(t *testing.T) {
	for _, newline := range []string{"\n", "\r\n", "\r"} {
		wantDisks(t, ParseVMX, []byte(strings.ReplaceAll(seedVMX, "\n", newline)), `scsi0:2=x=#1.vmdk scsi0:10=a#b".vmdk ide0:0=old disk.vmdk`)
	}
	for _, c := range []struct {
		declared, name string
		saved          encoding.Encoding
	}{
		{"windows-1252", "Café", charmap.Windows1252},
		{"", "Café", charmap.Windows1252},
		{"windows-1252", "Café", unicode.UTF8},
		{"Shift_JIS", "ポ12表", japanese.ShiftJIS}, // ポ ends in a bar, and 表 in a backslash
		{"Shift_JIS", "ポ12表", unicode.UTF8BOM},
		{"UTF-8", "Café", unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)},
	} {
		text, err := c.saved.NewEncoder().Bytes(fmt.Appendf(nil, ".encoding = %q\nnvme0:0.present = \"TRUE\"\nnvme0:0.fileName = %q\n", c.declared, c.name))
		if err != nil {
			t.Fatal(err)
		}
		wantDisks(t, ParseVMX, text, "nvme0:0="+c.name)
	}
}

const seedVMSD = `snapshot.current = "7"
snapshot.numSnapshots = "1"
snapshot0.uid = "7"
snapshot0.displayName = "two|0Alines"
snapshot0.createTimeHigh = "388801"
snapshot0.createTimeLow = "-814770620"
snapshot0.numDisks = "3"
snapshot0.disk0.fileName = "b.vmdk"
snapshot0.disk0.node = "ide0:0"
snapshot0.disk1.fileName = "a.vmdk"
snapshot0.disk1.node = "scsi0:0"
snapshot1.uid = "8"
`

func TestVMSD(t *testing.T) {
	snapshots, err := ParseVMSD([]byte(seedVMSD))
	if err != nil || len(snapshots) != 1 {
		t.Fatalf("got %+v, %v", snapshots, err)
	}
	s := snapshots[0]
	if !s.Current || s.Name != "two\nlines" || !s.Created.Equal(time.UnixMicro(388801<<32+1<<32-814770620)) ||
		summary(s.Disks) != "scsi0:0=a.vmdk ide0:0=b.vmdk !snapshot0.disk2.fileName is not set" {
		t.Errorf("got %+v", s)
	}
}

// seedVBox has its controllers where older versions did, and a linked clone's disk.
const seedVBox = `<VirtualBox><Machine name="a"><MediaRegistry><HardDisks><HardDisk uuid="{A}" location="a.vdi"><HardDisk uuid="{b}" location="b.vdi"/></HardDisk></HardDisks></MediaRegistry>
<Snapshot uuid="{s}" timeStamp="2020-01-01T00:00:00Z"><Snapshots><Snapshot/></Snapshots></Snapshot><StorageControllers><StorageController name="IDE">
<AttachedDevice type="HardDisk" port="1" device="0"><Image uuid="{c}"/></AttachedDevice><AttachedDevice type="DVD" port="0" device="1"/>
<AttachedDevice type="HardDisk" port="0" device="0"><Image uuid="{a}"/></AttachedDevice></StorageController></StorageControllers></Machine></VirtualBox>`

func TestOlderVBox(t *testing.T) {
	wantDisks(t, ParseVBox, []byte(seedVBox), "IDE-0-0=a.vdi IDE-1-0#c")
}

func repeated(format string, count int) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func TestRefusals(t *testing.T) {
	vmx := func(text string) error { _, err := ParseVMX([]byte(text)); return err }
	vmsd := func(text string) error { _, err := ParseVMSD([]byte(text)); return err }
	vbox := func(text string) error { _, err := ParseVBox([]byte(text)); return err }
	for reason, err := range map[string]error{
		"twice":          vmx(seedVMX + `scsi0:2.fileName = "other.vmdk"`),
		"not text":       vmx(seedVMX + "\x00\x00more"),
		"1024 disks":     vmx(repeated("ide0:%d.present=1\nide0:%[1]d.filename=a\n", maxDisks+1)),
		"4096 snapshots": vmsd(repeated("snapshot%d.uid=1\n", maxSnapshots+1)),
		"not valid":      vbox(seedVBox[:200]),
		"no machine":     vbox("<VirtualBox><Global/></VirtualBox>"),
		"tags":           vbox(strings.Repeat("<a>", maxVBoxElements+1)),
	} {
		if err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, and not %q", err, reason)
		}
	}
}

// wantUsable holds a parser to what package machine relies on.
func wantUsable(t *testing.T, m *Machine) {
	for _, s := range append(m.Snapshots, Snapshot{Disks: m.Disks}) {
		if _, err := s.Created.MarshalJSON(); err != nil {
			t.Error(err)
		}
		for _, d := range s.Disks {
			if d.Fault == nil && len(d.Spellings) == 0 {
				t.Errorf("%+v has neither a name nor a fault", d)
			}
		}
	}
}

func fuzzParser(f *testing.F, seed string, parse func([]byte) (*Machine, error)) {
	f.Add([]byte(seed))
	f.Fuzz(func(t *testing.T, text []byte) {
		if m, err := parse(text); err == nil {
			wantUsable(t, m)
		}
	})
}

func FuzzVMX(f *testing.F)  { fuzzParser(f, ".encoding = \"GBK\"\n"+seedVMX, ParseVMX) }
func FuzzVBox(f *testing.F) { fuzzParser(f, seedVBox, ParseVBox) }

func FuzzVMSD(f *testing.F) {
	fuzzParser(f, seedVMSD, func(text []byte) (*Machine, error) {
		snapshots, err := ParseVMSD(text)
		return &Machine{Snapshots: snapshots}, err
	})
}
