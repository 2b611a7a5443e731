package ntfs

import (
	"errors"
	"io/fs"
	"strings"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// The value of $VOLUME_INFORMATION.
const (
	volumeMajor            = 0x08
	volumeMinor            = 0x09
	volumeFlags            = 0x0a
	volumeInformationBytes = 0x0c

	volumeDirty = 0x01
	newestMajor = 3
)

// checkVolumeInformation refuses a future version, and reports the dirty flag.
func (v *volume) checkVolumeInformation() error {
	info, err := v.volumeInformation()
	switch {
	case err != nil:
		v.warn("$Volume is unusable (%v), so it is not known whether the volume is marked dirty", err)
	case info[volumeMajor] > newestMajor:
		return filesystem.Unsupported("NTFS version %d.%d is not supported", info[volumeMajor], info[volumeMinor])
	case info[volumeFlags]&volumeDirty != 0:
		v.warn("the volume is marked dirty, for chkdsk to check it")
	}
	return nil
}

func (v *volume) volumeInformation() ([]byte, error) {
	f, err := v.file(recordVolume)
	if err != nil {
		return nil, err
	}
	a, err := f.find(kindVolumeInformation, nil)
	if err != nil {
		return nil, err
	}
	if a == nil || len(a.value()) < volumeInformationBytes {
		return nil, f.damaged("it has no $VOLUME_INFORMATION")
	}
	return a.value(), nil
}

// checkHibernation reports a saved image of memory, whose signature Windows
// changes when it resumes.
func (v *volume) checkHibernation(root *inode) {
	switch signature, err := v.hibernationSignature(root); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		v.warn("hiberfil.sys is unreadable (%v), so it is not known whether Windows is hibernated", err)
	case strings.EqualFold(signature, "hibr"):
		v.warn("Windows is hibernated, or was shut down with fast start-up, so its last changes may be only in hiberfil.sys")
	}
}

func (v *volume) hibernationSignature(root *inode) (string, error) {
	id, err := root.lookupFile("hiberfil.sys")
	if err != nil {
		return "", err
	}
	image, err := v.open(id)
	if err != nil {
		return "", err
	}
	signature := make([]byte, min(4, image.Size()))
	err = rangemap.ReadFull(image, signature, 0)
	return string(signature), err
}
