package ntfs

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
)

func TestLookupInAnyCase(t *testing.T) {
	// These are all the spellings of one word, and enough to fill several nodes.
	var spellings []string
	for bits := range 127 {
		word := []rune("éжabcde")
		for i := range word {
			if bits>>i&1 == 1 {
				word[i] = []rune("ÉЖABCDE")[i]
			}
		}
		spellings = append(spellings, string(word))
	}
	fsys := load(t, build(t, func(m mounted) {
		for _, name := range append(spellings, "Ärger.TXT", "_", "Z", "$mine") {
			m.write(name, []byte(name))
		}
	})).open()
	for _, name := range spellings {
		wantContent(t, fsys, name, []byte(name))
	}
	find(t, fsys, "ÉЖABCDE")
	wantContent(t, fsys, "äRGER.txt", []byte("Ärger.TXT"))
	if names := list(t, fsys, ""); len(names) != len(spellings)+4 || !slices.Equal(names[:3], []string{"$mine", "Z", "_"}) {
		t.Errorf("the root lists %q", names)
	}
	for _, name := range []string{"", ".", "..", "Ärger", "\xff", ":", "Z:", "Z:none", strings.Repeat("😀", 128)} {
		if _, err := find(t, fsys, "").Lookup(name); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("looking up %q gives %v", name, err)
		}
	}
}

func longName(i int) string { return fmt.Sprintf("%03d%s", i, strings.Repeat("x", 200)) }

// deepFolder has a folder "d" whose index has dozens of blocks on several levels.
func deepFolder(t *testing.T) disk {
	return load(t, build(t, func(m mounted) {
		m.mkdir("d")
		for i := range 200 {
			m.write("d/"+longName(i), nil)
		}
	}))
}

func TestIndex(t *testing.T) {
	sound := deepFolder(t)
	t.Run("a lookup reads one path", func(t *testing.T) {
		counter := &fscheck.Counter{Source: rangemap.Bytes(sound.bytes)}
		folder := find(t, fscheck.Open(t, Open, counter), "d")
		counter.Reads = 0
		_, err := folder.Lookup(longName(150))
		if blocks := folder.stat.Size / 4096; err != nil || counter.Reads > 6 || blocks < 30 {
			t.Errorf("%d reads among %d blocks gave %v", counter.Reads, blocks, err)
		}
	})

	folder := find(t, sound.open(), "d")
	blocks, err := folder.stream(folder.indexAllocation)
	must(t, err)
	firstLeaf, err := blocks.Map(0, 1)
	must(t, err)
	for reason, field := range map[string]int64{
		"lacks its signature": 0, "partly written": 1022, "another place": blockOwnVCN, "malformed": blockNode + 3,
	} {
		t.Run(reason, func(t *testing.T) {
			d := sound.clone(t)
			d.bytes[firstLeaf.Offset+field]++
			fsys := d.open()
			entries, err := fscheck.Entries(find(t, fsys, "d"))
			wantError(t, "listing", err, filesystem.ErrDamaged, reason)
			if len(entries) < 190 || len(entries) == 200 {
				t.Errorf("%d names are listed", len(entries))
			}
			wantFailure(t, fsys, "d/"+longName(0), filesystem.ErrDamaged, reason)
			wantContent(t, fsys, "d/"+longName(199), nil)
		})
	}
	t.Run("a cycle", func(t *testing.T) {
		d := sound.clone(t)
		node := d.bytes[firstLeaf.Offset+blockNode:]
		// The leaf becomes one last entry, whose child is the leaf.
		copy(node[le.Uint32(node):], pack[uint32](0, 0, entryKey+childBytes, entryHasChild|entryIsLast, 0, 0))
		_, err := fscheck.Entries(find(t, d.open(), "d"))
		wantError(t, "listing", err, filesystem.ErrDamaged, "not a tree")
	})
	t.Run("without $UpCase", func(t *testing.T) {
		d := sound.clone(t)
		clear(d.bytes[d.place("$UpCase", 0)+4096:][:512])
		fsys := d.open()
		wantWarnings(t, fsys, "$UpCase")
		wantContent(t, fsys, "D/"+strings.ToUpper(longName(77)), nil)
	})
}

func TestShortNames(t *testing.T) {
	fsys := load(t, build(t, func(m mounted) {
		for _, name := range []string{"Program Files", "Linked file"} {
			m.write(name, []byte(name))
			m.set(name, "dos_name", []byte(strings.ToUpper(name[:6])+"~1"))
		}
		must(t, os.Link(m.path("Linked file"), m.path("other")))
	})).open()
	if names := list(t, fsys, ""); !slices.Equal(names, []string{"Linked file", "other", "Program Files"}) {
		t.Errorf("the root lists %q", names)
	}
	wantContent(t, fsys, "progra~1", []byte("Program Files"))
	if one, two := find(t, fsys, "PROGRA~1").stat.Links, find(t, fsys, "other").stat.Links; one != 1 || two != 2 {
		t.Errorf("the files have %d and %d links", one, two)
	}
}

func TestStreams(t *testing.T) {
	large := noise(100_000)
	image := build(t, func(m mounted) {
		m.write("file", []byte("own"))
		m.write("file:Zone.Identifier", []byte("zone"))
		m.write("file:large", large)
		m.write("file:LARGE", []byte("upper"))
		m.mkdir("folder")
		m.write("folder:note", []byte("on a folder"))
	})
	withNTFS3G(t, image, "", func(m mounted) {
		m.write("with:colon", []byte("literal"))
		must(t, unix.Setxattr(m.path("with:colon"), "user.a:b", []byte("both"), 0))
		must(t, unix.Setxattr(m.dir, "user.top", []byte("on the root"), 0))
	})
	fsys := load(t, image).open()
	for path, want := range map[string]string{
		"FILE:zone.identifier": "zone", "file:Zone.Identifier:$DATA": "zone", "file::$data": "own",
		"file:large": string(large), "file:LARGE": "upper", "folder:note": "on a folder", ":top": "on the root",
		"with:colon": "literal", "with:colon:a:b": "both",
	} {
		wantContent(t, fsys, path, []byte(want))
	}
	root := find(t, fsys, "")
	file, _ := root.Lookup("file")
	if stream, err := root.Lookup("file:large"); err != nil || stream.Number != file.Number || stream.Space == 0 || file.Space != 0 {
		t.Errorf("the file is %v and its stream %v (%v)", file, stream, err)
	}
	attributes, err := find(t, fsys, "file").Attributes()
	must(t, err)
	i := slices.IndexFunc(attributes, func(a filesystem.Attribute) bool { return a.Name == "user.large" })
	if len(attributes) != 3 || i < 0 {
		t.Fatalf("the attributes are %v", attributes)
	}
	if got, err := readAll(attributes[i].Value); err != nil || !bytes.Equal(got, large) {
		t.Errorf("the attribute has %d bytes (%v)", len(got), err)
	}
}

func TestUnpairedSurrogates(t *testing.T) {
	names := []string{"a\xed\xa0\x80", "a\xed\xa0\x81z", "a\xed\xb0\x80", "a\ufffd"}
	fsys := load(t, build(t, func(m mounted) {
		for _, name := range names {
			m.write(name, []byte(name))
		}
	})).open()
	if got := list(t, fsys, ""); !slices.Equal(got, names) {
		t.Errorf("the root lists %q", got)
	}
	for _, name := range names {
		wantContent(t, fsys, name, []byte(name))
	}
}

func TestNamesAreReversible(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	units := []uint16{0, 'a', '/', 0xe9, 0xd7ff, 0xd800, 0xdbff, 0xdc00, 0xdfff, 0xfffd, 0xffff}
	for range 2000 {
		var n name
		for range []int{1, 2, 3, 6, 255}[random.IntN(5)] {
			n = le.AppendUint16(n, units[random.IntN(len(units))])
		}
		if back, ok := parseName(nil, n.String()); !ok || !bytes.Equal(back, n) {
			t.Fatalf("%x became %q, and then %x", []byte(n), n.String(), []byte(back))
		}
	}
	if _, ok := parseName(nil, "\xed\xa0\xbd\xed\xb8\x80"); ok {
		t.Error("a pair has a second spelling")
	}
}
