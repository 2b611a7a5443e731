package fscheck

import (
	"bytes"
	"encoding/binary"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The bounds of [Walk], since a damaged volume may rightly claim to be vast.
const (
	maxWalkedInodes = 1500
	maxWalkedRuns   = 64
)

const (
	sectorBytes = 512
	// An edit is a place among the targets (4 bytes), a nudge from there, and a value.
	editBytes = 6
	maxEdits  = 64
)

// Walk uses every method on everything that it reaches, within bounds, and
// returns the errors that it met. It fails the test where the contract is broken.
func Walk(t testing.TB, fsys filesystem.FileSystem) (errs []error) {
	t.Helper()
	ok := func(err error) bool {
		if err != nil {
			errs = append(errs, err)
		}
		return err == nil
	}
	queue := []filesystem.ID{fsys.Root()}
	if subvolumes, has := fsys.(filesystem.Subvolumes); has {
		queue = append(queue, subvolumes.TopLevel())
	}
	seen := map[filesystem.ID]bool{}
	for i := 0; i < len(queue); i++ {
		if seen[queue[i]] {
			continue
		}
		seen[queue[i]] = true
		inode, err := fsys.Inode(queue[i])
		if !ok(err) {
			continue
		}
		stat := inode.Stat()
		if stat.Size < 0 {
			t.Fatalf("inode %v has the size %d", queue[i], stat.Size)
		}
		attributes, err := inode.Attributes()
		ok(err)
		for _, attribute := range attributes {
			ok(sample(rangemap.Slice(attribute.Value, 0, attribute.Value.Size())))
		}
		switch stat.Mode.Type() {
		case fs.ModeDir:
			ok(inode.List(func(entry filesystem.Entry) bool {
				_, err := inode.Lookup(entry.Name)
				ok(err)
				queue = append(queue, entry.ID)
				return len(queue) < maxWalkedInodes
			}))
			_, _ = inode.Lookup("~absent")
		case fs.ModeSymlink:
			_, err := inode.Target()
			ok(err)
		case 0:
			if mapper, err := inode.Content(); ok(err) {
				ok(sample(rangemap.NewView(mapper, stat.Size)))
			}
		}
	}
	return errs
}

// sample reads one byte of each of the first runs, and the last byte.
func sample(view *rangemap.View) error {
	var b [1]byte
	for off, runs := int64(0), 0; off < view.Size() && runs < maxWalkedRuns; runs++ {
		run, err := view.Map(off, view.Size()-off)
		if err == nil {
			err = rangemap.ReadFull(view, b[:], off)
		}
		if err != nil {
			return err
		}
		off += run.Length
	}
	if view.Size() == 0 {
		return nil
	}
	return rangemap.ReadFull(view, b[:], view.Size()-1)
}

// recorder notes the bytes other than zero that are read. Zeros are mostly
// padding, and those that are not lie within a nudge of something else.
type recorder struct {
	rangemap.Source
	mu      sync.Mutex
	targets map[int64]bool
}

func (r *recorder) ReadAt(p []byte, off int64) (int, error) {
	n, err := r.Source.ReadAt(p, off)
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, b := range p[:n] {
		if b != 0 {
			r.targets[(off+int64(i))&^3] = true
		}
	}
	return n, err
}

// mutator changes a sound volume in the places that a walk of it reads.
type mutator struct {
	open    filesystem.Opener
	volume  rangemap.Source
	targets []int64
}

func newMutator(t testing.TB, open filesystem.Opener, volume rangemap.Source) mutator {
	t.Helper()
	r := &recorder{Source: volume, targets: map[int64]bool{}}
	Walk(t, Open(t, open, r))
	return mutator{open, volume, slices.Sorted(maps.Keys(r.targets))}
}

// try walks the volume with edits, and reports whether the reader noticed them.
func (m mutator) try(t testing.TB, edits []byte) bool {
	sectors, runs := map[int64][]byte{}, map[int64]rangemap.Run{}
	for edit := range slices.Chunk(edits[:min(len(edits)/editBytes, maxEdits)*editBytes], editBytes) {
		off := m.targets[int(binary.LittleEndian.Uint32(edit))%len(m.targets)] + int64(edit[4]%12) - 4
		off = min(max(off, 0), m.volume.Size()-1)
		sector := off / sectorBytes
		if sectors[sector] == nil {
			sectors[sector] = make([]byte, sectorBytes)
			_, _ = m.volume.ReadAt(sectors[sector], sector*sectorBytes)
			runs[sector] = rangemap.At(bytes.NewReader(sectors[sector]), 0, sectorBytes)
		}
		sectors[sector][off%sectorBytes] = edit[5]
	}
	fsys, err := m.open(rangemap.Patch(m.volume, sectorBytes, runs), Env())
	return err != nil || len(Walk(t, fsys)) > 0
}

func randomEdits(random *rand.Rand) (edits []byte) {
	for range 1 << random.IntN(6) {
		values := []byte{0, 1, 0x7f, 0x80, 0xff, byte(random.Uint32()), byte(random.Uint32())}
		edits = binary.LittleEndian.AppendUint32(edits, random.Uint32())
		edits = append(edits, byte(random.Uint32()), values[random.IntN(len(values))])
	}
	return edits
}

// Mutate walks a sound volume many times, each with a few seeded changes to the
// bytes that the reader reads. Checksums hide most code from such changes, so
// give it a volume without them too, or an opener that skips them.
func Mutate(t *testing.T, open filesystem.Opener, volume rangemap.Source, rounds int) {
	t.Helper()
	m := newMutator(t, open, volume)
	random := rand.New(rand.NewPCG(1, 2))
	noticed := 0
	for range rounds {
		if m.try(t, randomEdits(random)) {
			noticed++
		}
	}
	if noticed == 0 {
		t.Errorf("none of %d damaged volumes gave an error", rounds)
	}
}

// Fuzz is [Mutate] with the choice of volume and the changes left to the fuzzer.
func Fuzz(f *testing.F, open filesystem.Opener, volumes ...rangemap.Source) {
	f.Helper()
	var mutators []mutator
	random := rand.New(rand.NewPCG(3, 4))
	for i, volume := range volumes {
		mutators = append(mutators, newMutator(f, open, volume))
		f.Add(uint8(i), randomEdits(random))
	}
	f.Fuzz(func(t *testing.T, which uint8, edits []byte) {
		mutators[int(which)%len(mutators)].try(t, edits)
	})
}
