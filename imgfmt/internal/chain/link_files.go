package chain

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

const (
	// maxFileWarnings keeps what is wrong with thousands of extents from using up
	// the disk's warnings before those about its parents and its losses.
	maxFileWarnings = 100
	// lockPatience lets a daemon finish closing after a plain umount.
	lockPatience = 500 * time.Millisecond
)

// linkFiles opens and locks the files of one layer, and gives them to the disk.
type linkFiles struct {
	link     *Link
	shared   *shared
	mustLock bool
	wrap     func(hostfs.File) hostfs.File

	// These are dropped once the layer is open, since it may keep its Env.
	parts    *locate.PartFinder
	warnings *fileWarnings
	byID     map[hostfs.ID]hostfs.File
}

// fileWarnings passes on the first problems that opening a chain's layers meets.
type fileWarnings struct {
	shared *shared
	folder string // of the chain's top
	count  int
}

func (w *fileWarnings) add(err error) {
	if w.count++; w.count > maxFileWarnings {
		err = layer.Errorf(w.folder, "more files have problems than the %d that are listed", maxFileWarnings).Advise("diskfuse check lists them")
	} else if w.shared.salvage && strings.Contains(err.Error(), "pass --salvage") {
		err = layer.WithoutAdvice(err)
	}
	w.shared.warn(err)
}

func (lf *linkFiles) warn(err error) {
	if lf.warnings != nil {
		lf.warnings.add(err)
	} else {
		lf.shared.warn(err)
	}
}

// finish ends the opening of a layer.
func (lf *linkFiles) finish() {
	lf.parts.WarnOfMoved()
	lf.parts, lf.warnings = nil, nil
	if lf.link.Archive == nil { // which may yet be asked for its other files
		lf.byID = nil
	}
}

// openPart opens a file that the image names.
func (lf *linkFiles) openPart(write bool, spellings ...string) (hostfs.File, error) {
	path, err := lf.parts.Find(spellings)
	if err != nil {
		return nil, err
	}
	return lf.open(path, write)
}

// open opens a resolved path that the image may use.
func (lf *linkFiles) open(path string, write bool) (hostfs.File, error) {
	info, err := os.Lstat(path)
	if err != nil {
		return nil, locate.HostError(path, err)
	}
	if f := lf.byID[hostfs.IDOf(info)]; f != nil {
		return f, nil
	}
	host, err := hostfs.Open(path, write)
	if write && (errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS)) {
		return nil, locate.HostError(path, err).Advise("to write without changing it, use --overlay FILE")
	} else if err != nil {
		return nil, locate.HostError(path, err)
	}
	var f hostfs.File = host
	if lf.wrap != nil {
		f = lf.wrap(f)
	}
	lf.byID[hostfs.IDOf(info)] = f
	if lf.parts != nil { // what is opened later is no part of the layer
		lf.link.Files = append(lf.link.Files, File{f, info})
	}
	lf.shared.files = append(lf.shared.files, host)
	if len(lf.byID) == 1 {
		if err := host.Pin(); err != nil {
			return nil, locate.HostError(path, err)
		}
	}
	return f, lf.lock(host)
}

// lock is a must for every file of a chain that is written. A reader goes on
// without, since a running machine's disk is sometimes all there is.
func (lf *linkFiles) lock(f *hostfs.OSFile) error {
	if lf.mustLock {
		if err := f.Lock(lockPatience); err != nil {
			return layer.Errorf(f.Name(), "it is in use and locked: %v", err).Advise("stop that virtual machine or mount first").Wrap(syscall.EBUSY)
		}
	} else if err := f.Lock(0); err != nil {
		lf.shared.warn(layer.Errorf(lf.link.Source.Path, "it is in use: %v, so what is read may be inconsistent", err))
	}
	return nil
}
