package lvm

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const (
	maxDepth  = 16
	maxTokens = 2 << 20 // a linear volume takes about 50
)

// section is a named block of metadata text.
type section struct {
	name     string
	settings []setting
	sections []*section
}

// setting holds the elements of a list, or else one value, without quotes.
type setting struct {
	key    string
	values []string
}

func (s *section) list(key string) []string {
	if i := slices.IndexFunc(s.settings, func(v setting) bool { return v.key == key }); i >= 0 {
		return s.settings[i].values
	}
	return nil
}

// text returns "" for a setting that is missing.
func (s *section) text(key string) string {
	if values := s.list(key); len(values) == 1 {
		return values[0]
	}
	return ""
}

// number returns -1 for a setting that is missing or no natural number.
func (s *section) number(key string) int64 { return natural(s.text(key)) }

func natural(text string) int64 {
	n, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return -1
	}
	return int64(n)
}

// hasFlag looks in both lists, as LVM moves flags to where old tools ignore them.
func (s *section) hasFlag(flag string) bool {
	return slices.Contains(s.list("status"), flag) || slices.Contains(s.list("flags"), flag)
}

// segmentType returns a segment's type without the flags that may follow it.
func (s *section) segmentType() string {
	name, _, _ := strings.Cut(s.text("type"), "+")
	return name
}

// children returns the sections inside the one of this name.
func (s *section) children(name string) []*section {
	if i := slices.IndexFunc(s.sections, func(c *section) bool { return c.name == name }); i >= 0 {
		return s.sections[i].sections
	}
	return nil
}

// A token's kind is one of these, or else its own punctuation mark.
const (
	endToken   = 0
	valueToken = 'v'
	badToken   = '?'

	punctuation = "{}[]=,"
	spaces      = " \t\r\n"
)

type parser struct {
	text   string
	pos    int
	tokens int
}

// parseText returns the top level of a metadata text, which ends at a NUL.
func parseText(text string) (*section, error) {
	text, _, _ = strings.Cut(text, "\x00")
	p := parser{text: text}
	var top section
	if p.parseSection(&top, 0) {
		return &top, nil
	}
	if p.tokens > maxTokens {
		return nil, fmt.Errorf("its text is over the limit of %d tokens", maxTokens)
	}
	return nil, fmt.Errorf("its text is malformed at line %d", 1+strings.Count(text[:p.pos], "\n"))
}

func (p *parser) parseSection(s *section, depth int) bool {
	for depth <= maxDepth {
		kind, name := p.next()
		if kind != valueToken {
			return depth == 0 && kind == endToken || depth > 0 && kind == '}'
		}
		switch kind, _ = p.next(); kind {
		case '{':
			child := &section{name: name}
			if !p.parseSection(child, depth+1) {
				return false
			}
			s.sections = append(s.sections, child)
		case '=':
			values, ok := p.parseValues()
			if !ok {
				return false
			}
			s.settings = append(s.settings, setting{name, values})
		default:
			return false
		}
	}
	return false
}

func (p *parser) parseValues() (values []string, ok bool) {
	kind, value := p.next()
	if kind != '[' {
		return []string{value}, kind == valueToken
	}
	for {
		switch kind, value = p.next(); kind {
		case valueToken:
			values = append(values, value)
		case ',':
		default:
			return values, kind == ']'
		}
	}
}

// next returns one token. Escapes stay as they are: only descriptions and
// device paths have any, and those are only shown.
func (p *parser) next() (kind byte, value string) {
	if p.tokens++; p.tokens > maxTokens {
		return badToken, ""
	}
	for p.pos < len(p.text) {
		start, c := p.pos, p.text[p.pos]
		p.pos++
		switch {
		case strings.IndexByte(spaces, c) >= 0:
		case strings.IndexByte(punctuation, c) >= 0:
			return c, ""
		case c == '#':
			p.skipTo("\n")
		case c == '"':
			for p.skipTo(`"\`); p.pos < len(p.text); p.skipTo(`"\`) {
				if p.pos++; p.text[p.pos-1] == '"' {
					return valueToken, p.text[start+1 : p.pos-1]
				}
				p.pos = min(p.pos+1, len(p.text))
			}
			return badToken, ""
		default:
			p.skipTo(spaces + punctuation + `#"`)
			return valueToken, p.text[start:p.pos]
		}
	}
	return endToken, ""
}

// skipTo moves to the next of the given bytes, or to the end.
func (p *parser) skipTo(stops string) {
	for p.pos < len(p.text) && strings.IndexByte(stops, p.text[p.pos]) < 0 {
		p.pos++
	}
}
