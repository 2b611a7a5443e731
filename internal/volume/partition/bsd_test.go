package partition

import (
	"encoding/binary"
	"os"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// putDisklabel writes a label into the slice at a sector. Each entry is a start, a length and a type.
func putDisklabel(disk []byte, sliceSector int, entries ...[3]uint32) {
	le := binary.LittleEndian
	label := disk[(sliceSector+1)*512:][:512]
	le.PutUint32(label, 0x82564557)
	le.PutUint32(label[132:], 0x82564557)
	le.PutUint16(label[138:], uint16(len(entries)))
	for i, e := range entries {
		le.PutUint32(label[148+16*i:], e[1])
		le.PutUint32(label[152+16*i:], e[0])
		label[160+16*i] = byte(e[2])
	}
	var checksum uint16
	for at := 0; at < len(label); at += 2 {
		checksum ^= le.Uint16(label[at:])
	}
	le.PutUint16(label[136:], checksum)
}

func TestDisklabelsAgainstPartx(t *testing.T) {
	absolute := [][3]uint32{{2064, 1000, 7}, {3064, 500, 1}, {2048, 4096, 0}, {0, 0, 0}, {8192, 100, 8}, {4000, 2144, 7}}
	for name, c := range map[string]struct {
		sliceType string
		entries   [][3]uint32
	}{
		"FreeBSD":     {"a5", [][3]uint32{{16, 1000, 7}, {1016, 500, 1}, {0, 4096, 0}, {1952, 2144, 7}}},
		"old FreeBSD": {"a5", absolute},
		"OpenBSD":     {"a6", absolute},
		"NetBSD":      {"a9", absolute},
	} {
		t.Run(name, func(t *testing.T) {
			path := partitioned(t, "start=2048, size=4096, type="+c.sliceType+"\nstart=8192, size=8192, type=5\nstart=10240, size=2048\n")
			disk := load(t, path)
			putDisklabel(disk, 2048, c.entries...)
			if err := os.WriteFile(path, disk, 0o600); err != nil {
				t.Fatal(err)
			}
			const want = "mbr 1:2048+4096 5:10240+2048 6:2064+1000 7:3064+500 8:4000+2144"
			expect(t, readBytes(disk), want, "")
			listed := string(testenv.Run(t, "partx", "--raw", "--noheadings", "-o", "NR,START,SECTORS", "--nr", "6:", path))
			if got := strings.Join(strings.Fields(listed), " "); got != "6 2064 1000 7 3064 500 8 4000 2144" {
				t.Errorf("partx lists %s", got)
			}
		})
	}
}
