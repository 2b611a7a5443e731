package ewf

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

const (
	// maxSegments is what a segment's number can count.
	maxSegments = 1<<16 - 1
	// The extensions run from E01 to E99, and from EAA to ZZZ. FTK Imager then
	// goes on with the number, as E14972.
	lastInDigits = 99
	letters      = 26
)

// segmentNames gives the file names of one image's segments.
type segmentNames struct {
	stem string
	// initial starts the first segment's extension, and gives the case of all.
	initial byte
}

// namesBeside works back from the name of one segment.
func namesBeside(f hostfs.File, number int) segmentNames {
	name := filepath.Base(f.Name())
	stem := strings.TrimSuffix(name, filepath.Ext(name))
	for _, initial := range []byte("EeSs") {
		if names := (segmentNames{stem, initial}); names.of(number) == name {
			return names
		}
	}
	return segmentNames{stem, 'E'}
}

func (n segmentNames) of(number int) string {
	a := 'A'
	if n.initial >= 'a' {
		a = 'a'
	}
	counted := rune(number - lastInDigits - 1)
	first := rune(n.initial) + counted/(letters*letters)
	if number <= lastInDigits || first >= a+letters {
		return fmt.Sprintf("%s.%c%02d", n.stem, n.initial, number)
	}
	return fmt.Sprintf("%s.%c%c%c", n.stem, first, a+counted/letters%letters, a+counted%letters)
}
