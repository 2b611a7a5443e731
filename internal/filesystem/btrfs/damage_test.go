package btrfs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
)

// copiesOf returns where an address lies on the only device.
func copiesOf(t testing.TB, fsys *fileSystem, address uint64) (offsets []int64) {
	t.Helper()
	place, err := fsys.chunks.locate(address)
	must(t, err)
	for _, run := range place.copies[:place.count] {
		offsets = append(offsets, run.Offset)
	}
	return offsets
}

func find(t testing.TB, fsys filesystem.FileSystem, path string) *inode {
	t.Helper()
	found, err := fscheck.Find(fsys, path)
	must(t, err)
	return found.(*inode)
}

func TestDataChecksums(t *testing.T) {
	source, content := t.TempDir(), noise(1, 30_000)
	for _, name := range []string{"file", "other"} {
		must(t, os.WriteFile(filepath.Join(source, name), content, 0o644))
	}
	for _, kind := range []string{"crc32c", "xxhash", "sha256", "blake2"} {
		volume := fscheck.Volume(t, format(t, "-d dup --csum "+kind+" --rootdir "+source))
		sound := fscheck.Open(t, Open, volume).(*fileSystem)
		e, err := find(t, sound, "file").extentAt(0)
		must(t, err)
		second, third := copiesOf(t, sound, e.address+4096), copiesOf(t, sound, e.address+8192)

		// Neither copy is whole, but each sector has a sound one.
		volume = edited(t, edited(t, volume, second[0], flipBit), third[1], flipBit)
		wantFile(t, fscheck.Open(t, Open, volume), "file", content)

		fsys := fscheck.Open(t, Open, edited(t, volume, third[0], flipBit))
		got, err := fscheck.ReadFile(fsys, "file")
		if wantError(t, err, "fails its checksum"); len(got) != 8192 || !errors.Is(err, filesystem.ErrDamaged) {
			t.Errorf("%s: got %d bytes before %v", kind, len(got), err)
		}
		wantFile(t, fsys, "other", content)
	}
}

func TestDamagedLeaf(t *testing.T) {
	const files = 300
	source := t.TempDir()
	for i := range files {
		must(t, os.WriteFile(filepath.Join(source, fmt.Sprint("file", i)), nil, 0o644))
	}
	volume := fscheck.Volume(t, format(t, "--nodesize 4096 --rootdir "+source))
	sound := fscheck.Open(t, Open, volume).(*fileSystem)
	at, err := find(t, sound, "").subvolume.seek(key{firstFreeObject, typeDirIndex, files / 2})
	must(t, err)
	copies := copiesOf(t, sound, le.Uint64(at.leaf[nodeAddress:]))

	for name, damage := range map[string]func([]byte){
		"a flipped bit":     flipBit,
		"a lost write":      func(b []byte) { b[nodeGeneration]--; reseal(b) },
		"a misplaced write": func(b []byte) { b[nodeAddress+2]++; reseal(b) },
		"too many items":    func(b []byte) { b[nodeSlotCount+1]++; reseal(b) },
	} {
		once := edited(t, volume, copies[0], damage)
		entries, err := fscheck.Entries(find(t, fscheck.Open(t, Open, once), ""))
		if err != nil || len(entries) != files {
			t.Errorf("%s in one copy: %d entries and %v", name, len(entries), err)
		}
		entries, err = fscheck.Entries(find(t, fscheck.Open(t, Open, edited(t, once, copies[1], damage)), ""))
		if !errors.Is(err, filesystem.ErrDamaged) || len(entries) != files-at.leaf.count() {
			t.Errorf("%s in both copies of %d entries: %d entries and %v", name, at.leaf.count(), len(entries), err)
		}
	}
}

func TestBackupSuperblock(t *testing.T) {
	volume := edited(t, fscheck.Volume(t, format(t, "")), superblockOffsets[0], flipBit)
	fsys := fscheck.Open(t, Open, volume)
	wantWarning(t, fsys, "its backup is used")
	must(t, errors.Join(fscheck.Walk(t, fsys)...))
	_, err := Open(edited(t, volume, superblockOffsets[1], flipBit), fscheck.Env())
	wantError(t, err, "the superblock fails its checksum")
}

// resealed hides damage to nodes of 4 KiB and to superblocks from their checksums.
type resealed struct{ rangemap.Source }

func (r resealed) ReadAt(p []byte, off int64) (int, error) {
	n, err := r.Source.ReadAt(p, off)
	if n == superblockBytes && fmt.Sprintf("%x", p[nodeFSID:][:4]) == mutatedUUID[:8] {
		reseal(p)
	}
	return n, err
}

func openResealed(volume rangemap.Source, env filesystem.Env) (filesystem.FileSystem, error) {
	return Open(resealed{volume}, env)
}

const mutatedUUID = "d15cf05e-0000-4000-8000-%012x"

// volumeToMutate has a little of everything, and a log.
func volumeToMutate(t testing.TB) rangemap.Source {
	t.Helper()
	// The kernel tells mounted file systems apart by their UUIDs.
	image := format(t, "--nodesize 4096 -m single -U "+fmt.Sprintf(mutatedUUID, os.Getpid()))
	return fscheck.Volume(t, cutPowerWithLog(t, image, "", `
		btrfs subvolume create sub; btrfs subvolume create sub/nested; btrfs subvolume snapshot sub snapshot
		for kind in zlib lzo zstd none; do
			mkdir -p $kind/dir; btrfs property set $kind compression $kind
			yes | head -c 1000 > $kind/inline; yes | head -c 9000 > $kind/file; ln -s file $kind/link; ln $kind/file $kind/dir
		done
		touch nocow; chattr +C nocow; echo 1 | dd of=nocow bs=8k seek=1; fallocate -l 64k sub/unwritten`, `
		rm -r zlib/dir; mv lzo/file none/inline; setfattr -n user.a -v b none/file
		echo 1 | dd of=none/file bs=4k seek=1; echo new > sub/new
		sync zlib none none/file sub/new`))
}

func TestMutations(t *testing.T) {
	rounds := 500
	if testing.Short() {
		rounds = 100
	}
	fscheck.Mutate(t, openResealed, volumeToMutate(t), rounds)
}

func FuzzVolume(f *testing.F) { fscheck.Fuzz(f, openResealed, volumeToMutate(f)) }
