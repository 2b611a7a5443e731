package locate

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// maxChainFiles bounds the files that one chain names, found or not.
const maxChainFiles = 1 << 18

// PartFinder finds the files that one layer of the chain names, such as extents.
type PartFinder struct {
	finder *Finder
	image  Source
	// firstMoved describes the first of the moved files that were found elsewhere.
	firstMoved string
	moved      int
}

// claim is how a layer came by a file.
type claim struct {
	owner *PartFinder
	name  string // as the layer records it
	moved bool   // the file is not where that name points
}

// PartsOf takes an image into the chain, so that no search offers it again.
func (f *Finder) PartsOf(image Source) *PartFinder {
	p := &PartFinder{finder: f, image: image}
	f.claims[image.Path] = claim{owner: p, name: filepath.Base(image.Path)}
	return p
}

// Find returns the resolved path of a file that the image names and may use.
func (p *PartFinder) Find(spellings []string) (string, error) {
	if p.finder.partsNamed++; p.finder.partsNamed > maxChainFiles {
		return "", layer.Errorf(p.image.Path, "the chain has more files than the limit of %d", maxChainFiles).
			Advise("merge some snapshots in the hypervisor").Wrap(fs.ErrPermission)
	}
	if given := p.findGiven(spellings); given != "" {
		p.finder.markUsed(given)
		return given, p.claim(given, claim{owner: p, name: spellings[0]})
	}
	path, moved, err := p.finder.admitPart(p.image.Path, spellings)
	if err != nil {
		return "", err
	}
	return path, p.claim(path, claim{p, spellings[0], moved})
}

// findGiven returns the --parent that is the named file, or else has its name.
func (p *PartFinder) findGiven(spellings []string) string {
	if !p.image.Driver().TakesGivenParts {
		return ""
	}
	unused := p.finder.UnusedParents()
	if found, _, err := p.finder.findPart(p.image.Path, spellings); err == nil {
		if path, err := Resolve(found); err == nil && slices.Contains(unused, path) {
			return path
		}
	}
	if i := slices.IndexFunc(unused, func(given string) bool { return endsInName(spellings, filepath.Base(given)) }); i >= 0 {
		return unused[i]
	}
	return ""
}

// claim records the use of a file. A guess must not land on a file that another
// name, or another layer, has a right to.
func (p *PartFinder) claim(path string, c claim) error {
	other, taken := p.finder.claims[path]
	if taken && other != c && (c.moved || other.moved) {
		return layer.Errorf(p.image.Path, "its extent %s and %s of %s are not both where they were, and would both be %s",
			c.name, other.name, other.owner.image, path).Advise("put them back in their folders")
	}
	if p.finder.claims[path] = c; c.moved && !taken {
		if p.moved++; p.moved == 1 {
			p.firstMoved = fmt.Sprintf("its extent %s was found as %s", c.name, path)
		}
	}
	return nil
}

// WarnOfMoved gives one warning for all the files that were found elsewhere.
func (p *PartFinder) WarnOfMoved() {
	if p.moved == 1 {
		p.finder.warnf(p.image.Path, "%s", p.firstMoved)
	} else if p.moved > 1 {
		p.finder.warnf(p.image.Path, "%s, and %d more likewise", p.firstMoved, p.moved-1)
	}
}

// admitPart finds and resolves a file that an image names, if the image may use it.
func (f *Finder) admitPart(image string, spellings []string) (path string, moved bool, err error) {
	found, moved, err := f.findPart(image, spellings)
	if err != nil {
		return "", false, err
	}
	path, err = f.admitFound(image, found)
	return path, moved, err
}

func (f *Finder) admitFound(image, found string) (string, error) {
	path, err := Resolve(found)
	if err != nil {
		return "", HostError(found, err)
	}
	if refusal := f.mayUse(filepath.Dir(image), path); refusal != nil {
		refusal.Cause = strings.Replace(refusal.Cause, "the image", image, 1)
		return "", refusal
	}
	return path, nil
}

// findPart looks where the name points, or else beside the image, in any letter case.
func (f *Finder) findPart(image string, spellings []string) (path string, moved bool, err error) {
	name := spellings[0]
	dir := filepath.Dir(image)
	for _, spelling := range spellings {
		for _, path := range asWritten(dir, spelling) {
			if Exists(path) {
				return path, false, nil
			}
		}
	}
	for _, spelling := range spellings {
		places := [][]string{components(spelling)}
		if slices.Contains(places[0], "..") || len(places[0]) < 2 {
			places = nil
		}
		for _, base := range baseNames(spelling) {
			places = append(places, []string{base})
		}
		for _, place := range places {
			found := slices.DeleteFunc(f.lookUp(dir, place...), func(path string) bool { return path == image })
			if len(found) > 1 {
				return "", false, layer.Errorf(image, "its extent %s could be any of %s", name, listFiles(found)).
					Advise("give the right one exactly that name")
			} else if len(found) == 1 {
				return found[0], true, nil
			}
		}
	}
	looked := lookedFor(dir, spellings[:1])
	advice := "put it beside the image, or pass --salvage to read the rest"
	if !within(dir, looked[0]) {
		advice += " (outside that folder it also needs --allow-path)"
	}
	return "", false, layer.Errorf(image, "its extent %s is missing (looked for %s, in any letter case)", name, strings.Join(looked, ", ")).
		Advise(advice).Wrap(fs.ErrNotExist)
}
