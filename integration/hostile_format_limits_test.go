package integration

import (
	endian "encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func le32(v uint32) []byte { return endian.LittleEndian.AppendUint32(nil, v) }
func le64(v uint64) []byte { return endian.LittleEndian.AppendUint64(nil, v) }

// snapshotTable gives the empty qcow2 image d some snapshots, each with a name
// of one letter, and the last with extra data.
func (s scene) snapshotTable(count int, extraBytes uint32) {
	const tableAt, entryBytes = 1 << 20, 48
	s.qemu("create -f qcow2 d 1M")
	entry := make([]byte, entryBytes)
	entry[15], entry[40] = 1, 'a'
	s.patch("d", 60, slices.Concat(be32(uint32(count)), be64(tableAt))...)
	s.patch("d", tableAt, slices.Repeat(entry, count)...)
	last := int64(tableAt + (count-1)*entryBytes)
	s.patch("d", last+36, be32(extraBytes)...)
	s.patch("d", last+40+int64(extraBytes), 'a')
}

func (s scene) acceptsQuietly(line string, size int64) {
	s.Helper()
	if said := s.accepts(line, size); said != "" {
		s.Errorf("%s: unexpected message:\n%s", line, said)
	}
}

func TestHostileFormatLimits(t *testing.T) {
	if testing.Short() {
		t.Skip("its tables have up to 64 MiB")
	}
	sceneCases{
		"64 TiB of qcow2": func(s scene) {
			s.qemu(fmt.Sprint("create -f qcow2 d ", limitBytes))
			s.accepts("@d", limitBytes)
			s.qemu(fmt.Sprint("create -f qcow2 d ", limitBytes+512))
			s.rejects("@d", "past the limit of 64 TiB")
		},
		"qcow2 clusters": func(s scene) {
			for inside, outside := range map[string]byte{"512": 8, "2M": 22} {
				s.qemu("create -f qcow2 -o cluster_size=" + inside + " d 1M")
				s.accepts("@d", 1<<20)
				s.patch("d", 23, outside)
				s.rejects("@d", "outside the limit of 512 bytes to 2 MiB")
			}
		},
		"a qcow2 L1 table": func(s scene) {
			s.qemu("create -f qcow2 -o cluster_size=512 d 1M")
			s.patch("d", 24, slices.Concat(be64(128<<30), be32(0), be32(1<<22), be64(1<<20))...)
			s.resize("d", 33<<20)
			s.accepts("@d", 128<<30)
			s.patch("d", 36, be32(1<<22+1)...)
			s.rejects("@d", "past the limit of 4194304")
		},
		"a backing file's name": func(s scene) {
			s.put("the", baseDisk)
			s.qemu(fmt.Sprint("create -f qcow2 -u -F raw -b ", strings.Repeat("./", 510), "the d ", caseBytes))
			s.opens("@d", baseDisk)
			s.patch("d", 16, be32(1024)...)
			s.rejects("@d", "past the limit of 1023 bytes")
		},
		"qcow2 snapshots": func(s scene) {
			s.snapshotTable(1<<16, 0)
			s.acceptsQuietly("@d", 1<<20)
			s.snapshotTable(1<<16+1, 0)
			s.says(s.accepts("@d", 1<<20), "snapshots are left out", "past the limit of 65536")
			s.snapshotTable(1, 64<<20-41)
			s.acceptsQuietly("@d", 1<<20)
			s.snapshotTable(1, 64<<20-40)
			s.says(s.accepts("@d", 1<<20), "snapshots are left out", "past the limit of 64 MiB")
		},
		"VDI blocks and size": func(s scene) {
			// The map is cut off, which spares the test 256 MiB.
			write := func(size uint64, blockBytes, blocks uint32) {
				s.put("d", testimg.VDI{Data: make([]byte, 512)}.Build().Bytes[:512])
				s.patch("d", 344, le32(1<<30)...)
				s.patch("d", 368, slices.Concat(le64(size), le32(blockBytes), le32(0), le32(blocks))...)
			}
			write(limitBytes, 1<<20, 1<<26)
			s.accepts("@d", limitBytes)
			write(limitBytes, 1<<20, 1<<26+1)
			s.rejects("@d", "more blocks than the limit of 67108864")
			write(limitBytes+512, 2<<20, 1<<26)
			s.rejects("@d", "past the limit of 64 TiB")
		},
		"VHD blocks": func(s scene) {
			write := func(blocks uint64) {
				f := testimg.VHD{Data: make([]byte, 512), BlockBytes: 512}.Build()
				for _, footer := range [][]byte{f.At(f.FooterCopy), f.At(f.Footer)} {
					endian.BigEndian.PutUint64(footer[48:], blocks*512)
					testimg.VHDSeal(footer, testimg.VHDFooterChecksum)
				}
				s.put("d", f.Bytes)
			}
			write(1 << 24)
			s.accepts("@d", 512<<24)
			write(1<<24 + 1)
			s.rejects("@d", "more blocks than the limit of 16777216")
		},
		"a VHD's parent locator": func(s scene) {
			write := func(length int) {
				path := "located" + strings.Repeat("\x00", length-len("located"))
				testimg.VHD{Data: baseDisk, Parent: "named", ParentID: [16]byte{1}, Locators: []testimg.VHDLocator{{Code: "MacX", Path: path}}}.Build().Write(s, s.path("d"))
			}
			write(64 << 10)
			s.rejects("@d", "its parent located is missing")
			write(64<<10 + 1)
			s.rejects("@d", "its parent named is missing")
		},
		"a SESparse grain": func(s scene) {
			s.put("x", testimg.SESparse{Data: make([]byte, 4096)}.Build().Bytes)
			s.describe("d", testimg.ExtentLine{Sectors: 8, Type: "SESPARSE", File: "x"})
			s.patch("x", 24, le64(1<<11)...)
			s.accepts("@d", 4096)
			s.patch("x", 24, le64(2<<11)...)
			s.rejects("@d", "past the limit of 1 MiB")
		},
		"a new image of 2,040 GiB": func(s scene) {
			for _, name := range []string{"d.vhd", "d.vmdk"} {
				s.refusal(run(s, "create", s.path(name), fmt.Sprint(2040<<30+512)), "at most 2040 GiB")
				succeed(s, "create", s.path(name), "2040G")
				s.accepts("@"+name, 2040<<30)
			}
		},
	}.run(t)
}
