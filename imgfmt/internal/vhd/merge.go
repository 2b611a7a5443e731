package vhd

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"strings"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// A write leaves a disk's unique ID alone, and other children have only a time
// stamp to warn them. So a merge gives the parent a new ID.

const (
	// The header's checksum and record of the parent lie together in its first sector.
	parentRecordEnd = 64
	// The footer's checksum and unique ID lie together too.
	footerIDEnd = footerChecksumAt + 4 + len(uniqueID{})

	virtualBoxCreator = "vbox"
)

var (
	_ layer.Child     = (*sparse)(nil)
	_ layer.Renewable = (*sparse)(nil)
	_ layer.Renewable = (*fixed)(nil)
)

func (u uniqueID) asVersion4() uniqueID {
	u[6], u[8] = u[6]&0x0f|0x40, u[8]&0x3f|0x80
	return u
}

func newUniqueID() (u uniqueID) {
	_, _ = rand.Read(u[:]) // never fails
	return u.asVersion4()
}

func parseUniqueID(text string) (u uniqueID, err error) {
	_, err = hex.Decode(u[:], []byte(strings.ReplaceAll(text, "-", "")))
	return u, err
}

// nextParentID returns the ID that the parent is about to take, if NextParent is
// set. A released fixture depends on how.
func (h *headerFields) nextParentID() uniqueID {
	sum := sha256.Sum256(be.AppendUint32(h.ParentUniqueID[:], h.NextParent))
	return uniqueID(sum[:]).asVersion4()
}

// recordParent changes the header in one write that cannot tear.
func (d *sparse) recordParent(parent *layer.Info, modified, next uint32) error {
	h := d.header
	if !layer.InOneSector(d.file, h.offset+headerChecksumAt, parentRecordEnd-headerChecksumAt) {
		return layer.CannotRecord(d.file, "its header lies across sectors")
	}
	raw := make([]byte, headerBytes)
	err := layer.Read(d.file, raw, h.offset)
	if err == nil {
		h.ParentUniqueID, err = parseUniqueID(parent.IDs[0].Value)
	}
	if err != nil {
		return err
	}
	h.ParentTimeStamp, h.NextParent = modified, next
	copy(raw[headerChecksumAt:parentRecordEnd], sealed(&h.headerFields, headerChecksumAt)[headerChecksumAt:])
	// The reserved bytes count too, and only raw has them.
	be.PutUint32(raw[headerChecksumAt:], checksum(raw, headerChecksumAt))
	return d.file.WriteDurably(raw[headerChecksumAt:parentRecordEnd], h.offset+headerChecksumAt)
}

// Expect takes the time stamp off until Settle.
func (d *sparse) Expect(parent layer.Layer, _ func() (string, error)) (string, error) {
	seed := newUniqueID()
	err := d.recordParent(parent.Info(), 0, be.Uint32(seed[:])|1)
	return d.header.nextParentID().id().Value, err
}

func (d *sparse) Follow(parent *layer.Info) error { return d.recordParent(parent, 0, 0) }

func (d *sparse) Settle(parent *layer.Info, modified time.Time, _ func() (string, error)) error {
	return d.recordParent(parent, stampOf(modified), 0)
}

func (d *sparse) Renew(id string) error {
	err := d.image.Renew(id)
	copy(d.footerRaw, d.best.raw)
	be.PutUint32(d.footerRaw[footerChecksumAt:], checksum(d.footerRaw, footerChecksumAt))
	return err
}

func (im *image) Renew(text string) (err error) {
	id := newUniqueID()
	if text != "" {
		if id, err = parseUniqueID(text); err != nil {
			return err
		}
	}
	// Until its copy follows, the footer leaves the disk both IDs.
	for _, ft := range []*footer{im.tail, im.head} {
		if ft == nil {
			continue
		}
		ft.UniqueID = id
		copy(ft.raw[footerIDEnd-len(id):], id[:])
		be.PutUint32(ft.raw[footerChecksumAt:], checksum(ft.raw, footerChecksumAt))
		if err := im.file.WriteDurably(ft.raw[footerChecksumAt:footerIDEnd], ft.offset+footerChecksumAt); err != nil {
			return err
		}
	}
	if tag(im.best.CreatorApplication) == virtualBoxCreator {
		im.warn(layer.Errorf(im.file.Name(), "it has a new unique ID, and VirtualBox knows it by the old one, %s", im.info.IDs[0].Value).
			Advise("remove it from VirtualBox's media, keeping the file, and attach it again"))
	}
	im.info.IDs, im.info.FormerID = []layer.ID{id.id()}, ""
	return nil
}
