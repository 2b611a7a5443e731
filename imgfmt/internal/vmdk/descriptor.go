package vmdk

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	maxDescriptorBytes = 16 << 20
	maxExtents         = 1 << 16
	maxSettings        = 4096
	maxLineBytes       = 64 << 10
	maxSectors         = layer.MaxDiskBytes / layer.SectorSize

	noParentCID = "ffffffff"
)

type access uint8

const (
	readWrite access = iota
	readOnly
	noAccess
)

var accessWords = map[string]access{"RW": readWrite, "RDONLY": readOnly, "RONLY": readOnly, "NOACCESS": noAccess}

type extentKind uint8

const (
	flatExtent extentKind = iota
	sparseExtent
	zeroExtent
)

var extentWords = map[string]extentKind{
	"FLAT": flatExtent, "VMFS": flatExtent, "VMFSRAW": flatExtent, "VMFSRDM": flatExtent, "VMFSRDMP": flatExtent,
	"SPARSE": sparseExtent, "VMFSSPARSE": sparseExtent, "SESPARSE": sparseExtent,
	"ZERO": zeroExtent,
}

// extentLine is one line of a descriptor's second section.
type extentLine struct {
	access        access
	kind          extentKind
	sectors       int64
	name          string // in the descriptor's code page
	offsetSectors int64
}

// descriptor is a parsed descriptor. It is never written back: writing patches
// the content ID in place, so every other byte survives.
type descriptor struct {
	settings []layer.Property // in the descriptor's code page
	extents  []extentLine
	page     encoding.Encoding
	// hidden says that extent lines follow the NUL that ends the text.
	hidden bool
	places map[string]int // in settings, by the name in lower case
	// settingLines counts repeats too.
	settingLines int
	// ownSectors is the capacity of the extent that the descriptor is embedded in, or 0.
	ownSectors int64
	// assumed says that the extent line is unusable, and the header stands in for it.
	assumed bool
}

const blanks = " \t\v\f\x1a"

var (
	// extentShape matches what is meant as an extent line even if it is damaged.
	// Passing over one would shift every later extent.
	extentShape = regexp.MustCompile(`(?i)^(?:(?:RW|RD?ONLY|NOACCESS)\b[^=]*(?:"|$)|[^="]*\b\d+\s+[a-z]+\s*"|[^="]*\b(?:FLAT|(?:VMFS|SE)?SPARSE|ZERO|VMFS\w*)\s*(?:"|$))`)
	// descriptorSign matches a line that only a descriptor has.
	descriptorSign = regexp.MustCompile(`(?im)(?:^|\r)[ \t]*(?:#\s*Disk\s*DescriptorFile|(?:createType|parentCID|encryption\.\w+)\s*=|(?:RW|RD?ONLY|NOACCESS)\s+\d+\s+[a-z]+\b)`)
	extentSign     = regexp.MustCompile(`(?i)\b(?:RW|RD?ONLY|NOACCESS)\s+\d+\s+[a-z]+`)
)

// extentLineError is a fault in a line that is meant to describe an extent.
type extentLineError struct{ error }

// parseDescriptor takes ownSectors as the field of that name.
func parseDescriptor(path string, raw []byte, ownSectors int64) (*descriptor, error) {
	text, padding := charset.ToText(raw)
	d := &descriptor{places: make(map[string]int), ownSectors: ownSectors, hidden: extentSign.MatchString(padding)}
	text = strings.ReplaceAll(text, "\r\n", "\n")
	number, fatal := 0, false
	var problem *layer.Error
	for line := range strings.SplitSeq(strings.ReplaceAll(text, "\r", "\n"), "\n") {
		number++
		if err := d.addLine(strings.Trim(line, blanks)); err != nil {
			fatal = problem != nil || ownSectors == 0 || !errors.As(err, new(extentLineError))
			problem = cmp.Or(problem, layer.Errorf(path, "line %d of the descriptor %v", number, err).
				Advise("correct that line in a copy of the descriptor"))
		}
		if fatal {
			break
		}
	}
	if d.encrypted() {
		return nil, layer.Errorf(path, "the disk is encrypted").Advise("decrypt it in VMware first").Wrap(errors.ErrUnsupported)
	}
	// The parentCID shows that what matters of the descriptor is still there.
	if ownSectors > 0 && !fatal && d.raw("parentCID") != "" && d.lacksOwnExtent(problem != nil) {
		d.extents, d.assumed = []extentLine{{kind: sparseExtent, sectors: ownSectors}}, true
	} else if problem != nil {
		return nil, problem
	}
	if !charset.IsUTF16(raw) {
		d.page = charset.CodePage(d.raw("encoding"))
	}
	return d, d.validate(path)
}

// lacksOwnExtent reports whether an embedded descriptor lists no other extent,
// and fails to describe its own. qemu never reads that line, so writers get away with this.
func (d *descriptor) lacksOwnExtent(skippedLine bool) bool {
	if len(d.extents) == 1 && !skippedLine {
		return d.extents[0].kind != sparseExtent || d.extents[0].sectors == 0
	}
	return len(d.extents) == 0
}

func (d *descriptor) addLine(line string) error {
	line = strings.TrimSpace(strings.TrimPrefix(line, "\ufeff"))
	if line == "" || line[0] == '#' {
		return nil
	}
	if len(line) > maxLineBytes {
		return fmt.Errorf("is past the limit of %d bytes", maxLineBytes)
	}
	word, rest := cutField(line)
	if access, ok := accessWords[strings.ToUpper(word)]; ok && !strings.HasPrefix(rest, "=") {
		if err := d.addExtent(access, rest); err != nil {
			return extentLineError{err}
		}
		return nil
	}
	name, value, ok := strings.Cut(line, "=")
	if plainSetting := ok && !strings.Contains(name, `"`); !plainSetting && len(line) < 1024 && extentShape.MatchString(line) {
		return extentLineError{fmt.Errorf("looks like an extent, but starts with %.40q and not RW, RDONLY or NOACCESS", word)}
	}
	if !ok {
		return nil
	}
	value, rest = unquote(strings.TrimSpace(value))
	if err := refuseJoinedExtent(rest); err != nil {
		return err
	}
	return d.addSetting(strings.TrimSpace(name), value)
}

// refuseJoinedExtent looks at the end of a line, which is otherwise ignored, for
// an extent that has lost its line break.
func refuseJoinedExtent(rest string) error {
	if rest, _, _ = strings.Cut(rest, "#"); extentSign.MatchString(rest) {
		return errors.New("goes on with an extent, which needs a line of its own")
	}
	return nil
}

// cutField splits off the first field of s. A quote also ends a field.
func cutField(s string) (field, rest string) {
	end := strings.IndexAny(s, blanks+"\"")
	if nbsp := strings.Index(s, "\u00a0"); nbsp >= 0 && (end < 0 || nbsp < end) {
		end = nbsp
	}
	if end < 0 {
		return s, ""
	}
	return s[:end], strings.TrimSpace(s[end:])
}

// unquote returns a setting's value, and what of s lies outside quotes.
func unquote(s string) (value, outside string) {
	if inner, ok := strings.CutPrefix(s, `"`); ok {
		if value, rest, ok := cutQuoted(inner); ok {
			return value, rest
		}
		return inner, ""
	}
	value, _, _ = strings.Cut(strings.ReplaceAll(s, "\t", " "), " #")
	return strings.TrimSpace(value), value
}

// cutQuoted ends a quoted string at the first quote that ends a field, or else
// at the last quote, since names are written without escapes.
func cutQuoted(s string) (inner, rest string, ok bool) {
	end := strings.LastIndexByte(s, '"')
	if end < 0 {
		return "", "", false
	}
	for i := range end {
		if s[i] == '"' && strings.IndexByte(blanks, s[i+1]) >= 0 {
			end = i
			break
		}
	}
	return s[:end], strings.TrimSpace(s[end+1:]), true
}

func (d *descriptor) addSetting(name, value string) error {
	i := d.find(name)
	switch d.settingLines++; {
	case d.settingLines > maxSettings:
		return fmt.Errorf("is past the limit of %d settings", maxSettings)
	case i < 0:
		d.places[strings.ToLower(name)] = len(d.settings)
		d.settings = append(d.settings, layer.Property{Name: name, Value: value})
	case d.settings[i].Value != value && slices.Contains([]string{"cid", "parentcid", "parentfilenamehint"}, strings.ToLower(name)):
		return fmt.Errorf("gives %s a second, different value", name)
	default:
		d.settings[i].Value = value
	}
	return nil
}

func (d *descriptor) addExtent(access access, rest string) (err error) {
	if len(d.extents) == maxExtents {
		return fmt.Errorf("is past the limit of %d extents", maxExtents)
	}
	e := extentLine{access: access}
	field, rest := cutField(rest)
	if e.sectors, err = parseSectors(field, "size"); err != nil {
		return err
	}
	field, rest = cutField(rest)
	var known bool
	if e.kind, known = extentWords[strings.ToUpper(field)]; !known {
		return fmt.Errorf("has the unknown extent type %.40q", field)
	}
	if quoted, ok := strings.CutPrefix(rest, `"`); ok {
		if e.name, rest, ok = cutQuoted(quoted); !ok {
			return fmt.Errorf("has a file name with no closing quote")
		}
	} else {
		e.name, rest = cutField(rest)
	}
	if own := d.ownSectors > 0 && len(d.extents) == 0; e.name == "" && !own && e.kind != zeroExtent && access != noAccess {
		return fmt.Errorf("names no file for its extent")
	}
	if err := refuseJoinedExtent(rest); err != nil {
		return err
	}
	// A word in the offset's place identifies a device. Anything else there is
	// meant as the offset, and taking it for 0 would shift the whole extent.
	rest, _, _ = strings.Cut(rest, "#")
	if first, _ := utf8.DecodeRuneInString(rest); e.kind == flatExtent && !unicode.IsLetter(first) && strings.ContainsFunc(rest, unicode.IsDigit) {
		field, _ = cutField(rest)
		field = cmp.Or(field, rest)
		if e.offsetSectors, err = parseSectors(field, "offset"); err != nil {
			return err
		}
	}
	d.extents = append(d.extents, e)
	return nil
}

func parseSectors(field, what string) (int64, error) {
	if field == "" || strings.Trim(field, "0123456789") != "" {
		return 0, fmt.Errorf("has the %s %.40q, which is not a number of sectors", what, field)
	}
	n, err := strconv.ParseInt(field, 10, 64)
	if err != nil || n > maxSectors {
		return 0, fmt.Errorf("has the %s %.40s sectors, past the limit of %d TiB", what, field, layer.MaxDiskBytes>>40)
	}
	return n, nil
}

func (d *descriptor) validate(path string) error {
	if len(d.extents) == 0 {
		return layer.Errorf(path, "the descriptor lists no extent").Advise(layer.AdviceCopy)
	}
	if d.size() > layer.MaxDiskBytes {
		return layer.TooLarge(path)
	}
	if value := d.raw("parentCID"); value != "" && canonicalCID(value) == "" {
		return layer.Errorf(path, "the descriptor's parentCID %.40q is not a 32-bit hexadecimal number", value).
			Advise("correct that line in a copy of the descriptor")
	}
	return nil
}

func (d *descriptor) size() (bytes int64) {
	for _, e := range d.extents {
		// Saturating, since 65,536 extents of the largest size would overflow.
		bytes = min(bytes+e.sectors*layer.SectorSize, 2*layer.MaxDiskBytes)
	}
	return bytes
}

func (d *descriptor) find(name string) int {
	if i, ok := d.places[strings.ToLower(name)]; ok {
		return i
	}
	return -1
}

func (d *descriptor) raw(name string) string {
	if i := d.find(name); i >= 0 {
		return d.settings[i].Value
	}
	return ""
}

func (d *descriptor) get(name string) string { return charset.Decode(d.page, d.raw(name)) }

func (d *descriptor) encrypted() bool {
	return strings.Contains(strings.ToLower(d.raw("ddb.iofilters")), "vmcrypt") ||
		slices.ContainsFunc(d.settings, func(p layer.Property) bool {
			return strings.HasPrefix(strings.ToLower(p.Name), "encryption") && p.Value != ""
		})
}

// database returns the entries of the disk database.
func (d *descriptor) database() []layer.Property {
	var entries []layer.Property
	for _, p := range d.settings {
		if strings.HasPrefix(strings.ToLower(p.Name), "ddb.") {
			entries = append(entries, layer.Property{Name: charset.Decode(d.page, p.Name), Value: charset.Decode(d.page, p.Value)})
		}
	}
	return entries
}
