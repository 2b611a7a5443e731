package split

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	// A number is padded to three digits or more. After .999 comes .1000.
	minDigits, maxDigits = 3, 5
	maxNumber            = 1<<16 - 1
)

// partName is the name of one part, from which those of the others follow.
type partName struct {
	stem           string
	number, digits int
}

func parseName(path string) (partName, bool) {
	stem, digits := filepath.Base(path), strings.TrimPrefix(filepath.Ext(path), ".")
	number, err := strconv.ParseUint(digits, 10, 16)
	if err != nil || len(digits) < minDigits || len(digits) > maxDigits {
		return partName{}, false
	}
	name := partName{strings.TrimSuffix(stem, digits), int(number), minDigits}
	if digits[0] == '0' {
		name.digits = len(digits)
	}
	return name, true
}

func (n partName) of(number int) string { return fmt.Sprintf("%s%0*d", n.stem, n.digits, number) }

// detect leaves out numbers such as a year's. Such a part is still known by its first.
func detect(f hostfs.File, _ []byte) (layer.Evidence, error) {
	if name, ok := parseName(f.Name()); ok && name.number < 1000 {
		return layer.ByName, nil
	}
	return layer.NoEvidence, nil
}

// firstPart goes by the name alone, since a part starts with guest data that can look like anything.
func firstPart(f hostfs.File) (names []string) {
	name, _ := parseName(f.Name())
	for number := range min(name.number, 2) {
		names = append(names, name.of(number))
	}
	if name.number > 1 {
		for _, extension := range layer.RawExtensions {
			names = append(names, strings.TrimSuffix(name.stem, ".")+extension)
		}
	}
	return names
}

// unnumberedFirst takes a file that is named as a raw disk for part 1.
func unnumberedFirst(path string) partName {
	return partName{strings.TrimSuffix(filepath.Base(path), filepath.Ext(path)) + ".", 1, minDigits}
}

// continuesRaw tells the first part from a whole disk that was joined from those beside it.
func continuesRaw(f hostfs.File, beside func(name string) (int64, bool)) bool {
	name := unnumberedFirst(f.Name())
	secondBytes, found := beside(name.of(2))
	if !found {
		return false
	}
	has := func(number int) bool {
		_, found := beside(name.of(number))
		return found
	}
	return !has(0) && !has(1) && (secondBytes == f.Size() || secondBytes < f.Size() && !has(3))
}
