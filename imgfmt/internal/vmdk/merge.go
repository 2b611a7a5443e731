package vmdk

import (
	"cmp"
	"strings"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	// keyCommit holds a commitRecord. A released fixture has it, so its meaning is fixed.
	keyCommit = keyPrefix + "commit"
	// halfMerged starts the modification UUID of a link that is being merged into.
	// VirtualBox's children know a link by its image UUID, which must not change,
	// so such a link is taken to have none.
	halfMerged = "d15cf05e"
)

// commitRecord is what a child accepts for its parent while it is being committed.
type commitRecord struct {
	// own is the child's parentCID at the start. As with keyBaseCID, the record
	// counts only beside that or to.
	own string
	// from and to are the parent's CID at the start, and its next.
	from, to string
	// merged is the fingerprint over a foreign parent. The CIDs are then all own.
	merged string
}

func (r commitRecord) String() string {
	return strings.Join([]string{r.own, r.from, r.to, r.merged}, ",")
}

func (d *descriptor) parentCID() string {
	return cmp.Or(canonicalCID(d.raw(keyParentCID)), noParentCID)
}

func (d *descriptor) commitRecord() (commitRecord, bool) {
	fields := strings.Split(d.raw(keyCommit), ",")
	if len(fields) != 4 {
		return commitRecord{}, false
	}
	r := commitRecord{fields[0], fields[1], fields[2], fields[3]}
	return r, d.parentCID() == r.own || d.parentCID() == r.to
}

// widen makes p fit the parent at every stage of the commit.
func (r commitRecord) widen(p *layer.Parent) {
	p.Fingerprint, p.Revision, p.Merged = r.merged, "", r.merged != ""
	if !p.Merged {
		p.IDs = append(p.IDs, layer.ID{Kind: KindCID, Value: r.from}, layer.ID{Kind: KindCID, Value: r.to})
	}
}

var (
	_ layer.Child       = (*link)(nil)
	_ layer.Renewable   = (*link)(nil)
	_ layer.Provisional = (*link)(nil)
)

// rewrite changes the descriptor, and reads it again.
func (l *link) rewrite(change func(*editor) error) error {
	e, err := l.source.edit()
	if err == nil {
		err = change(e)
	}
	if err != nil {
		return err
	}
	changed, err := readSource(l.source.file)
	if err == nil {
		l.source, l.info.Identity = changed, changed.identity()
	}
	return err
}

func (l *link) linkedByCID() bool { return l.info.Parent.IDs[0].Kind == KindCID }

func (l *link) Expect(parent layer.Layer, merged func() (string, error)) (cid string, err error) {
	own := l.source.parentCID()
	record := commitRecord{own: own, from: own, to: own}
	err = l.rewrite(func(e *editor) (err error) {
		if native, ok := parent.(*link); ok && l.info.Parent.Foreign == "" {
			cid, err = l.nextParentCID(e, native)
			record.from, record.to = native.info.IDs[0].Value, cid
		} else {
			record.merged, err = merged()
		}
		if err != nil {
			return err
		}
		return e.set(keyCommit, record.String())
	})
	return cid, err
}

// nextParentCID returns a CID that both descriptors can take in place of the present one.
func (l *link) nextParentCID(own *editor, parent *link) (string, error) {
	theirs, err := parent.source.edit()
	if err != nil {
		return "", err
	}
	width := theirs.cidWidth(keyCID)
	if width == 0 || !theirs.cannotTear(keyCID) {
		return "", layer.CannotRecord(theirs.file, "its CID cannot be replaced in one write")
	}
	if l.linkedByCID() {
		if width = min(width, own.cidWidth(keyParentCID)); width == 0 || !own.cannotTear(keyParentCID) {
			return "", layer.CannotRecord(own.file, "its parentCID cannot be replaced in one write")
		}
	}
	return randomCID(width, parent.info.IDs[0].Value, l.source.parentCID()), nil
}

// setCID is replaceCID that adds a line where there is none.
func (e *editor) setCID(key, cid string) error {
	if len(e.places(key)) == 0 {
		return e.add(key + "=" + cid)
	}
	e.replaceCID(key, cid)
	return nil
}

func (l *link) Renew(cid string) error {
	err := l.rewrite(func(e *editor) error {
		if cid == "" {
			cid = randomCID(max(e.cidWidth(keyCID), 1), l.info.IDs[0].Value)
		}
		if err := e.setCID(keyCID, cid); err != nil {
			return err
		}
		// The CID alone goes first, as a child that expects it no longer needs the UUID.
		if err := e.save(); err != nil {
			return err
		}
		return e.renewOthers(cid, halfMerged+randomUUID()[len(halfMerged):])
	})
	l.renewed = err == nil
	return err
}

func (l *link) Reveal() error {
	return l.rewrite(func(e *editor) error {
		e.replace(keyModificationUUID, randomUUID())
		return e.save()
	})
}

func (l *link) Follow(parent *layer.Info) error {
	if l.info.Parent.Foreign != "" || !l.linkedByCID() {
		return nil
	}
	return l.rewrite(func(e *editor) error {
		cid := parent.IDs[0].Value
		if err := e.setCID(keyParentCID, cid); err != nil {
			return err
		}
		if e.raw(keyBaseCID) == e.parentCID() {
			e.replace(keyBaseCID, cid)
		}
		return e.save()
	})
}

func (l *link) Settle(parent *layer.Info, _ time.Time, fingerprint func() (string, error)) error {
	return l.rewrite(func(e *editor) error {
		if parent.Revision != "" {
			e.replace(keyParentModificationUUID, parent.Revision)
		}
		err := e.save()
		if err == nil && e.raw(keyBaseCID) == e.parentCID() {
			var value string
			if value, err = fingerprint(); err == nil {
				err = e.set(keyFingerprint, value)
			}
		}
		if err != nil {
			return err
		}
		return e.remove(keyCommit)
	})
}
