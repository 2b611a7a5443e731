package fusefs

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/guesttree"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// A file's node ID says which inode it is, so nothing is kept for the millions
// that a walk may meet. Only folders and links are remembered, since what they
// show depends on where they are.
//
//	file            1 | series: 23 bits | the inode number's low 40 bits
//	folder or link  0 | a count
const (
	fileBit    = 1 << 63
	numberBits = 40
	numberMask = 1<<numberBits - 1
	maxSeries  = 1<<23 - 1

	// An inode number has the volume, then the subvolume or stream, above the guest's own.
	spaceBits  = 13
	maxVolumes = 1 << 10

	recentBits = 12

	// Folders that are being read are kept up to these limits. Those of any size
	// are kept up to minListings.
	minListings, maxListings = 4, 256
	maxListedEntries         = 1 << 20
)

// guestNode is an inode that the kernel has asked about.
type guestNode struct {
	*guesttree.Node
	id      uint64
	content atomic.Pointer[rangemap.View]
}

func (n *guestNode) view() (view *rangemap.View, err error) {
	if view = n.content.Load(); view == nil {
		view, err = n.Content()
		n.content.Store(view)
	}
	return view, err
}

// series is the inodes of one file system that differ only in their numbers' low bits.
type series struct {
	index  uint64
	sample *guesttree.Place
	first  filesystem.ID
}

// placed is a folder or a link that the kernel knows.
type placed struct {
	*guesttree.Place
	key     placeKey
	lookups uint64
}

type placeKey struct {
	folder uint64
	name   string
}

// listing is a folder that is being read.
type listing struct {
	folder  uint64
	entries []filesystem.Entry
	err     error // comes after the entries
	// opened holds the entries' inodes, if they have been read ahead.
	opened []*guesttree.Node
}

// open returns the inode of an entry, which is at place.
func (l *listing) open(index int, place *guesttree.Place) (*guesttree.Node, error) {
	if l.opened != nil && l.opened[index] != nil {
		return l.opened[index], nil
	}
	return place.Open()
}

// guestNodes turns node IDs into inodes and back.
type guestNodes struct {
	mu       sync.Mutex
	series   []*series
	seriesOf map[guesttree.Identity]*series
	placed   map[uint64]*placed
	idOf     map[placeKey]uint64
	lastID   uint64
	listings []*listing // the oldest first

	// recent spares the reader from decoding an inode and its map for each request.
	recent [1 << recentBits]atomic.Pointer[guestNode]
}

func newGuestNodes(top *guesttree.Place) *guestNodes {
	return &guestNodes{
		seriesOf: make(map[guesttree.Identity]*series), idOf: make(map[placeKey]uint64),
		placed: map[uint64]*placed{fuse.FUSE_ROOT_ID: {Place: top}}, lastID: fuse.FUSE_ROOT_ID,
	}
}

func (g *guestNodes) slot(id uint64) *atomic.Pointer[guestNode] {
	const fibonacci = 0x9e3779b97f4a7c15
	return &g.recent[id*fibonacci>>(64-recentBits)]
}

// seriesFor is called with the lock held.
func (g *guestNodes) seriesFor(p *guesttree.Place) *series {
	key := p.Identity()
	key.ID.Number &^= numberMask
	s := g.seriesOf[key]
	if s == nil {
		s = &series{uint64(len(g.series)), p, key.ID}
		g.series, g.seriesOf[key] = append(g.series, s), s
	}
	return s
}

// inodeNumber is unique in the mount and, but for outlandish numbers, the same in every mount.
func (g *guestNodes) inodeNumber(p *guesttree.Place) uint64 {
	id := p.Identity().ID
	if v := p.Volume(); v != nil && v.Number < maxVolumes && id.Space < 1<<spaceBits && id.Number <= numberMask && id.Number != 0 {
		return (uint64(v.Number)<<spaceBits|id.Space)<<numberBits | id.Number
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return fileBit | g.seriesFor(p).index<<numberBits | id.Number&numberMask
}

// add returns the node ID of what the kernel is about to learn of in a folder.
func (g *guestNodes) add(folder uint64, n *guesttree.Node) (id uint64, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if n.IsDir() || n.IsLink() {
		key := placeKey{folder, n.Name()}
		// A folder that was kept for the kernel in vain becomes another.
		if id = g.idOf[key]; id == 0 || g.placed[id].Identity() != n.Identity() {
			g.lastID++
			id, g.idOf[key], g.placed[g.lastID] = g.lastID, g.lastID, &placed{Place: n.Place, key: key}
		}
		g.placed[id].lookups++
	} else if s := g.seriesFor(n.Place); s.index < maxSeries {
		id = fileBit | s.index<<numberBits | n.Identity().ID.Number&numberMask
	} else {
		return 0, n.Failure(errors.New("the mount has run out of inode numbers"))
	}
	g.slot(id).Store(&guestNode{Node: n, id: id})
	return id, nil
}

func (g *guestNodes) forget(id, lookups uint64) {
	if id&fileBit != 0 || id == fuse.FUSE_ROOT_ID {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if p := g.placed[id]; p != nil {
		if p.lookups -= min(lookups, p.lookups); p.lookups == 0 {
			delete(g.placed, id)
			if g.idOf[p.key] == id {
				delete(g.idOf, p.key)
			}
		}
	}
}

// get returns the inode with an ID from add.
func (g *guestNodes) get(id uint64) (*guestNode, error) {
	if n := g.slot(id).Load(); n != nil && n.id == id {
		return n, nil
	}
	opened, err := g.place(id).Open()
	if err != nil {
		return nil, err
	}
	n := &guestNode{Node: opened, id: id}
	g.slot(id).Store(n)
	return n, nil
}

func (g *guestNodes) place(id uint64) *guesttree.Place {
	g.mu.Lock()
	defer g.mu.Unlock()
	if id&fileBit == 0 {
		return g.placed[id].Place
	}
	s := g.series[id&^fileBit>>numberBits]
	return s.sample.Sibling(filesystem.ID{Space: s.first.Space, Number: s.first.Number | id&numberMask})
}

// list returns a folder's entries. No folder is opened, so the last that were
// not read to their end are kept; any other is listed again, in the same order.
func (g *guestNodes) list(folder *guestNode) *listing {
	g.mu.Lock()
	if i := slices.IndexFunc(g.listings, func(l *listing) bool { return l.folder == folder.id }); i >= 0 {
		defer g.mu.Unlock()
		return g.listings[i]
	}
	g.mu.Unlock()
	l := &listing{folder: folder.id}
	l.entries, l.err = folder.Entries()
	g.keepListing(l)
	return l
}

func (g *guestNodes) keepListing(l *listing) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.listings = append(g.listings, l)
	entries := 0
	for _, kept := range g.listings {
		entries += len(kept.entries)
	}
	for len(g.listings) > maxListings || len(g.listings) > minListings && entries > maxListedEntries {
		entries -= len(g.listings[0].entries)
		g.listings = slices.Delete(g.listings, 0, 1)
	}
}

func (g *guestNodes) finishListing(done *listing) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.listings = slices.DeleteFunc(g.listings, func(l *listing) bool { return l.folder == done.folder })
}
