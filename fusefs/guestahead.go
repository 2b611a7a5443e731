package fusefs

import (
	"slices"
	"sync"

	"github.com/diskfuse/diskfuse/internal/guesttree"
)

const (
	// maxExpected bounds the folders that are remembered.
	maxExpected = 4096
	// maxAheadEntries is the largest folder that is read on a guess.
	maxAheadEntries = 256
)

// walkGuess follows a program that walks the tree depth first, as tar, find and du
// do. Its next folder can then be read while it is busy with the last answer.
type walkGuess struct {
	mu sync.Mutex
	// met holds the subfolders of the listing under way.
	met []*guestNode
	// expected holds the folders that the walk has yet to enter, the next one last.
	expected []*guestNode
	// due says that a listing has ended since the last guess.
	due bool
}

func (w *walkGuess) meet(folder *guestNode) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.met) < maxExpected {
		w.met = append(w.met, folder)
	}
}

func (w *walkGuess) endListing() {
	w.mu.Lock()
	defer w.mu.Unlock()
	slices.Reverse(w.met)
	w.expected = append(w.expected, w.met...)
	w.expected = w.expected[max(len(w.expected)-maxExpected, 0):]
	w.met, w.due = nil, true
}

// next returns one folder for each listing that ends, or nil.
func (w *walkGuess) next() (folder *guestNode) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if last := len(w.expected) - 1; w.due && last >= 0 {
		folder, w.expected = w.expected[last], w.expected[:last]
	}
	w.due = false
	return folder
}

// anticipate reads the folder that will probably be listed next. What it cannot
// read is left for the request to meet and report.
func (fs *guestFS) anticipate() {
	folder := fs.walk.next()
	if folder == nil {
		return
	}
	entries, err := folder.FirstEntries(maxAheadEntries + 1)
	if err != nil || len(entries) > maxAheadEntries {
		return
	}
	opened := make([]*guesttree.Node, len(entries))
	for i := range opened {
		opened[i], _ = folder.Child(entries[i]).Open()
	}
	fs.nodes.keepListing(&listing{folder: folder.id, entries: entries, opened: opened})
}
