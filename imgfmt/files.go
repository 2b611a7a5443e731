package imgfmt

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	// maxChainFiles bounds the files that one chain names, found or not.
	maxChainFiles = 1 << 18
	// maxFileWarnings keeps what is wrong with thousands of extents from using up
	// the disk's warnings before those about its parents and its losses.
	maxFileWarnings = 100
	// lockPatience lets a daemon finish closing after a plain umount.
	lockPatience = 500 * time.Millisecond
)

// linkFiles opens the files of one layer.
type linkFiles struct {
	*opener
	link *link
	// keep locks the files and gives them to the disk. A probe does neither.
	keep bool
	byID map[hostfs.ID]hostfs.File
	// opening is set until the layer is handed to other goroutines.
	opening bool
	// firstMoved describes the first of the moved files that were found elsewhere.
	firstMoved string
	moved      int
}

// use is how a layer came by a file.
type use struct {
	link  *link
	name  string // as the layer records it
	moved bool   // the file is not where that name points
}

func (lf *linkFiles) env(write bool) layer.Env {
	return layer.Env{Cache: lf.disk.cache, Writable: write, Salvage: lf.Salvage, Warn: lf.warn, OpenFile: lf.openNamed}
}

func (lf *linkFiles) warn(err error) {
	if lf.opening {
		if lf.fileWarnings++; lf.fileWarnings > maxFileWarnings {
			err = layer.Errorf(lf.root, "more files have problems than the %d that are listed", maxFileWarnings).Advise("diskfuse check lists them")
		} else if lf.Salvage && strings.Contains(err.Error(), "pass --salvage") {
			err = withoutAdvice(err)
		}
	}
	lf.disk.warn(err)
}

// finish ends the opening of a layer.
func (lf *linkFiles) finish() {
	lf.opening, lf.byID = false, nil
	if image := lf.link.source.path; lf.moved == 1 {
		lf.warnf(image, "%s", lf.firstMoved)
	} else if lf.moved > 1 {
		lf.warnf(image, "%s, and %d more likewise", lf.firstMoved, lf.moved-1)
	}
}

func (lf *linkFiles) closeAll() {
	for _, f := range lf.link.files {
		_ = f.Close()
	}
}

// open opens a resolved path that has been judged.
func (lf *linkFiles) open(path string, write bool) (hostfs.File, error) {
	info, err := os.Lstat(path)
	if err != nil {
		return nil, hostError(path, err)
	}
	if f := lf.byID[hostfs.IDOf(info)]; f != nil {
		return f, nil
	}
	host, err := hostfs.Open(path, write)
	if write && (errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS)) {
		return nil, hostError(path, err).Advise("to write without changing it, use --overlay FILE")
	} else if err != nil {
		return nil, hostError(path, err)
	}
	var f hostfs.File = host
	if lf.wrap != nil {
		f = lf.wrap(f)
	}
	if lf.byID == nil {
		lf.byID = make(map[hostfs.ID]hostfs.File)
	}
	lf.byID[hostfs.IDOf(info)] = f
	lf.link.files = append(lf.link.files, openFile{f, info})
	if !lf.keep {
		return f, nil
	}
	lf.disk.closers = append(lf.disk.closers, host)
	if len(lf.link.files) == 1 {
		lf.users[path] = use{link: lf.link, name: filepath.Base(path)}
		if err := host.Pin(); err != nil {
			return nil, hostError(path, err)
		}
	}
	return f, lf.lock(host)
}

// lock is a must for every file of a chain that is written. A reader goes on
// without, since a running machine's disk is sometimes all there is.
func (lf *linkFiles) lock(f *hostfs.OSFile) error {
	if lf.Writable || lf.Overlay != "" || lf.repairing {
		if err := f.Lock(lockPatience); err != nil {
			return layer.Errorf(f.Name(), "it is in use and locked: %v", err).Advise("stop that virtual machine or mount first").Wrap(syscall.EBUSY)
		}
	} else if err := f.Lock(0); err != nil {
		lf.warnf(lf.link.source.path, "it is in use: %v, so what is read may be inconsistent", err)
	}
	return nil
}

// openNamed opens a file that the image names: where the name points, or else
// beside the image, in any letter case.
func (lf *linkFiles) openNamed(write bool, spellings ...string) (hostfs.File, error) {
	image, name := lf.link.source.path, spellings[0]
	if lf.keep {
		if lf.opened++; lf.opened > maxChainFiles {
			return nil, layer.Errorf(image, "the chain has more files than the limit of %d", maxChainFiles).
				Advise("merge some snapshots in the hypervisor").Wrap(fs.ErrPermission)
		}
	}
	found, moved, err := lf.find(spellings)
	if err != nil {
		return nil, err
	}
	path, err := resolve(found)
	if err != nil {
		return nil, hostError(found, err)
	}
	if refusal := lf.mayUse(filepath.Dir(image), path); refusal != nil {
		refusal.Cause = strings.Replace(refusal.Cause, "the image", image, 1)
		return nil, refusal
	}
	if lf.keep {
		if err := lf.claim(path, use{lf.link, name, moved}); err != nil {
			return nil, err
		}
	}
	return lf.open(path, write)
}

// claim records the use of a file. A guess must not land on a file that another
// name, or another layer, has a right to.
func (lf *linkFiles) claim(path string, u use) error {
	other, taken := lf.users[path]
	if taken && other != u && (u.moved || other.moved) {
		return layer.Errorf(lf.link.source.path, "its extent %s and %s of %s are not both where they were, and would both be %s",
			u.name, other.name, other.link.source, path).Advise("put them back in their folders")
	}
	if lf.users[path] = u; u.moved && !taken {
		if lf.moved++; lf.moved == 1 {
			lf.firstMoved = fmt.Sprintf("its extent %s was found as %s", u.name, path)
		}
	}
	return nil
}

func (lf *linkFiles) find(spellings []string) (path string, moved bool, err error) {
	image, name := lf.link.source.path, spellings[0]
	dir := filepath.Dir(image)
	for _, spelling := range spellings {
		for _, path := range asWritten(dir, spelling) {
			if exists(path) {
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
			found := slices.DeleteFunc(lf.lookUp(dir, place...), func(path string) bool { return path == image })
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

func appendNew(list []string, more ...string) []string {
	for _, item := range more {
		if !slices.Contains(list, item) {
			list = append(list, item)
		}
	}
	return list
}
