package fusefs

import (
	"sync"

	"github.com/diskfuse/diskfuse/internal/report"
	"github.com/diskfuse/diskfuse/internal/volume"
)

// infoFile is info.json.
type infoFile struct {
	inode
	layout func() *volume.Layout

	mu       sync.Mutex
	content  []byte
	scan     *volume.Layout // that content describes; a write brings a new one
	warnings int

	once     sync.Once
	first    []byte
	firstErr error
}

func (f *infoFile) text() (_ []byte, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if l := f.layout(); l != f.scan || len(l.Disk.Warnings()) != f.warnings {
		if f.content, err = report.Describe(l).JSON(); err == nil {
			f.scan, f.warnings = l, len(l.Disk.Warnings())
		}
	}
	return f.content, err
}

// firstText returns the same text each time, for a mount whose files never change.
func (f *infoFile) firstText() ([]byte, error) {
	f.once.Do(func() { f.first, f.firstErr = f.text() })
	return f.first, f.firstErr
}
