package guesttree

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	// maxFstabLines bounds the mounts of one system.
	maxFstabLines = 1024
	// maxValueBytes bounds a name that is shown.
	maxValueBytes = 255
)

// decodeText obeys a byte-order mark, and leaves all other text as it is.
func decodeText(stored []byte) string {
	if text, _, err := transform.Bytes(unicode.BOMOverride(encoding.Nop.NewDecoder()), stored); err == nil {
		return string(text)
	}
	return string(stored)
}

// configLines yields, with their numbers, the lines that are neither blank nor comments.
func configLines(text string) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)
		for i, line := range strings.Split(text, "\n") {
			if line = strings.TrimSpace(line); line != "" && line[0] != '#' && !yield(i+1, line) {
				return
			}
		}
	}
}

func firstLine(text string) string {
	for _, line := range configLines(text) {
		return line[:min(len(line), maxValueBytes)]
	}
	return ""
}

// shellValue returns what a file of NAME=value lines, such as os-release, sets a name to.
func shellValue(text, name string) (value string) {
	for _, line := range configLines(text) {
		if rest, ok := strings.CutPrefix(line, name+"="); ok {
			value = shellEscape.ReplaceAllString(unquote(rest), "$1")
		}
	}
	return value[:min(len(value), maxValueBytes)]
}

var (
	shellEscape = regexp.MustCompile("\\\\([\\\\\"'$`])")
	// fstab writes a byte as \040, and udev as \x20.
	byteEscape = regexp.MustCompile(`\\([0-3][0-7][0-7]|x[0-9a-fA-F]{2})`)
	fstabField = regexp.MustCompile(`(?:"[^"]*"|\S)+`)
)

func unquote(text string) string {
	if len(text) >= 2 && text[0] == text[len(text)-1] && (text[0] == '"' || text[0] == '\'') {
		return text[1 : len(text)-1]
	}
	return text
}

func unescape(field string) string {
	return byteEscape.ReplaceAllStringFunc(field, func(escape string) string {
		b, _ := strconv.ParseUint("0"+escape[1:], 0, 8) // the pattern admits only bytes
		return string([]byte{byte(b)})
	})
}

// fstabLine is a line of an fstab.
type fstabLine struct {
	number      int
	device, dir string
	fsType      string
	options     []string
	// linkedDepth is how many folders deep dir lies once the root volume's links are followed.
	linkedDepth int
	// problem says why the line cannot be followed at all.
	problem error
}

func parseFstab(text string) (lines []fstabLine) {
	for number, line := range configLines(text) {
		fields := fstabField.FindAllString(line, 4)
		l := fstabLine{number: number}
		if len(lines) == maxFstabLines {
			l.problem = fmt.Errorf("this line and the rest are past the limit of %d", maxFstabLines)
		} else if len(fields) < 2 {
			l.problem = errors.New("the line needs a device and a folder")
		}
		fields = append(fields, "", "", "")
		l.device, l.dir, l.fsType = unescape(fields[0]), path.Clean(unescape(fields[1])), fields[2]
		l.options = strings.Split(unescape(fields[3]), ",")
		if lines = append(lines, l); len(lines) > maxFstabLines {
			break
		}
	}
	return lines
}

// option returns the last value that the line gives an option.
func (l fstabLine) option(name string) (value string) {
	for _, option := range l.options {
		if rest, ok := strings.CutPrefix(option, name+"="); ok {
			value = unquote(rest)
		}
	}
	return value
}

func (l fstabLine) has(option string) bool { return slices.Contains(l.options, option) }

func (l fstabLine) isBind() bool { return l.has("bind") || l.has("rbind") }

// onDisk reports whether the line mounts, at boot, something that a disk holds.
// What it leaves out is memory, the network, swap space and removable media.
func (l fstabLine) onDisk() bool {
	if !strings.HasPrefix(l.dir, "/") || l.dir == "/" || l.fsType == "swap" || l.has("noauto") && !l.has("x-systemd.automount") {
		return false
	}
	if l.isBind() {
		return !slices.ContainsFunc([]string{"/proc", "/sys", "/dev", "/run"}, func(dir string) bool { return strings.HasPrefix(l.device+"/", dir+"/") })
	}
	return strings.Contains(l.device, "=") || strings.HasPrefix(l.device, "/") && !strings.HasPrefix(l.device, "//") && l.fsType != "tmpfs" && l.fsType != "proc"
}

// inMountOrder returns the lines to follow, each after those that it lies in or
// binds, whatever their order in the file.
func inMountOrder(lines []fstabLine) []fstabLine {
	lines = slices.DeleteFunc(slices.Clone(lines), func(l fstabLine) bool { return l.problem == nil && !l.onDisk() })
	depth := func(l fstabLine) int {
		n := 2 * max(len(splitPath(l.dir)), l.linkedDepth)
		if l.isBind() {
			n = max(n, 2*len(splitPath(l.device))) + 1
		}
		return n
	}
	slices.SortStableFunc(lines, func(a, b fstabLine) int { return cmp.Compare(depth(a), depth(b)) })
	return lines
}
