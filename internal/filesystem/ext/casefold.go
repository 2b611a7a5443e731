package ext

import (
	"errors"
	"io/fs"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// lookupCasefolded finds a name in any case. The index hashes folded names, but
// beyond ASCII the guest's Unicode tables may differ from ours. So there a miss
// proves nothing, and the very name must win over one that folds alike.
func (in *inode) lookupCasefolded(name string) (id filesystem.ID, err error) {
	folded := fold(name)
	for _, matches := range []func(dirent) bool{
		func(entry dirent) bool { return string(entry.name()) == name },
		func(entry dirent) bool { return fold(string(entry.name())) == folded },
	} {
		id, err = in.find(in.hasherOf(folded), matches)
		if errors.Is(err, fs.ErrNotExist) && !isASCII(name) {
			id, err = in.find(nil, matches)
		}
		if err == nil {
			break
		}
	}
	return id, err
}

func fold(name string) string {
	switch {
	case isASCII(name):
		return strings.ToLower(name)
	case !utf8.ValidString(name):
		return name
	}
	return norm.NFD.String(cases.Fold().String(norm.NFD.String(name)))
}

func isASCII(name string) bool {
	return !strings.ContainsFunc(name, func(r rune) bool { return r >= utf8.RuneSelf })
}
