package locate

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"
)

// fold makes names equal that Windows or macOS would take for the same.
func fold(name string) string { return strings.ToLower(strings.ToUpper(norm.NFC.String(name))) }

// SameText reports whether two names differ at most in how their accents are composed.
func SameText(a, b string) bool { return norm.NFC.String(a) == norm.NFC.String(b) }

// foreignRoot matches a drive letter, a UNC path or an ESXi datastore.
var foreignRoot = regexp.MustCompile(`^(?:[A-Za-z]:/|//|\[[^/\]]*\] )`)

// components splits a path from any machine. It leaves out the root.
func components(recorded string) []string {
	path := foreignRoot.ReplaceAllString(strings.ReplaceAll(recorded, `\`, "/"), "")
	parts := strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
	return slices.DeleteFunc(parts, func(part string) bool { return part == "." })
}

// baseNames returns what the last part of a recorded path may be.
func baseNames(recorded string) []string {
	parts := components(recorded)
	if len(parts) == 0 {
		return []string{"."}
	}
	base := parts[len(parts)-1]
	if i := strings.LastIndexByte(base, ':'); i >= 0 && i+1 < len(base) { // classic Mac OS, or C:name
		return []string{base, base[i+1:]}
	}
	return []string{base}
}

// asWritten returns the paths on this host that a recorded path may mean as it
// stands, for an image in dir.
func asWritten(dir, recorded string) (paths []string) {
	for _, path := range slices.Compact([]string{recorded, strings.ReplaceAll(recorded, `\`, "/")}) {
		if !filepath.IsAbs(path) {
			path = filepath.Join(dir, path)
		}
		paths = append(paths, filepath.Clean(path))
	}
	return paths
}

// lookedFor lists, for a message, where recorded paths point and where their
// files would lie beside an image in dir.
func lookedFor(dir string, recorded []string) (paths []string) {
	for _, name := range recorded {
		if written := asWritten(dir, name); !foreignRoot.MatchString(strings.ReplaceAll(name, `\`, "/")) {
			paths = appendNew(paths, written[len(written)-1])
		}
		paths = appendNew(paths, filepath.Join(dir, baseNames(name)[0]))
	}
	return paths
}

// endsInName reports whether one of the recorded paths ends in the file name base.
func endsInName(recorded []string, base string) bool {
	base = fold(base)
	return slices.ContainsFunc(recorded, func(path string) bool {
		return slices.ContainsFunc(baseNames(path), func(name string) bool { return fold(name) == base })
	})
}

// BaseName returns the last part of a path from any machine.
func BaseName(recorded string) string { return baseNames(recorded)[0] }
