// Package split reads a raw disk that was cut into numbered files, as FTK Imager,
// dc3dd and split(1) make them. [Driver] opens the whole from any part.
//
//	disk.001       disk.002       disk.003
//	| part's size | part's size | the rest |
//
// The numbers start at 0 or 1, and for X-Ways part 1 may be disk.dd. The parts have
// no headers, so only their names and sizes can show that one is missing or cut
// off, which would shift all that follows.
package split

import (
	"errors"
	"io/fs"
	"sort"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	format = "split"
	// maxMissingInARow is how far a part after a gap is looked for.
	maxMissingInARow = 1000
)

// Driver is the format's line in the table.
var Driver = layer.Driver{
	Name: format, Title: "split raw",
	// Every set of several parts has exactly one such, wherever its numbers start.
	Extensions: []string{".001"},
	Detect:     detect, Open: open, FirstPart: firstPart, ContinuesRaw: continuesRaw, ChangesUnmarked: true,
}

// part is a file, or the lack of one.
type part struct {
	file hostfs.File
	// start and end are in the disk. Past the end of the file, fault says what is lost.
	start, end int64
	fault      error
}

type image struct {
	info  layer.Info
	parts []part
}

func open(f hostfs.File, env layer.Env) (layer.Layer, error) {
	parts, err := findParts(f, env)
	if err != nil {
		return nil, err
	}
	m := &image{parts: arrange(parts)}
	for _, p := range m.parts {
		if p.fault != nil && !env.Salvage {
			return nil, p.fault
		} else if p.fault != nil {
			env.Warn(p.fault)
		}
		if p.end > layer.MaxDiskBytes {
			return nil, layer.TooLarge(f.Name())
		}
	}
	m.info = layer.Info{
		Identity: layer.Identity{Format: format, Size: m.parts[len(m.parts)-1].end},
		Type:     "raw", ReadOnly: "it is split into parts",
	}
	return m, nil
}

// findParts returns the parts from the first to the last that is there.
func findParts(given hostfs.File, env layer.Env) (parts []part, err error) {
	name, ok := parseName(given.Name())
	beside := func(name string) (int64, bool) {
		f, err := env.OpenFile(false, name)
		if err != nil {
			return 0, false
		}
		return f.Size(), true
	}
	if !ok && continuesRaw(given, beside) {
		name = unnumberedFirst(given.Name())
		env.Warn(layer.Errorf(given.Name(), "it is read as the first part of a split disk, which goes on in %s", name.of(2)).
			Advise("to read it alone, pass --format raw"))
	} else if !ok {
		return nil, layer.Errorf(given.Name(), "it is not named like a part of a split raw disk").Advise("such a name ends in .000, .001 and so on")
	}
	found := 0 // how many of parts come up to the last that is there
	for number := 0; number <= name.number || len(parts)-found <= maxMissingInARow; number++ {
		f, err := given, error(nil)
		if number != name.number {
			f, err = env.OpenFile(false, name.of(number))
		}
		switch {
		case err == nil && number > maxNumber:
			return nil, layer.Errorf(given.Name(), "its parts are numbered past the limit of %d", maxNumber).Advise("join them with cat")
		case err == nil:
			parts = append(parts, part{file: f})
			found = len(parts)
		case !errors.Is(err, fs.ErrNotExist):
			return nil, err
		case number > 0:
			parts = append(parts, part{fault: layer.Errorf(given.Name(), "its part %s is missing", name.of(number)).
				Advise("put it beside the others, or pass --salvage to read the rest").Wrap(fs.ErrNotExist)})
		}
	}
	return parts[:found], nil
}

// arrange gives the parts their places. All but the last have one size.
func arrange(parts []part) []part {
	last := len(parts) - 1
	var partBytes, total int64
	for i, p := range parts {
		if p.file != nil {
			if total += p.file.Size(); i < last {
				partBytes = max(partBytes, p.file.Size())
			}
		}
	}
	// split -n gives the bytes that are left over to the last part, or one to each of the first.
	slack, lastBytes := int64(0), parts[last].file.Size()
	if total%layer.SectorSize == 0 {
		slack = 1
	}
	sizeKnown := last == 0 || lastBytes <= partBytes+slack*int64(last)
	var at int64
	for i := range parts {
		p := &parts[i]
		size := partBytes
		if p.file != nil && (i == last || sizeKnown && p.file.Size() >= partBytes-slack) {
			size = p.file.Size()
		} else if p.file != nil {
			p.fault = layer.Errorf(p.file.Name(), "this part has %d bytes and another has %d, so it is cut off", p.file.Size(), max(partBytes, lastBytes)).
				Advise("copy it again, or pass --salvage to read the rest; if the parts were made unequal, join them with cat")
		}
		p.start, p.end = at, min(at+size, layer.MaxOffset)
		if at = p.end; !sizeKnown {
			// Nothing says where the later parts belong.
			p.end = max(p.end, lastBytes)
			return parts[:1]
		}
	}
	return parts
}

func (m *image) Info() *layer.Info { return &m.info }

func (m *image) Map(off, length int64) layer.Run {
	p := &m.parts[sort.Search(len(m.parts), func(i int) bool { return m.parts[i].end > off })]
	if length = min(length, p.end-off); p.fault != nil && (p.file == nil || off-p.start >= p.file.Size()) {
		return layer.Unreadable(length, p.fault)
	}
	return layer.StoredRun(p.file, off-p.start, length)
}

func (m *image) Check(c *layer.Checker) {
	for _, p := range m.parts {
		if p.fault != nil {
			c.Report(layer.Damage, p.fault)
		}
	}
}
