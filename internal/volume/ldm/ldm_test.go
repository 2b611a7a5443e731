package ldm

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

// The sectors of a test's disk. The database has its table of contents twice, and then its records.
const (
	dataSector, dataSectors = 8, 16
	databaseSector          = dataSector + dataSectors
	configSector            = databaseSector + 2
	configSectors           = 8
	extentSectors           = 8
)

var be = binary.BigEndian

// oneTable gives each disk a partition over its data, as the table on a dynamic disk does.
var oneTable = &volume.Kind{Name: "partition", Start: volume.Each(func(s *volume.Scan, v *volume.Volume) {
	if v.Kind == nil {
		v.Table = &volume.Table{SectorSize: 512}
		p := &volume.Partition{Number: 1, Offset: dataSector * 512, Size: dataSectors * 512, Type: mbrType}
		s.Add(volume.Spec{Suffix: "@part1", On: []*volume.Volume{v}, Size: p.Size, Map: volume.Slice(v, p.Offset, p.Size), Partition: p})
	}
})}

func scan(disks ...[]byte) *volume.Result {
	return volumetest.Scan([]*volume.Kind{oneTable, Kind}, volume.Options{}, disks...)
}

func text(s string) []byte { return append([]byte{byte(len(s))}, s...) }
func number(n int) []byte  { return be.AppendUint16([]byte{2}, uint16(n)) }
func fixed(n int) []byte   { return be.AppendUint64(nil, uint64(n)) }
func zeros(n int) []byte   { return make([]byte, n) }

func record(recordType, flags byte, id int, name string, fields ...[]byte) []byte {
	body := slices.Concat(number(id), text(name), slices.Concat(fields...))
	return slices.Concat(be.AppendUint32([]byte{0, 0, flags, recordType}, uint32(len(body))), body)
}

// plan is a group with one volume, which has an extent on each disk.
type plan struct {
	layout            byte
	copies, columns   int
	extents, sectors  int // of each copy
	markedDisk        int // from 1
	state, firstState string
}

func (p plan) records() (records [][]byte) {
	state := append([]byte(p.state), zeros(volumeStateBytes-len(p.state))...)
	records = append(records, record(volumeType, 0, 1, "V", text("gen"), text(""), state, zeros(1), number(1), zeros(4),
		number(p.copies), fixed(1), zeros(8), number(p.sectors), zeros(5+guidBytes)))
	for c := range p.copies {
		records = append(records, record(componentType, componentHasStripes, 10+c, fmt.Sprint("V-", c), text([]string{p.firstState, "ACTIVE"}[c]),
			[]byte{p.layout}, zeros(4), number(p.extents), fixed(1), zeros(8), number(1), zeros(1), number(2), number(p.columns)))
		for i := range p.extents {
			disk, marks := c*p.extents+i, zeros(4)
			if disk+1 == p.markedDisk {
				marks[3] = 1
			}
			records = append(records, record(diskType, 0, 20+disk, fmt.Sprint("Disk", disk), text(fmt.Sprint("guid", disk))),
				record(extentType, extentHasColumn, 30+disk, "E", marks, fixed(1), fixed(0), fixed(i/p.columns*extentSectors),
					number(extentSectors), number(10+c), number(20+disk), number(i%p.columns)))
		}
	}
	return records
}

// config has VBLKs so small that most records span several, and writes them backwards.
func (p plan) config(commits uint64) []byte {
	const vblkBytes = 48
	disks := uint32(p.copies * p.extents)
	raw := zeros(512)
	_, _ = binary.Encode(raw, be, vmdb{
		Magic: [4]byte([]byte("VMDB")), VBLKBytes: vblkBytes, FirstVBLKAt: 512, Status: vmdbConsistent, Major: vmdbMajor, GroupName: [31]byte{'G'},
		Commits: commits, Counted: recordCounts{Volumes: 1, Components: uint32(p.copies), Extents: disks, Disks: disks},
	})
	for id, r := range p.records() {
		fragments := slices.Collect(slices.Chunk(r, vblkBytes-vblkHeaderBytes))
		for i, f := range slices.Backward(fragments) {
			raw = slices.Concat(raw, []byte("VBLK"), fixed(id), []byte{0, byte(i), 0, byte(len(fragments))}, f, zeros(vblkBytes-vblkHeaderBytes-len(f)))
		}
	}
	return raw
}

func seal[T any](raw []byte, magic string, value T) {
	_, _ = binary.Encode(raw, be, value)
	copy(raw, magic)
	be.PutUint32(raw[checksumAt:], checksum(raw))
}

func putContents(raw []byte, sectors uint64) {
	var toc tableOfContents
	copy(toc.Regions[0].Name[:], "config")
	toc.Regions[0].Sector, toc.Regions[0].Sectors = configSector-databaseSector, sectors
	seal(raw[databaseSector*512:], "TOCBLOCK", toc)
	seal(raw[(databaseSector+1)*512:], "TOCBLOCK", toc)
}

func (p plan) disk(index int, commits uint64) []byte {
	raw := zeros((configSector + configSectors + 1) * 512)
	h := privateHeader{Major: headerMajor, DataSector: dataSector, DataSectors: dataSectors, DatabaseSector: databaseSector, TOCSectors: [2]uint64{0, 1}}
	copy(h.DiskGUID[:], fmt.Sprint("guid", index))
	seal(raw[mbrHeaderSector*512:], "PRIVHEAD", h)
	seal(raw[len(raw)-512:], "PRIVHEAD", h)
	putContents(raw, configSectors)
	copy(raw[configSector*512:], p.config(commits))
	copy(raw[dataSector*512:], bytes.Repeat([]byte{1 << index}, extentSectors*512))
	return raw
}

var (
	spanned = plan{concatenated, 1, 1, 2, 16, 0, "ACTIVE", "ACTIVE"}
	stripes = plan{striped, 1, 2, 4, 32, 0, "ACTIVE", "ACTIVE"}
	mirror  = plan{concatenated, 2, 1, 1, 8, 0, "ACTIVE", "ACTIVE"}
	parity  = plan{raid5, 1, 3, 3, 16, 0, "ACTIVE", "ACTIVE"}
)

// chunks gives the first byte of each chunk of the dynamic volumes, which tells its disk.
func chunks(t *testing.T, result *volume.Result) (got string) {
	t.Helper()
	for _, v := range result.Volumes {
		for off := int64(0); v.Kind == Kind && v.Fault == nil && off < v.Size(); off += 1024 {
			var b [1]byte
			if err := rangemap.ReadFull(v, b[:], off); err != nil {
				t.Fatal(err)
			}
			got += fmt.Sprint(b[0])
		}
	}
	return got
}

func TestWhichDisksAreUsed(t *testing.T) {
	marked := func(p plan, disk int) plan { p.markedDisk = disk; return p }
	staleCopy, syncing := mirror, parity
	staleCopy.firstState, syncing.state = "STALE", "SYNC"
	for name, c := range map[string]struct {
		plan
		commits       []uint64 // of each disk; 0 if it is not given
		want, warning string
	}{
		"spanned":              {spanned, []uint64{5, 5}, "11112222", ""},
		"spanned, one missing": {spanned, []uint64{5, 0}, "", `"G-V" is left out: it lacks the dynamic disk "Disk1", of at least 4 KiB`},
		"spanned, one stale":   {spanned, []uint64{5, 4}, "", "disk1 disk is not used, as it is stale"},
		"extended stripes":     {stripes, []uint64{5, 5, 5, 5}, "1212121248484848", ""},
		"mirror":               {mirror, []uint64{5, 5}, "1111", ""},
		"mirror, one missing":  {mirror, []uint64{0, 5}, "2222", "degraded"},
		"mirror, one stale":    {mirror, []uint64{4, 5}, "2222", "stale"},
		"mirror, one marked":   {marked(mirror, 1), []uint64{5, 5}, "2222", "not known to be in sync"},
		"only the stale copy":  {staleCopy, []uint64{5, 0}, "", "left out"},
		"parity":               {parity, []uint64{5, 5, 5}, "12412412", ""},
		"parity, one stale":    {parity, []uint64{4, 5, 5}, "62462462", "stale"},
		"parity, one marked":   {marked(parity, 2), []uint64{5, 5, 5}, "15415415", "marked"},
		"parity, two lost":     {parity, []uint64{4, 0, 5}, "", "left out"},
		"parity not in sync":   {syncing, []uint64{5, 0, 5}, "", "parity is not in sync"},
	} {
		t.Run(name, func(t *testing.T) {
			var disks [][]byte
			for i, commits := range c.commits {
				if commits > 0 {
					disks = append(disks, c.disk(i, commits))
				}
			}
			result := scan(disks...)
			volumetest.WantWarnings(t, result.Warnings, slices.DeleteFunc([]string{c.warning}, func(s string) bool { return s == "" })...)
			if got := chunks(t, result); got != c.want {
				t.Errorf("the chunks are %q, want %q", got, c.want)
			}
		})
	}
}

func TestNewestDatabaseWins(t *testing.T) {
	shrunk := mirror
	shrunk.sectors = 4
	if got := chunks(t, scan(mirror.disk(0, 4), shrunk.disk(1, 5))); got != "22" {
		t.Errorf("the chunks are %q", got)
	}
}

func TestCopiesOfADiskAreNotMixed(t *testing.T) {
	result := scan(spanned.disk(0, 5), spanned.disk(0, 5), spanned.disk(1, 5))
	if volumetest.WantWarnings(t, result.Warnings, "appears twice", "Disk0"); chunks(t, result) != "" {
		t.Error("a volume was assembled")
	}
}

func TestPartitionThatHoldsAllOfAVolumeStays(t *testing.T) {
	for p, want := range map[plan]string{mirror: "disk0/part1 true, disk1/part1 true, G-V false", spanned: "G-V false"} {
		var got []string
		for _, v := range scan(p.disk(0, 5), p.disk(1, 5)).FileSystems() {
			got = append(got, fmt.Sprint(v.BrowseName, " ", v.Past))
		}
		if strings.Join(got, ", ") != want {
			t.Errorf("found %q, want %s", got, want)
		}
	}
}

func TestDamagedCopiesGiveWay(t *testing.T) {
	first, second := spanned.disk(0, 5), spanned.disk(1, 5)
	first[mbrHeaderSector*512+0x122]++
	first[databaseSector*512+0x35]++
	second[configSector*512]++
	result := scan(first, second)
	if volumetest.WantWarnings(t, result.Warnings, "VMDB header is not valid"); chunks(t, result) != "11112222" {
		t.Errorf("the chunks are %q", chunks(t, result))
	}
}

func TestLimits(t *testing.T) {
	one := plan{concatenated, 1, 1, 1, 8, 0, "ACTIVE", "ACTIVE"}
	for over, warnings := range [][]string{nil, {"limit"}} {
		large := append(one.disk(0, 5), zeros(maxConfigBytes)...)
		putContents(large, uint64(maxConfigBytes/512+over))
		volumetest.WantWarnings(t, scan(large).Warnings, warnings...)
		volumetest.WantWarnings(t, scan(slices.Repeat([][]byte{one.disk(0, 5)}, maxScanDisks+over)...).Warnings, warnings...)
	}
}

func TestMutatedMetadata(t *testing.T) {
	random, noticed := rand.New(rand.NewPCG(1, 0)), 0
	for _, p := range []plan{spanned, mirror, parity} {
		disks, used := [][]byte{p.disk(0, 5), p.disk(1, 5), p.disk(2, 5)}, len(p.config(5))
		for range 400 {
			at, flip := configSector*512+random.IntN(used), byte(1)<<random.IntN(8)
			disks[0][at] ^= flip
			if volumetest.Walk(t, scan(disks...)) {
				noticed++
			}
			disks[0][at] ^= flip
		}
	}
	if noticed == 0 {
		t.Error("no mutation was noticed")
	}
}

func FuzzDatabase(f *testing.F) {
	for _, p := range []plan{spanned, stripes, mirror, parity} {
		f.Add(p.config(5))
	}
	f.Fuzz(func(t *testing.T, config []byte) {
		disks := [][]byte{parity.disk(0, 5), parity.disk(1, 5)}
		for _, disk := range disks {
			area := disk[configSector*512:][:configSectors*512]
			clear(area[copy(area, config):])
		}
		volumetest.Walk(t, scan(disks...))
	})
}

func FuzzHeaders(f *testing.F) {
	sound := mirror.disk(0, 5)
	f.Add(sound[mbrHeaderSector*512:][:512], sound[databaseSector*512:][:512])
	f.Fuzz(func(t *testing.T, header, contents []byte) {
		disk := bytes.Clone(sound)
		for sector, raw := range map[int][]byte{mbrHeaderSector: header, databaseSector: contents} {
			sealed := disk[sector*512:][:sealedBytes]
			copy(sealed, raw)
			be.PutUint32(sealed[checksumAt:], checksum(sealed))
		}
		volumetest.Walk(t, scan(disk))
	})
}
