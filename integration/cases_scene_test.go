package integration

import (
	endian "encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

const (
	caseBytes   = 2 << 20
	caseSectors = caseBytes / 512
	caseGrain   = 64 << 10
	// commonCID is what VMware's tools give to every new disk.
	commonCID = 0xfffffffe
)

// The disks of the cases: a chain of three, and a stranger.
var (
	baseDisk  = caseNoise(1)
	midDisk   = testimg.Changed(2, baseDisk, caseBytes)
	topDisk   = testimg.Changed(3, midDisk, caseBytes)
	otherDisk = caseNoise(4)
)

// caseNoise returns a disk with no sector of zeros, so that every loss shows.
func caseNoise(seed uint64) []byte {
	disk := testimg.Content(seed, caseBytes)
	for off := 0; off < len(disk); off += 512 {
		disk[off+100] |= byte(seed)
	}
	return disk
}

// scene is the folder of one case. In arguments and messages, @ stands for it.
type scene struct {
	*testing.T
	dir string
	// descriptors is the hard limit of a capped run.
	descriptors int
}

// sceneCases is a table of cases, by name.
type sceneCases map[string]func(s scene)

func (cases sceneCases) run(t *testing.T) {
	for name, play := range cases {
		t.Run(name, func(t *testing.T) { play(newScene(t)) })
	}
}

func newScene(t *testing.T) scene {
	// Not t.TempDir, whose name would put the case's words into every message.
	dir, err := os.MkdirTemp("", "scene")
	s := scene{T: t, descriptors: 256}
	s.must(err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	s.dir, err = filepath.EvalSymlinks(dir)
	s.must(err)
	return s
}

func (s scene) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// path returns a file's path, and makes its folder.
func (s scene) path(name string) string {
	path := filepath.Join(s.dir, name)
	s.must(os.MkdirAll(filepath.Dir(path), 0o755))
	return path
}

func (s scene) put(name string, data []byte) { writeFile(s, s.path(name), data) }
func (s scene) get(name string) []byte       { return readFile(s, s.path(name)) }
func (s scene) move(from, to string)         { s.must(os.Rename(s.path(from), s.path(to))) }
func (s scene) remove(name string)           { s.must(os.Remove(s.path(name))) }
func (s scene) symlink(name, target string)  { s.must(os.Symlink(s.path(target), s.path(name))) }
func (s scene) resize(name string, size int64) {
	s.must(os.Truncate(s.path(name), size))
}

func (s scene) expand(text string) string { return strings.ReplaceAll(text, "@", s.dir+"/") }

func (s scene) args(line string) []string {
	args := strings.Split(line, " ")
	for i, arg := range args {
		args[i] = s.expand(arg)
	}
	return args
}

func (s scene) says(text string, parts ...string) {
	s.Helper()
	for _, part := range parts {
		wantText(s, text, s.expand(part))
	}
}

// opens checks a disk's bytes. Without notices, nothing may be said.
func (s scene) opens(line string, want []byte, notices ...string) {
	s.Helper()
	r := succeed(s, s.args("export "+line+" -")...)
	testimg.WantSame(s, line, []byte(r.stdout), want)
	if s.says(r.stderr, notices...); len(notices) == 0 && r.stderr != "" {
		s.Errorf("%s: unexpected message:\n%s", line, r.stderr)
	}
}

// refuses checks that no byte is served, and why.
func (s scene) refuses(line string, parts ...string) {
	s.Helper()
	s.refusal(run(s, s.args("export "+line+" -")...), parts...)
}

// refusal checks for one last line that has a file, a cause and a way forward.
func (s scene) refusal(r result, parts ...string) {
	s.Helper()
	if r.status != 1 || r.stdout != "" {
		s.Fatalf("exit status %d and %d bytes of output, want a refusal:\n%.2000s", r.status, len(r.stdout), r.stderr)
	}
	lines := strings.Split(strings.TrimSpace(r.stderr), "\n")
	s.says(lines[len(lines)-1], append(parts, "diskfuse: /", "; ")...)
}

// lostRange is a range as map and info print it.
type lostRange struct{ Offset, Length int64 }

func joinLost(ranges []lostRange) (joined []lostRange) {
	for _, r := range ranges {
		if n := len(joined) - 1; n >= 0 && joined[n].Offset+joined[n].Length == r.Offset {
			joined[n].Length += r.Length
		} else {
			joined = append(joined, r)
		}
	}
	return joined
}

// salvages checks that exactly the lost ranges read as zeros, and that the
// warning, map and info all give them.
func (s scene) salvages(line string, whole []byte, lost []lostRange, notices ...string) {
	s.Helper()
	line = "--salvage " + line
	want, total := slices.Clone(whole), int64(0)
	var listed []string
	for _, r := range lost {
		clear(want[r.Offset:][:r.Length])
		total, listed = total+r.Length, append(listed, fmt.Sprintf("%d+%d", r.Offset, r.Length))
	}
	if len(lost) > 0 {
		notices = append(notices, fmt.Sprintf(" %d bytes are lost and read as zeros (offset+length: %s)", total, strings.Join(listed, ", ")))
	}
	s.opens(line, want, notices...)

	var info struct{ Lost []lostRange }
	s.must(json.Unmarshal([]byte(succeed(s, s.args("info --json "+line)...).stdout), &info))
	var entries []struct {
		lostRange
		Kind, Cause string
	}
	s.must(json.Unmarshal([]byte(succeed(s, s.args("map --json "+line)...).stdout), &entries))
	var mapped []lostRange
	for _, e := range entries {
		if e.Kind == "lost" && e.Cause != "" {
			mapped = append(mapped, e.lostRange)
		}
	}
	if !slices.Equal(joinLost(info.Lost), lost) || !slices.Equal(joinLost(mapped), lost) {
		s.Errorf("lost: info gives %v and map %v, want %v", info.Lost, mapped, lost)
	}
}

// faults checks that check reports a fault of a kind at a place.
func (s scene) faults(line, kind, file string, offset int64) {
	s.Helper()
	r := run(s, s.args("check "+line)...)
	if r.status != 3 {
		s.Errorf("check exited %d, want 3:\n%s", r.status, r.stderr)
	}
	s.says(r.stdout, fmt.Sprintf("%s at byte %d: %s: ", file, offset, kind))
}

// describe writes a text descriptor.
func (s scene) describe(name string, extents ...testimg.ExtentLine) {
	testimg.Descriptor{CreateType: "custom", CID: 7, Extents: extents}.Write(s, s.path(name))
}

func flatLine(file string) testimg.ExtentLine {
	return testimg.ExtentLine{Sectors: caseSectors, Type: "FLAT", File: file}
}

// caseLayer is an image of any format. Without a hint it is a base.
type caseLayer struct {
	data, below  []byte
	id, parentID uint32
	hint         string
}

// caseFormat writes layers. Its name is also its files' extension.
type caseFormat struct {
	name  string
	write func(s scene, name string, l caseLayer)
	// idText is an identifier as messages give it.
	idText func(id uint32) string
}

var (
	vmdkCases   = caseFormat{"vmdk", writeVMDKLayer, func(id uint32) string { return fmt.Sprintf("%08x", id) }}
	vhdCases    = caseFormat{"vhd", writeVHDLayer, func(id uint32) string { return fmt.Sprintf("%08x-0000-", id) }}
	vhdxCases   = caseFormat{"vhdx", writeVHDXLayer, func(id uint32) string { return testimg.VHDXLinkage(fmt.Sprint(id)) }}
	caseFormats = []caseFormat{vmdkCases, vhdCases, vhdxCases}
)

func writeVMDKLayer(s scene, name string, l caseLayer) {
	d := &testimg.Descriptor{CID: l.id, Parent: l.hint, ParentCID: l.parentID}
	testimg.Hosted{Data: l.data, Below: l.below, Descriptor: d}.Build().Write(s, s.path(name))
}

func writeVHDLayer(s scene, name string, l caseLayer) {
	v := testimg.VHD{Data: l.data, Below: l.below, BlockBytes: 512 << 10, Parent: l.hint}
	endian.BigEndian.PutUint32(v.ID[:], l.id)
	if l.hint != "" {
		endian.BigEndian.PutUint32(v.ParentID[:], l.parentID)
		v.Locators = []testimg.VHDLocator{{Code: "W2ru", Path: l.hint}}
	}
	v.Build().Write(s, s.path(name))
}

func writeVHDXLayer(s scene, name string, l caseLayer) {
	v := testimg.VHDX{Size: int64(len(l.data)), Writes: []testimg.VHDXWrite{{Data: l.data}}}
	if l.hint != "" {
		v.Parent, v.Writes = fmt.Sprint(l.parentID), nil
		for off := 0; off < len(l.data); off += 512 {
			if sector := l.data[off:][:512]; !slices.Equal(sector, l.below[off:][:512]) {
				v.Writes = append(v.Writes, testimg.VHDXWrite{Offset: int64(off), Data: sector})
			}
		}
	}
	// The builder takes identities from file names.
	path := s.path(fmt.Sprint(l.id))
	if v.Write(s, path); l.hint != "" {
		// The locator, the sixth item, grows. It keeps its linkage and one path,
		// whose value moves to the new space.
		const locator, itemLength, valueAt = testimg.VHDXItemsOffset + 40, testimg.VHDXMetadataOffset + 6*32 + 20, 1024
		le, hint := endian.LittleEndian, caseUTF16(endian.LittleEndian, l.hint)
		testimg.VHDXPatch(s, path,
			testimg.VHDXWrite{Offset: itemLength, Data: le.AppendUint32(nil, uint32(valueAt+len(hint)))},
			testimg.VHDXWrite{Offset: locator + 18, Data: le.AppendUint16(nil, 2)},
			testimg.VHDXWrite{Offset: locator + 36, Data: le.AppendUint32(nil, valueAt)},
			testimg.VHDXWrite{Offset: locator + 42, Data: le.AppendUint16(nil, uint16(len(hint)))},
			testimg.VHDXWrite{Offset: locator + valueAt, Data: hint})
	}
	s.must(os.Rename(path, s.path(name)))
}

func caseUTF16(order endian.AppendByteOrder, text string) (raw []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		raw = order.AppendUint16(raw, unit)
	}
	return raw
}
