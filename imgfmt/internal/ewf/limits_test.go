package ewf

import (
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/inflate"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

type segmentFiles map[string]*hostfs.Memory

func build(e testimg.EWF) segmentFiles {
	files := make(segmentFiles)
	e.Build(func(name string) io.WriterAt {
		files[name] = hostfs.NewMemory(name, nil)
		return files[name]
	})
	return files
}

func (files segmentFiles) open(salvage bool) (*image, error) {
	l, err := open(files["disk.E01"], layer.Env{
		Cache: blockcache.New(1 << 20), Salvage: salvage, Warn: func(error) {},
		OpenFile: func(_ bool, names ...string) (hostfs.File, error) {
			if f := files[names[0]]; f != nil {
				return f, nil
			}
			return nil, fs.ErrNotExist
		},
	})
	m, _ := l.(*image)
	return m, err
}

// problems returns the refusal, or the faults that opening found.
func (files segmentFiles) problems() string {
	m, err := files.open(false)
	if err != nil {
		return err.Error()
	}
	var all []string
	for _, fault := range m.faults {
		all = append(all, fault.Err.Error())
	}
	return strings.Join(all, "\n")
}

func oneChunkEach(segments int) segmentFiles {
	return build(testimg.EWF{Data: make([]byte, segments*512), ChunkSectors: 1, TableChunks: 1, SegmentTables: 1})
}

// withSections returns an image whose one segment has count sections before its last.
func withSections(count int) segmentFiles {
	const sectionsBuilt = 6
	b := oneChunkEach(1)["disk.E01"].Bytes()
	b, done := slices.Grow(b[:len(b)-descriptorBytes], count*descriptorBytes), slices.Clone(b[len(b)-descriptorBytes:])
	var empty [descriptorBytes - checksumBytes]byte
	for range count - sectionsBuilt {
		le.PutUint64(empty[descriptorNext:], uint64(len(b)+descriptorBytes))
		b = le.AppendUint32(append(b, empty[:]...), inflate.Adler32(empty[:]))
	}
	return segmentFiles{"disk.E01": hostfs.NewMemory("disk.E01", append(b, done...))}
}

func TestLimitsAtTheirEdges(t *testing.T) {
	if testing.Short() {
		t.Skip("slow")
	}
	sector := make([]byte, 512)
	sized := func(chunkSectors uint32, sectors uint64) segmentFiles {
		return build(testimg.EWF{Data: sector, Edit: func(kind string, body []byte) {
			if kind == "volume" {
				le.PutUint32(body[volumeChunkSectors:], chunkSectors)
				le.PutUint64(body[volumeSectors:], sectors)
			}
		}})
	}
	const headerWithoutNotes = 41
	for limit, at := range map[string]func(past int) segmentFiles{
		"limit of 128 MiB": func(past int) segmentFiles { return sized(uint32(128<<20/512+past), 1) },
		"limit of 64 TiB":  func(past int) segmentFiles { return sized(64, uint64(64<<40/512+past)) },
		"limit of 4 MiB": func(past int) segmentFiles {
			return build(testimg.EWF{Data: sector, Notes: strings.Repeat("n", 4<<20-headerWithoutNotes+past)})
		},
		"ranges than the limit of 1048576": func(past int) segmentFiles {
			return build(testimg.EWF{Data: sector, Errors: make([][2]uint32, 1<<20+past)})
		},
		"sections than the limit of 262144": func(past int) segmentFiles { return withSections(1<<18 - 1 + past) },
	} {
		if inside, past := at(0).problems(), at(1).problems(); strings.Contains(inside, "limit") || !strings.Contains(past, limit) {
			t.Errorf("%s: at it %q, and past it %q", limit, inside, past)
		}
	}
}

func TestEverySegmentNumber(t *testing.T) {
	if testing.Short() {
		t.Skip("slow")
	}
	files := oneChunkEach(maxSegments)
	m, err := files.open(false)
	if err != nil {
		t.Fatal(err)
	}
	for number, extension := range map[int64]string{99: "E99", 100: "EAA", 775: "EZZ", 776: "FAA", 14971: "ZZZ", 14972: "E14972", 65535: "E65535"} {
		if run := m.Map((number-1)*512, 512); run.File != files["disk."+extension] {
			t.Errorf("segment %d is not %s: %+v", number, extension, run)
		}
	}
}

func TestHowFarSalvageLooks(t *testing.T) {
	for _, gap := range []int{maxMissingInARow, maxMissingInARow + 1} {
		files := oneChunkEach(gap + 2)
		for number := 2; number <= gap+1; number++ {
			delete(files, segmentNames{"disk", 'E'}.of(number))
		}
		m, err := files.open(true)
		if err != nil {
			t.Fatal(err)
		}
		if found := m.Map(m.info.Size-1, 1).Kind != layer.Bad; found != (gap == maxMissingInARow) {
			t.Errorf("after %d missing segments, the last is found: %v", gap, found)
		}
	}
}

func TestListedErrorsAreCutShort(t *testing.T) {
	for past, ending := range []string{"0+0", "and 1 more"} {
		m, err := build(testimg.EWF{Data: make([]byte, 512), Errors: make([][2]uint32, maxListedErrors+past)}).open(false)
		if err != nil || !strings.HasSuffix(fmt.Sprint(m.info.Properties), ending+"}]") {
			t.Errorf("%d past the limit, the list should end with %q: %v", past, ending, err)
		}
	}
}

func TestMapAllocatesNothing(t *testing.T) {
	m, err := build(testimg.EWF{Data: testimg.Content(1, 256<<10)}).open(false)
	if err != nil {
		t.Fatal(err)
	}
	if allocs := testing.AllocsPerRun(100, func() { m.Map(100<<10, 4096) }); allocs > 0 {
		t.Errorf("Map allocates %v times", allocs)
	}
}
