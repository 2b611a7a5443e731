package vmdk

import (
	"bytes"
	"regexp"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// editor changes a descriptor where it lies. No character ever moves, so unknown
// lines and the encoding survive, and a torn write leaves every other line whole.
type editor struct {
	*source
	content []byte
	// Character i of the text is content[first+i*stride].
	first, stride int
	// content[low:high] holds the changes that are not saved yet.
	low, high int
}

// place is where a setting's line starts in the text, and where its value is.
type place struct{ line, start, end int }

var plainValue = regexp.MustCompile(`^[^\x21-\x7e]*"?\{?(?:0[xX])?([-\w:@,]*)`)

func (s *source) edit() (*editor, error) {
	content, err := s.read()
	e := &editor{source: s, content: content}
	_, e.first, e.stride = charset.ASCIIView(content)
	return e, err
}

func (e *editor) text() []byte {
	view, _, _ := charset.ASCIIView(e.content)
	text, _, _ := bytes.Cut(view, []byte{0})
	return text
}

// places finds every line that sets a key.
func (e *editor) places(key string) (found []place) {
	text := e.text()
	for start, end := 0, 0; start < len(text); start = end + 1 {
		for end = start; end < len(text) && text[end] != '\n' && text[end] != '\r'; {
			end++
		}
		name, value, ok := bytes.Cut(text[start:end], []byte("="))
		if ok && bytes.EqualFold(bytes.TrimFunc(name, func(r rune) bool { return r <= ' ' || r > '~' }), []byte(key)) {
			match, at := plainValue.FindSubmatchIndex(value), end-len(value)
			found = append(found, place{start, at + match[2], at + match[3]})
		}
	}
	return found
}

// put overwrites the text from a character on, or extends it.
func (e *editor) put(at int, characters string) {
	low, high := at*e.stride, (at+len(characters))*e.stride
	e.content = append(e.content, make([]byte, max(high-len(e.content), 0))...)
	clear(e.content[low:high])
	for i := range len(characters) {
		e.content[low+e.first+i*e.stride] = characters[i]
	}
	if e.high == 0 {
		e.low = low
	}
	e.low, e.high = min(e.low, low), max(e.high, high)
}

// save makes the changes durable, in one write.
func (e *editor) save() error {
	low, high := e.low, e.high
	if e.low, e.high = 0, 0; high == 0 {
		return nil
	}
	return e.file.WriteDurably(e.content[low:high], e.offset+int64(low))
}

// replace changes a key's value wherever that is as long as the new one, and
// reports whether it was so in the line that counts.
func (e *editor) replace(key, value string) (replaced bool) {
	for _, p := range e.places(key) {
		if replaced = p.end-p.start == len(value); replaced {
			e.put(p.start, value)
		}
	}
	return replaced
}

// cidWidth returns how many digits a key has room for in a CID.
func (e *editor) cidWidth(key string) int {
	width := cidDigits
	for _, p := range e.places(key) {
		width = min(width, p.end-p.start)
	}
	return width
}

// replaceCID takes a CID whose digits before the key's cidWidth are zeros.
func (e *editor) replaceCID(key, cid string) {
	for _, p := range e.places(key) {
		padded := strings.Repeat("0", p.end-p.start) + cid
		e.put(p.start, padded[len(cid):])
	}
}

// cannotTear reports whether all that a key's values take lies in one sector.
func (e *editor) cannotTear(key string) bool {
	found := e.places(key)
	if len(found) == 0 {
		return true
	}
	start, end := found[0].start*e.stride, found[len(found)-1].end*e.stride
	return layer.InOneSector(e.file, e.offset+int64(start), int64(end-start))
}

// set durably gives a key of the disk database a value of any length.
func (e *editor) set(key, value string) error {
	if e.replace(key, value) {
		return e.save()
	}
	old := e.places(key)
	if err := e.add(key + ` = "` + value + `"`); err != nil {
		return err
	}
	for _, p := range old {
		e.put(p.line, "#")
	}
	return e.save()
}

// addition returns the characters that add a line, which may follow some that
// only pad the sector before them, and where each starts.
func (e *editor) addition(line string) (characters string, padAt, at int) {
	text := e.text()
	padAt, at, characters = len(text), len(text), line+"\n"
	if !bytes.HasSuffix(text, []byte("\n")) {
		characters = "\n" + characters
	}
	if start := e.offset + int64(at*e.stride); !layer.InOneSector(e.file, start, int64((len(characters)+1)*e.stride)) {
		at = int(layer.RoundUp(start, sector)-e.offset) / e.stride
	}
	// Anything may follow the old end of the text.
	if (at+len(characters))*e.stride < len(e.content) {
		characters += "\x00"
	}
	return characters, padAt, at
}

// hasRoom reports whether a line can be added. A descriptor that is a file can grow.
func (e *editor) hasRoom(line string) bool {
	characters, _, at := e.addition(line)
	return e.offset == 0 || (at+len(characters))*e.stride <= len(e.content)
}

// add durably appends a line, which a crash leaves whole or absent: it lies in one
// sector, and is behind the end of the text until the padding is written.
func (e *editor) add(line string) error {
	if !e.hasRoom(line) {
		return layer.CannotRecord(e.file, "its descriptor has no room for another line")
	}
	characters, padAt, at := e.addition(line)
	e.put(at, characters)
	if err := e.save(); err != nil || at == padAt {
		return err
	}
	e.put(padAt, strings.Repeat("\n", at-padAt))
	return e.save()
}

// remove durably takes back what add wrote for a key.
func (e *editor) remove(key string) error {
	found, text := e.places(key), e.text()
	if len(found) == 0 {
		return nil
	}
	if line := found[0].line; bytes.Count(text[line:], []byte("\n")) == 1 && bytes.HasSuffix(text, []byte("\n")) {
		end := min(len(bytes.TrimRight(text[:line], "\n"))+1, line)
		if e.offset == 0 {
			return e.truncate(end)
		}
		e.put(end, string(make([]byte, len(text)-end)))
		return e.save()
	}
	for _, p := range found {
		e.put(p.line, "#")
	}
	return e.save()
}

func (e *editor) truncate(characters int) error {
	e.content = e.content[:characters*e.stride]
	if err := e.file.Truncate(int64(len(e.content))); err != nil {
		return err
	}
	return e.file.Sync()
}
