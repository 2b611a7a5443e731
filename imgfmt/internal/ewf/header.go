package ewf

import (
	"bytes"
	"encoding/binary"
	"encoding/xml"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/utf16text"
)

const (
	keySoftware = "av"
	keyAcquired = "m"
	keySystem   = "u"
)

// caseFields gives the key of each value in a header, its element in an xheader, and its name in a report.
var caseFields = []struct{ key, element, name string }{
	{"c", "case_number", "case number"},
	{"n", "evidence_number", "evidence number"},
	{"a", "description", "description"},
	{"e", "examiner_name", "examiner"},
	{"t", "notes", "notes"},
	{"md", "model", "model"},
	{"sn", "serial_number", "serial number"},
	{"l", "device_label", "device label"},
	{keySoftware, "acquiry_software_version", ""}, // it is the layer's creator
	{"ov", "acquiry_operating_system", "acquired on"},
	{keyAcquired, "acquiry_date", "acquisition date"},
	{keySystem, "system_date", "system date"},
}

// record keeps the first value that any section gives.
func (d *description) record(key, value string) {
	if d.caseData[key] == "" {
		d.caseData[key] = strings.TrimSpace(value)
	}
}

// readHeader reads a header or header2. The third line has keys and the fourth their values, between tabs.
func (d *description) readHeader(s section) error {
	b, err := s.readText()
	if err != nil {
		return err
	}
	lines := strings.SplitN(decodeText(b), "\n", 5)
	if len(lines) < 4 {
		return nil
	}
	rest := lines[3]
	for key := range strings.SplitSeq(strings.TrimSpace(lines[2]), "\t") {
		var value string
		value, rest, _ = strings.Cut(rest, "\t")
		for _, field := range caseFields {
			if field.key == key {
				d.record(key, value)
			}
		}
	}
	return nil
}

// decodeText takes text that is no Unicode to be in the commonest code page, since none is recorded.
func decodeText(b []byte) string {
	if text, found := bytes.CutPrefix(b, []byte{0xff, 0xfe}); found {
		return utf16text.Decode(text, binary.LittleEndian)
	}
	if text, found := bytes.CutPrefix(b, []byte{0xfe, 0xff}); found {
		return utf16text.Decode(text, binary.BigEndian)
	}
	if b, _, _ = bytes.Cut(b, []byte{0}); !utf8.Valid(b) {
		b, _ = charmap.Windows1252.NewDecoder().Bytes(b) // every byte has a meaning there
	}
	return string(b)
}

// element is a value in an xheader or xhash section.
type element struct {
	XMLName xml.Name
	Text    string `xml:",chardata"`
}

func readElements(s section) ([]element, error) {
	text, err := s.readText()
	if err != nil {
		return nil, err
	}
	var root struct {
		Elements []element `xml:",any"`
	}
	// libewf does not escape what the examiner typed.
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.Strict = false
	_ = decoder.Decode(&root) // the text passed its checksum, and what could be read is kept
	return root.Elements, nil
}

func (d *description) readXHeader(s section) error {
	elements, err := readElements(s)
	for _, e := range elements {
		for _, field := range caseFields {
			if field.element == e.XMLName.Local {
				d.record(field.key, e.Text)
			}
		}
	}
	return err
}

// instant reads a date in seconds since 1970, as header2 and linen give it.
func instant(date string) time.Time {
	if seconds, err := strconv.ParseUint(date, 10, 32); err == nil && seconds != 0 {
		return time.Unix(int64(seconds), 0).UTC()
	}
	return time.Time{}
}

func (d *description) acquired() time.Time { return instant(d.caseData[keyAcquired]) }

// formatDate also reads a header's "2002 3 4 10 19 59", whose time zone is not recorded.
func formatDate(date string) string {
	if t := instant(date); !t.IsZero() {
		return t.Format(time.RFC3339)
	}
	var year, month, day, hour, minute, second int
	if _, err := fmt.Sscan(date, &year, &month, &day, &hour, &minute, &second); err != nil {
		return date
	}
	return fmt.Sprintf("%04d-%02d-%02d %02d:%02d:%02d, local time", year, month, day, hour, minute, second)
}

func (d *description) caseProperties() (properties []layer.Property) {
	for _, field := range caseFields {
		value := d.caseData[field.key]
		if field.key == keyAcquired || field.key == keySystem {
			value = formatDate(value)
		}
		if field.name != "" {
			properties = append(properties, layer.Property{Name: field.name, Value: value})
		}
	}
	return properties
}
