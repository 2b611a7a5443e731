package partition

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

const (
	mib = 1 << 20

	logicalScript = `label: dos
start=2048, size=2048, type=83, bootable
start=4096, size=20480, type=f
start=6144, size=2048, type=82
start=10240, size=2048, type=7
start=14336, size=2048, type=8e
disk4: start=28672, size=2048, type=c
`
	gptScript = `label: gpt
start=2048, size=2048, type=uefi, name="EFI système", attrs=LegacyBIOSBootable
disk7: start=4096, size=4096, type=lvm, name="123456789012345678901234567890123456"
`
	firstEBR = 4096 * 512 // in logicalScript
)

func blank(t testing.TB, size int64) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "disk")
	testenv.Run(t, "truncate", "-s", strconv.FormatInt(size, 10), path)
	return path
}

func feed(t testing.TB, input, name string, args ...string) {
	t.Helper()
	cmd := exec.Command(name, args...)
	cmd.Stdin = strings.NewReader(input)
	testenv.RunCmd(t, cmd)
}

func partitioned(t testing.TB, script string) string {
	t.Helper()
	path := blank(t, 16*mib)
	feed(t, script, "sfdisk", "--no-tell-kernel", path)
	return path
}

// partitionedLarge goes through fdisk, which alone takes a sector size for a file.
func partitionedLarge(t testing.TB, script string) string {
	t.Helper()
	path := blank(t, 128*mib)
	if err := os.WriteFile(path+".script", []byte(script), 0o600); err != nil {
		t.Fatal(err)
	}
	feed(t, "I\n"+path+".script\nw\n", "fdisk", "-b", "4096", path)
	return path
}

func load(t testing.TB, path string) []byte {
	t.Helper()
	disk, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return disk
}

func readFile(t testing.TB, path string, sectorSize int) Table {
	t.Helper()
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }()
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		t.Fatal(err)
	}
	return Read(f, size, sectorSize)
}

func readBytes(disk []byte) Table { return Read(bytes.NewReader(disk), int64(len(disk)), 0) }

// layout gives each partition as number:start+length, in the table's sectors.
func layout(table Table) string {
	words := []string{table.Scheme}
	for _, p := range table.Partitions {
		words = append(words, fmt.Sprintf("%d:%d+%d", p.Number, p.Offset/int64(table.SectorSize), p.Size/int64(table.SectorSize)))
	}
	return strings.Join(words, " ")
}

func expect(t *testing.T, table Table, wantLayout, wantWarning string) {
	t.Helper()
	if got := layout(table); got != wantLayout {
		t.Errorf("layout %q, want %q", got, wantLayout)
	}
	if got := strings.Join(table.Warnings, "\n"); !strings.Contains(got, wantWarning) || wantWarning == "" && got != "" {
		t.Errorf("warnings %q, want %q", got, wantWarning)
	}
}

// matchPartx compares a table with libblkid's reading of it.
func matchPartx(t *testing.T, path string) Table {
	t.Helper()
	table := readFile(t, path, 0)
	var got, want []string
	for _, p := range table.Partitions {
		got = append(got, fmt.Sprintf("%d %d %d %s %s", p.Number, p.Offset/512, p.Size/512, strings.Replace(p.Type, "0x0", "0x", 1), p.UUID))
	}
	for line := range strings.Lines(string(testenv.Run(t, "partx", "-rgo", "NR,START,SECTORS,TYPE,UUID", path))) {
		if !slices.Contains([]string{"0x5", "0xf", "0x85"}, strings.Fields(line)[3]) {
			want = append(want, strings.TrimSpace(line))
		}
	}
	if !slices.Equal(got, want) || table.Warnings != nil {
		t.Errorf("got %q with warnings %q, partx has %q", got, table.Warnings, want)
	}
	if id := strings.TrimSpace(string(testenv.Run(t, "blkid", "-p", "-o", "value", "-s", "PTUUID", path))); table.ID != id {
		t.Errorf("ID %q, blkid has %q", table.ID, id)
	}
	return table
}

func TestMBR(t *testing.T) {
	table := matchPartx(t, partitioned(t, logicalScript))
	expect(t, table, "mbr 1:2048+2048 4:28672+2048 5:6144+2048 6:10240+2048 7:14336+2048", "")
	if p := table.Partitions; !p[0].Bootable || p[1].Bootable || p[4].TypeName != "Linux LVM" {
		t.Errorf("partitions %+v", p)
	}
	expect(t, readFile(t, partitioned(t, "label: dos\n"), 0), "mbr", "")
}

func TestTwoPartitionsInOneEBR(t *testing.T) {
	if table := matchPartx(t, testenv.Sample(t, "tsk/ext-part-test-2.dd")); len(table.Partitions) != 6 {
		t.Errorf("layout %q, want six partitions", layout(table))
	}
}

func TestGPT(t *testing.T) {
	path := partitioned(t, gptScript)
	table := matchPartx(t, path)
	var report struct {
		PartitionTable struct {
			Partitions []struct{ Name, Attrs string }
		}
	}
	if err := json.Unmarshal(testenv.Run(t, "sfdisk", "--json", path), &report); err != nil {
		t.Fatal(err)
	}
	if p := table.Partitions; p[0].Label != "EFI système" || p[0].TypeName != "EFI system" || p[1].Label != report.PartitionTable.Partitions[1].Name {
		t.Errorf("partitions %+v", p)
	}
	for i, want := range report.PartitionTable.Partitions {
		if table.Partitions[i].Bootable != (want.Attrs == "LegacyBIOSBootable") {
			t.Errorf("got %+v, sfdisk has %+v", table.Partitions[i], want)
		}
	}
}

func TestGPTBySgdisk(t *testing.T) {
	for name, args := range map[string][]string{
		"hybrid":      {"-n", "1:0:+1M", "-n", "2:0:+1M", "-n", "3:0:+1M", "-h", "2"},
		"long array":  {"-S", "256", "-n", "200:0:+1M"},
		"moved array": {"-j", "1024", "-n", "1:0:+1M"},
		"past 2 TiB":  {"-n", "1:0:+3T", "-n", "2:0:0"},
	} {
		t.Run(name, func(t *testing.T) {
			path := blank(t, 4<<40)
			testenv.Run(t, "sgdisk", append(args, path)...)
			matchPartx(t, path)
		})
	}
}

func TestGPTTypeNamesAreKnownToSfdisk(t *testing.T) {
	known := strings.ToLower(string(testenv.Run(t, "sfdisk", "--label", "gpt", "--list-types")))
	for id, name := range gptTypeNames {
		if name != "Linux LUKS" && !strings.Contains(known, id) {
			t.Errorf("sfdisk does not know %s (%s)", id, name)
		}
	}
}

func TestLargeSectors(t *testing.T) {
	const want = "gpt 1:2048+2048 7:4096+4096"
	path := partitionedLarge(t, gptScript)
	for _, stated := range []int{0, 512, 4096} {
		table := readFile(t, path, stated)
		if expect(t, table, want, ""); table.SectorSize != 4096 {
			t.Errorf("stated %d: sector size %d", stated, table.SectorSize)
		}
	}
	testenv.Run(t, "dd", "if=/dev/zero", "of="+path, "bs=4096", "seek=1", "count=1", "conv=notrunc")
	expect(t, readFile(t, path, 0), want, "backup at sector 32767")
}

func TestMBRSectorSize(t *testing.T) {
	check := func(what, path string, stated, want int) {
		t.Helper()
		if table := readFile(t, path, stated); table.SectorSize != want || table.Warnings != nil {
			t.Errorf("%s: got %+v, want sectors of %d", what, table, want)
		}
	}
	check("EBR", partitionedLarge(t, logicalScript), 0, 4096)

	path := partitionedLarge(t, "label: dos\nstart=2048, size=4096\n")
	check("no evidence", path, 0, 512)
	check("stated", path, 4096, 4096)
	testenv.Run(t, "mke2fs", "-qF", "-E", "offset=8388608", path, "100M")
	check("leftover file system", path, 0, 512)
	testenv.Run(t, "mke2fs", "-qF", "-E", "offset=8388608", path, "16M")
	check("ext2", path, 0, 4096)
	check("stated against the evidence", path, 512, 512)
	testenv.Run(t, "mkfs.fat", "-S", "4096", "--offset", "2048", path, "16384")
	check("FAT", path, 0, 4096)
	testenv.Run(t, "mke2fs", "-qF", "-E", "offset=1048576", path, "2M")
	check("evidence for both", path, 0, 512)
}

func TestBareFileSystem(t *testing.T) {
	for _, mkfs := range [][]string{
		{"mkfs.fat"}, {"mkfs.fat", "-F", "32"}, {"mkfs.fat", "--mbr=y"}, {"mkfs.exfat"}, {"mkntfs", "-FQ"}, {"mke2fs", "-q"},
	} {
		t.Run(strings.Join(mkfs, " "), func(t *testing.T) {
			path := blank(t, 64*mib)
			testenv.Run(t, mkfs[0], append(mkfs[1:], path)...)
			expect(t, readFile(t, path, 0), "", "")

			feed(t, "label: dos\nstart=2048, size=100000\n", "sfdisk", "--no-tell-kernel", "--wipe", "never", path)
			expect(t, readFile(t, path, 0), "mbr 1:2048+100000", "")
		})
	}
}

func putEntry(record []byte, slot int, kind byte, start, sectors uint32) {
	_, _ = binary.Encode(record[446+16*slot:], binary.LittleEndian, mbrEntry{Type: kind, StartSector: start, Sectors: sectors})
	binary.LittleEndian.PutUint16(record[510:], bootSignature)
}

func TestDamagedMBR(t *testing.T) {
	const primaries = "mbr 1:2048+2048 4:28672+2048"
	const all = primaries + " 5:6144+2048 6:10240+2048 7:14336+2048"
	sound := load(t, partitioned(t, logicalScript))
	for name, c := range map[string]struct {
		damage          func(disk []byte)
		layout, warning string
	}{
		"loop":          {func(d []byte) { putEntry(d[firstEBR:], 1, 5, 0, 1) }, primaries + " 5:6144+2048", "loops"},
		"link outside":  {func(d []byte) { putEntry(d[firstEBR:], 1, 5, 1<<32-1, 1) }, primaries + " 5:6144+2048", "past the end"},
		"no signature":  {func(d []byte) { d[firstEBR+510] = 0 }, primaries, "no signature"},
		"empty EBR":     {func(d []byte) { putEntry(d[firstEBR:], 0, 0, 0, 0) }, primaries + " 5:10240+2048 6:14336+2048", ""},
		"garbage entry": {func(d []byte) { putEntry(d[firstEBR:], 2, 0x83, 1, 1<<20) }, all, ""},
		"type 0":        {func(d []byte) { d[446+4] = 0 }, all, ""},
		"too long":      {func(d []byte) { putEntry(d, 3, 0x83, 28672, 1<<32-1) }, strings.Replace(all, "28672+2048", "28672+4096", 1), "cut short"},
		"outside":       {func(d []byte) { putEntry(d[firstEBR:], 0, 0x83, 1<<20, 1) }, primaries + " 6:10240+2048 7:14336+2048", "partition 5 starts"},
		"boot flag":     {func(d []byte) { d[446] = 1 }, "", "boot indicator"},
		"BitLocker":     {func(d []byte) { copy(d[3:], "-FVE-FS-"); clear(d[446:510]) }, "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			disk := bytes.Clone(sound)
			c.damage(disk)
			expect(t, readBytes(disk), c.layout, c.warning)
		})
	}
}

func TestLongChains(t *testing.T) {
	for sectors, want := range []struct {
		partitions int
		warning    string
	}{{0, "100 empty records"}, {251, "after number 255"}} {
		disk := make([]byte, 1024*512)
		putEntry(disk, 0, 5, 1, 1023)
		for i := range uint32(1000) {
			putEntry(disk[(i+1)*512:], 0, 0x83, 1, uint32(sectors))
			putEntry(disk[(i+1)*512:], 1, 5, i+1, 2)
		}
		if table := readBytes(disk); len(table.Partitions) != want.partitions || !strings.Contains(fmt.Sprint(table.Warnings), want.warning) {
			t.Errorf("%d partitions and warnings %q, want %+v", len(table.Partitions), table.Warnings, want)
		}
	}
}

func TestDamagedGPT(t *testing.T) {
	const all = "gpt 1:2048+2048 7:4096+4096"
	sound := load(t, partitioned(t, gptScript))
	for name, c := range map[string]struct {
		flip            []int
		size            int
		layout, warning string
	}{
		"header":             {[]int{512 + 60}, 16 * mib, all, "header fails its checksum"},
		"entries":            {[]int{1024 + 33}, 16 * mib, all, "entries fail their checksum"},
		"backup":             {[]int{16*mib - 512}, 16 * mib, all, ""},
		"both":               {[]int{1024, 16*mib - 1024}, 16 * mib, "", "no sound backup"},
		"protective MBR":     {[]int{510}, 16 * mib, all, "no protective MBR"},
		"erased":             {[]int{510, 512}, 16 * mib, "", ""},
		"grown":              {nil, 20 * mib, all, ""},
		"grown, by header":   {[]int{1024, 446 + 12}, 20 * mib, all, "backup at sector 32767"},
		"grown, by MBR":      {[]int{512, 512 + 32}, 20 * mib, all, "backup at sector 32767"},
		"backup by the size": {[]int{512, 512 + 32, 446 + 12}, 16 * mib, all, "backup at sector 32767"},
		"cut in a partition": {nil, 3 * mib, "gpt 1:2048+2048 7:4096+2048", "cut short"},
		"cut before one":     {nil, 2 * mib, "gpt 1:2048+2048", "partition 7 starts"},
	} {
		t.Run(name, func(t *testing.T) {
			disk := make([]byte, c.size)
			copy(disk, sound)
			for _, off := range c.flip {
				disk[off] ^= 0x55
			}
			expect(t, readBytes(disk), c.layout, c.warning)
		})
	}
}

// faultyDisk fails every read that touches one byte, and counts the rest.
type faultyDisk struct {
	data      []byte
	bad, read int64
}

func (d *faultyDisk) ReadAt(p []byte, off int64) (int, error) {
	if off <= d.bad && d.bad < off+int64(len(p)) {
		return 0, errors.New("bad sector")
	}
	d.read += int64(len(p))
	return bytes.NewReader(d.data).ReadAt(p, off)
}

func TestReadErrors(t *testing.T) {
	mbr, gpt := load(t, partitioned(t, logicalScript)), load(t, partitioned(t, gptScript))
	expect(t, Read(&faultyDisk{data: mbr}, 16*mib, 0), "", "bad sector")
	expect(t, Read(&faultyDisk{data: mbr, bad: firstEBR}, 16*mib, 0), "mbr 1:2048+2048 4:28672+2048", "bad sector")
	for _, bad := range []int64{0, 512, 2000} {
		expect(t, Read(&faultyDisk{data: gpt, bad: bad}, 16*mib, 0), "gpt 1:2048+2048 7:4096+4096", "bad sector")
	}
	disk := faultyDisk{data: gpt, bad: -1}
	if table := Read(&disk, 16*mib, 0); !reflect.DeepEqual(table, readBytes(gpt)) || disk.read > 34*512 {
		t.Errorf("read %d bytes of a sound GPT, more than its primary copy", disk.read)
	}
}
