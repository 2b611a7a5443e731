package ntfs

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
)

func twoFiles(t *testing.T) disk {
	return load(t, build(t, func(m mounted) {
		m.compressInside("")
		m.write("victim", prose(20_000))
		m.write("neighbour", prose(9000))
	}))
}

func TestDamageStaysWithItsFile(t *testing.T) {
	sound := twoFiles(t)
	pairs := func(d disk) []byte {
		a := d.attribute("victim", kindData)
		return a[le.Uint16(a[pieceRunsOffset:]):]
	}
	for _, c := range []struct {
		reason string
		damage func(disk)
	}{
		{"lacks its signature", func(d disk) { copy(d.record("victim"), "BAAD") }},
		{"partly written", func(d disk) { d.record("victim")[1022]++ }},
		{"another place", func(d disk) { d.record("victim")[recordOwnNumber]++ }},
		{"is malformed", func(d disk) { d.attribute("victim", kindData)[attributeLength+1] = 9 }},
		{"file that is gone", func(d disk) { d.record("victim")[recordSequence]++ }},
		{"was freed", func(d disk) { d.record("victim")[recordFlags] = 0 }},
		{"no $DATA", func(d disk) { d.attribute("victim", kindData)[0]++ }},
		{"has room for", func(d disk) { d.attribute("victim", kindData)[pieceSize+4] = 1 }},
		{"outside the volume", func(d disk) { pairs(d)[3] = 0x7f }},
		{"after a hole", func(d disk) { copy(pairs(d), []byte{0x01, 14, 0x11, 2, 9, 0}) }},
		{"units of 2^60", func(d disk) { d.attribute("victim", kindData)[pieceUnitShift] = 60 }},
		{"corrupt", func(d disk) { clear(d.bytes[int(le.Uint16(pairs(d)[2:]))*4096:][:4096]) }},
	} {
		t.Run(c.reason, func(t *testing.T) {
			d := sound.clone(t)
			c.damage(d)
			fsys := d.open()
			wantFailure(t, fsys, "victim", filesystem.ErrDamaged, c.reason)
			wantContent(t, fsys, "neighbour", prose(9000))
			entries, err := fscheck.Entries(find(t, fsys, ""))
			if err != nil || len(entries) != 2 {
				t.Fatalf("the root lists %v (%v)", entries, err)
			}
			if id, err := find(t, fsys, "").Lookup("victim"); err != nil || id != entries[1].ID {
				t.Errorf("it is listed as %v, and found as %v (%v)", entries[1].ID, id, err)
			}
		})
	}
}

func TestSpareCopies(t *testing.T) {
	sound := twoFiles(t)
	mft, mirror := sound.place("$MFT", 0), sound.place("$MFTMirr", 0)
	t.Run("are used", func(t *testing.T) {
		d := sound.clone(t)
		clear(d.bytes[:512])
		clear(d.bytes[mft:][:4096])
		fsys := d.open()
		wantWarnings(t, fsys, "its backup", "record 0", "record 1", "record 2", "record 3")
		wantContent(t, fsys, "victim", prose(20_000))
	})
	for name, damage := range map[string]func([]byte) []byte{
		"the backup is from a volume of another size": func(b []byte) []byte {
			clear(b[:512])
			return append(b, b[len(b)-512:]...)
		},
		"the mirror is damaged too": func(b []byte) []byte {
			b[mft]++
			b[mirror+510]++
			return b
		},
		"the boot sector points at the mirror": func(b []byte) []byte {
			copy(b[bootMFT:], b[bootMirror:][:8])
			return b
		},
	} {
		_, err := Open(rangemap.Bytes(damage(sound.clone(t).bytes)), fscheck.Env())
		wantError(t, name, err, filesystem.ErrDamaged, "")
	}
}

func TestCutOffVolume(t *testing.T) {
	d := load(t, build(t, func(m mounted) {
		m.write("small", []byte("resident"))
		m.write("large", noise(100_000))
	}))
	d.bytes = d.bytes[:d.place("large", 50_000)]
	fsys := d.open()
	if warnings := fsys.Summary().Warnings; len(warnings) == 0 || !strings.Contains(warnings[0], "shorter") {
		t.Errorf("the warnings are %q", warnings)
	}
	wantContent(t, fsys, "small", []byte("resident"))
	wantFailure(t, fsys, "large", rangemap.ErrPastEnd, "")
}

func TestVolumeState(t *testing.T) {
	sound := load(t, build(t, func(m mounted) { m.write("HIBERFIL.SYS", slices.Concat([]byte("WAKE"), make([]byte, 8188))) }))
	wantWarnings(t, sound.open())
	for _, signature := range []string{"hibr", "HIBR"} {
		d := sound.clone(t)
		copy(d.bytes[d.place("hiberfil.sys", 0):], signature)
		wantWarnings(t, d.open(), "hibernated")
	}
	d := sound.clone(t)
	info := d.attribute("$Volume", kindVolumeInformation).value()
	info[volumeFlags] |= volumeDirty
	wantWarnings(t, d.open(), "marked dirty")
	info[volumeMajor] = 4
	_, err := Open(rangemap.Bytes(d.bytes), fscheck.Env())
	wantError(t, "opening", err, errors.ErrUnsupported, "version 4.1")
}

func TestLogState(t *testing.T) {
	b, err := readAll(fscheck.CorpusVolume(t, "fox-it+dissect.ntfs/ntfs.img"))
	must(t, err)
	sound := disk{t, b}
	wantWarnings(t, sound.open())
	start := sound.place("$LogFile", 0)
	area := func(page []byte) []byte { return page[le.Uint16(page[restartAreaOffset:]):] }
	soil := func(page []byte) { le.PutUint32(area(page)[areaClientInUse:], 0) }
	renew := func(page []byte) { area(page)[areaCurrentLSN+6]++ }
	for _, c := range []struct {
		name     string
		change   func(first, second []byte)
		journal  filesystem.Journal
		warnings []string
	}{
		{"the newer page is dirty", func(_, b []byte) { soil(b); renew(b) }, filesystem.JournalPending, []string{"not replayed"}},
		{"the older page is dirty", func(a, b []byte) { soil(a); renew(b) }, filesystem.JournalClean, nil},
		{"the only page is dirty", func(a, b []byte) { clear(a); soil(b) }, filesystem.JournalPending, []string{"not replayed"}},
		{"fast start-up", func(a, _ []byte) { a[restartMajor] = 2; renew(a) }, filesystem.JournalClean, []string{"fast start-up"}},
		{"both pages are torn", func(a, b []byte) { a[510]++; b[510]++ }, filesystem.JournalClean, []string{"not known"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			d := sound.clone(t)
			c.change(d.bytes[start:][:4096], d.bytes[start+4096:][:4096])
			fsys := d.open()
			wantWarnings(t, fsys, c.warnings...)
			if got := fsys.Summary().Journal; got != c.journal {
				t.Errorf("the journal is %q", got)
			}
		})
	}
}

// specimen returns a small volume with one of everything, and an opener that
// keeps mutations away from $UpCase, which would otherwise draw most of them.
func specimen(t testing.TB) (filesystem.Opener, rangemap.Source) {
	image := build(t, func(m mounted) {
		m.mkdir("d")
		for i := range 12 {
			m.write("d/"+longName(i), nil)
		}
		for i := range int64(300) {
			appendAt(m, "pieces", i<<13, []byte{1})
		}
		for i := range 5 {
			must(t, os.Link(m.path("pieces"), m.path(longName(i))))
			m.write(fmt.Sprint("pieces:", i), prose(i))
		}
		m.writeWOF("xpress", 0, 9000, compressWithWimlib(t, 0, prose(9000)))
		m.writeWOF("lzx", 1, 3000, compressWithWimlib(t, 1, program(3000)))
		m.mkdir("junction")
		m.setReparse("junction", tagJunction, linkData(tagJunction, `\??\C:\d`, `C:\d`, 0))
		must(t, os.Symlink("d", m.path("interix")))
		m.compressInside("")
		m.write("lznt1", prose(9000))
	})
	withNTFS3G(t, image, "special_files=wsl", func(m mounted) {
		must(t, os.Symlink("d", m.path("wsl")))
		must(t, unix.Mknod(m.path("device"), unix.S_IFCHR, 0x103))
	})
	d := load(t, image)
	sound, start := rangemap.Bytes(d.bytes), d.place("$UpCase", 0)
	return func(mutated rangemap.Source, env filesystem.Env) (filesystem.FileSystem, error) {
		return Open(rangemap.NewView(rangemap.MapFunc(func(off, length int64) (rangemap.Run, error) {
			if off == start {
				return rangemap.At(sound, off, length), nil
			}
			return rangemap.At(mutated, off, length), nil
		}), mutated.Size()), env)
	}, sound
}

func TestMutatedVolumes(t *testing.T) {
	open, sound := specimen(t)
	must(t, errors.Join(fscheck.Walk(t, fscheck.Open(t, open, sound))...))
	rounds := 400
	if testing.Short() {
		rounds = 50
	}
	fscheck.Mutate(t, open, sound, rounds)
}

func FuzzVolume(f *testing.F) {
	open, sound := specimen(f)
	fscheck.Fuzz(f, open, sound)
}
