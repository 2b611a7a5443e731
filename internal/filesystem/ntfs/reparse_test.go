package ntfs

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// linkData lays out the reparse data of a link as Windows does.
func linkData(tag uint32, substitute, shown string, flags uint32) []byte {
	first, second := wide(substitute), wide(shown)
	header := pack(0, uint16(len(first)), uint16(len(first)+2), uint16(len(second)))
	if tag == tagSymlink {
		header = append(header, pack(flags)...)
	}
	return slices.Concat(header, first, wide("\x00"), second, wide("\x00"))
}

func TestLinksOfWindows(t *testing.T) {
	const guid = "Volume{01234567-89ab-cdef-0123-456789abcdef}"
	long := strings.Repeat(`far\`, 600) + "away"
	links := []struct {
		tag, flags              uint32
		substitute, shown, want string
	}{
		{tagJunction, 0, `\??\C:\Users`, `C:\Users`, "C:/Users"},
		{tagJunction, 0, `\??\D:`, ``, "D:/"},
		{tagJunction, 0, `\??\` + guid + `\`, guid + `\`, "//?/" + guid + "/"},
		{tagJunction, 0, `\Device\HarddiskVolume1\a`, ``, "//?/GLOBALROOT/Device/HarddiskVolume1/a"},
		{tagSymlink, 0, `\??\c:\Ж\b.txt`, `misleading`, "c:/Ж/b.txt"},
		{tagSymlink, 0, `\??\UNC\server\share\a`, `\\server\share\a`, "//server/share/a"},
		{tagSymlink, 0, `\??\..\by ntfs3`, `..\by ntfs3`, "../by ntfs3"},
		{tagSymlink, symlinkRelative, `..\a`, `..\a`, "../a"},
		{tagSymlink, symlinkRelative, `\Device\a`, `\Device\a`, "/Device/a"},
		{tagSymlink, symlinkRelative, long, long, strings.Repeat("far/", 600) + "away"},
	}
	fsys := load(t, build(t, func(m mounted) {
		for i, link := range links {
			name := fmt.Sprint(i)
			if link.tag == tagJunction || i%2 == 0 {
				m.mkdir(name)
			} else {
				m.write(name, nil)
			}
			m.setReparse(name, link.tag, linkData(link.tag, link.substitute, link.shown, link.flags))
		}
	})).open()
	for i, link := range links {
		n := find(t, fsys, fmt.Sprint(i))
		if got, err := n.Target(); err != nil || got != link.want || n.stat.Mode.Type() != fs.ModeSymlink || n.stat.Size != int64(len(got)) {
			t.Errorf("%.50q is a %v of %d bytes to %.50q (%v)", link.substitute, n.stat.Mode, n.stat.Size, got, err)
		}
	}
}

func TestDataThatIsElsewhere(t *testing.T) {
	const size, tagProjected = 100_000, 0x9000001c
	content := noise(size)
	d := load(t, build(t, func(m mounted) {
		for _, name := range []string{"efs", "fetched", "half fetched", "projected here"} {
			m.write(name, content)
		}
		m.write("efs:stream", content)
		for _, name := range []string{"dedup", "wim", "new algorithm", "offline", "sparse in the cloud", "projected"} {
			m.hole(name, size)
		}
		m.setReparse("dedup", tagDedup, make([]byte, 8))
		m.setReparse("wim", tagWOF, pack[uint32](1, providerWIM, 2, 0))
		m.setReparse("new algorithm", tagWOF, pack[uint32](1, providerFile, 1, 4))
		for _, name := range []string{"fetched", "half fetched", "offline", "sparse in the cloud"} {
			m.setReparse(name, tagCloud|0x3000, make([]byte, 8))
		}
		m.setFlags("offline", fileOffline)
		m.setReparse("projected", tagProjected, make([]byte, 8))
		m.setReparse("projected here", tagProjected, make([]byte, 8))
	}))
	d.attribute("half fetched", kindStandardInformation).value()[standardFlags+2] |= fileRecall >> 16
	for a := range record(d.record("efs")).attributes {
		if a.kind() == kindData {
			le.PutUint16(a[attributeFlags:], attributeEncrypted)
		}
	}
	fsys := d.open()
	for name, reason := range map[string]string{
		"efs": "EFS", "efs:stream": "EFS", "dedup": "deduplicated", "wim": "WIM", "new algorithm": "algorithm 4",
		"offline": "cloud", "half fetched": "cloud", "projected": "0x9000001c",
	} {
		wantFailure(t, fsys, name, errors.ErrUnsupported, reason)
		if got := find(t, fsys, name).stat.Size; got != size {
			t.Errorf("%q has the size %d", name, got)
		}
	}
	attributes, err := find(t, fsys, "efs").Attributes()
	must(t, err)
	_, err = readAll(attributes[0].Value)
	wantError(t, attributes[0].Name, err, errors.ErrUnsupported, "EFS")
	wantContent(t, fsys, "fetched", content)
	wantContent(t, fsys, "projected here", content)
	wantContent(t, fsys, "sparse in the cloud", make([]byte, size))
}

func TestUnixFilesOfOtherWriters(t *testing.T) {
	ea := func(name string, value uint32) []byte {
		return slices.Concat(pack[uint32](20), []byte{0, byte(len(name)), 4, 0}, []byte(name+"\x00"), pack(value), []byte{0})
	}
	d := load(t, build(t, func(m mounted) {
		m.write("ntfs3", nil)
		m.set("ntfs3", "ea", slices.Concat(ea("$LXMOD", 0o060600), ea("$LXDEV", 8<<20|300)))
		m.write("old wsl", []byte("../target"))
		m.setReparse("old wsl", tagWSLSymlink, pack[uint32](2, 0))
		m.write("hidden", []byte("1"))
		m.setFlags("hidden", fileSystem|fileHidden|fileReadOnly)
		m.write("no system file", append([]byte(interixLink), wide("target")...))
	}))
	d.attribute("old wsl", kindReparsePoint).value()[reparseData] = 1 // ntfs-3g writes no other version than 2
	fsys := d.open()
	for name, want := range map[string]filesystem.Stat{
		"ntfs3":          {Mode: fs.ModeDevice | 0o644, Major: 8, Minor: 300},
		"old wsl":        {Mode: fs.ModeSymlink | 0o777, Size: 9},
		"hidden":         {Mode: 0o444, Size: 1},
		"no system file": {Mode: 0o644, Size: 20},
	} {
		s := find(t, fsys, name).stat
		if got := (filesystem.Stat{Mode: s.Mode, Size: s.Size, Major: s.Major, Minor: s.Minor}); got != want {
			t.Errorf("%q is %+v", name, got)
		}
	}
}
