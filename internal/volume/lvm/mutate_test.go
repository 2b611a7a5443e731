package lvm

import (
	"bytes"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

const editBytes = 4

// target is a piece of one disk's metadata. seal, if set, corrects its checksum.
type target struct {
	bytes []byte
	seal  func()
}

// mutator changes a copy of a group in place, and puts it back.
type mutator struct {
	disks   [][]byte
	targets []target
}

func sealThinBlock(block []byte, salt uint32) {
	le.PutUint32(block, ^crc32.Checksum(block[4:], castagnoli)^salt)
}

// newMutator takes a fixture from its disk numbered first on, and aims at the
// group's text, or else at the metadata inside volumes.
func newMutator(t testing.TB, name string, first int, text bool) *mutator {
	t.Helper()
	m := &mutator{}
	for _, disk := range groups(t)[name].Disks[first:] {
		disk = bytes.Clone(disk)
		if m.disks = append(m.disks, disk); !text {
			m.aimInside(disk)
		}
	}
	if text {
		// With the highest seqno, this disk's text is the one that is used.
		header := m.disks[0][firstArea:][:sectorBytes]
		text := m.disks[0][firstArea+le.Uint64(header[40:]):][:le.Uint64(header[48:])]
		copy(text[bytes.Index(text, []byte("seqno = ")):], "seqno=99")
		m.targets = []target{{text, func() {
			le.PutUint32(header[56:], checksum(text))
			le.PutUint32(header, checksum(header[4:]))
		}}}
	}
	if len(m.targets) == 0 {
		t.Fatalf("%s has no metadata", name)
	}
	return m
}

func (m *mutator) aimInside(disk []byte) {
	for at := 0; at+2*thinBlockBytes <= len(disk); at += thinBlockBytes {
		block := disk[at:][:thinBlockBytes]
		switch magic := le.Uint32(block); magic {
		case 0:
		case storeMagic:
			m.targets = append(m.targets, target{bytes: block[:16]}, target{bytes: disk[at+thinBlockBytes:][:64]})
		case raidMagic, logMagic:
			m.targets = append(m.targets, target{bytes: block[:160]})
		default:
			if salt := magic ^ ^crc32.Checksum(block[4:], castagnoli); salt == nodeSalt || salt == thinSuperblockSalt {
				seal := func() { sealThinBlock(block, salt) }
				m.targets = append(m.targets, target{block[:64], seal}, target{block[thinRootAt:][:48], seal}, target{block[2048:][:32], seal})
			}
		}
	}
}

// try walks the group with edits, each a target, an offset of 16 bits and a
// value. It returns the warnings.
func (m *mutator) try(t testing.TB, edits []byte) []string {
	t.Helper()
	for edit := range slices.Chunk(edits[:min(len(edits)/editBytes, 64)*editBytes], editBytes) {
		aim := m.targets[int(edit[0])%len(m.targets)]
		at := int(le.Uint16(edit[1:])) % len(aim.bytes)
		set := func(value byte) {
			if aim.bytes[at] = value; aim.seal != nil {
				aim.seal()
			}
		}
		defer set(aim.bytes[at])
		set(edit[3])
	}
	result := volumetest.Scan([]*volume.Kind{Kind}, volume.Options{}, m.disks...)
	volumetest.Walk(t, result)
	return result.Warnings
}

func mutators(t testing.TB) (all []*mutator) {
	t.Helper()
	for _, text := range []bool{false, true} {
		all = append(all, newMutator(t, "thin", 0, text), newMutator(t, "snapshots", 0, text), newMutator(t, "mirrors", 1, text), newMutator(t, "raid", 1, text))
	}
	return all
}

func TestMutatedMetadata(t *testing.T) {
	if testing.Short() {
		t.Skip("it scans each group hundreds of times")
	}
	random := rand.New(rand.NewPCG(1, 2))
	for i, m := range mutators(t) {
		usual, noticed := m.try(t, nil), false
		for range 100 {
			var edits []byte
			for range 1 << random.IntN(4) {
				edits = le.AppendUint32(edits, random.Uint32())
				edits[len(edits)-1] = []byte{0, 1, 0xff, '0', '1', '9', byte(random.Uint32())}[random.IntN(7)]
			}
			noticed = !slices.Equal(m.try(t, edits), usual) || noticed
		}
		if !noticed {
			t.Errorf("no edit of group %d changed its warnings", i)
		}
	}
}

func FuzzVolumeMetadata(f *testing.F) {
	all := mutators(f)
	for which := range all {
		f.Add(uint8(which), []byte{1, 17, 0, 1})
	}
	f.Fuzz(func(t *testing.T, which uint8, edits []byte) { all[int(which)%len(all)].try(t, edits) })
}

func TestDamagedThinPool(t *testing.T) {
	// inEach edits every block with this salt, and returns all the errors that follow.
	inEach := func(salt uint32, edit func(block []byte), seal bool) (errs string) {
		disk := bytes.Clone(groups(t)["thin"].Disks[0])
		for block := range slices.Chunk(disk, thinBlockBytes) {
			if le.Uint32(block) != 0 && le.Uint32(block)^^crc32.Checksum(block[4:], castagnoli) == salt {
				if edit(block); seal {
					sealThinBlock(block, salt)
				}
			}
		}
		volumes, warnings := scan(disk)
		for _, warning := range warnings {
			errs += warning
		}
		for _, v := range volumes {
			if _, err := v.ReadAt(make([]byte, 1<<18), 0); err != nil {
				errs += err.Error()
			}
		}
		return errs
	}
	internalOnly := func(edit func(n node)) func([]byte) {
		return func(block []byte) {
			if !node(block).isLeaf() {
				edit(block)
			}
		}
	}
	for want, got := range map[string]string{
		"fails its checksum": inEach(nodeSalt, func(b []byte) { b[100]++ }, false),
		"malformed node":     inEach(nodeSalt, func(b []byte) { b[nodeEntriesAt+1] = 1 }, true),
		"out of order":       inEach(nodeSalt, internalOnly(func(n node) { n[nodeHeaderBytes+wordBytes] = 1; n[nodeHeaderBytes+wordBytes+1] = 0 }), true),
		"loops": inEach(nodeSalt, internalOnly(func(n node) {
			le.PutUint32(n[nodeEntriesAt:], 1)
			copy(n[nodeHeaderBytes+n.capacity()*wordBytes:], n[8:16])
		}), true),
		"past its own end": inEach(thinSuperblockSalt, func(b []byte) { b[thinRootAt+3] = 1 }, true),
		"needing a check":  inEach(thinSuperblockSalt, func(b []byte) { b[thinFlagsAt] = 1 }, true),
		"one point in":     inEach(thinSuperblockSalt, func(b []byte) { b[thinTransactionAt] += 2 }, true),
	} {
		if !bytes.Contains([]byte(got), []byte(want)) {
			t.Errorf("no %q in %q", want, got)
		}
	}
}
