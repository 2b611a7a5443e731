package vmdk

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// The content IDs of a link and of its parent.
const (
	keyCID       = "CID"
	keyParentCID = "parentCID"
	keyLongID    = "ddb.longContentID"

	cidDigits = 8
)

// VirtualBox's keys in the disk database. It never changes a CID, and knows an
// image and its state by these alone.
const (
	keyImageUUID              = "ddb.uuid.image"
	keyModificationUUID       = "ddb.uuid.modification"
	keyParentUUID             = "ddb.uuid.parent"
	keyParentModificationUUID = "ddb.uuid.parentmodification"

	nullUUID = "00000000-0000-0000-0000-000000000000"
)

// canonicalCID returns a content ID as eight digits, or "" if it is not one.
// Some writers print a decimal number, even a negative one. qemu reads those
// digits as hexadecimal too and keeps the low 32 bits, so its children do.
func canonicalCID(value string) string {
	digits, negative := strings.CutPrefix(strings.ToLower(value), "-")
	n, err := strconv.ParseUint(strings.TrimPrefix(digits, "0x"), 16, 64)
	if err != nil {
		return ""
	}
	if negative {
		n = -n
	}
	return fmt.Sprintf("%08x", uint32(n))
}

// fitsCID reports whether a content ID is written as a 32-bit number.
func fitsCID(value string) bool {
	_, err := strconv.ParseUint(strings.TrimPrefix(strings.ToLower(value), "0x"), 16, 32)
	return err == nil
}

// uuid returns a VirtualBox identifier, or "" for the null one.
func (d *descriptor) uuid(name string) string {
	value := strings.ToLower(strings.Trim(d.get(name), "{}"))
	if strings.Trim(value, "0- ") == "" {
		return ""
	}
	return value
}

func (d *descriptor) identity() layer.Identity {
	id := layer.Identity{Format: Format, Size: d.size(), Parent: d.parent()}
	// A link with no CID has the one that its children record for it.
	id.IDs = []layer.ID{{Kind: KindCID, Value: cmp.Or(canonicalCID(d.raw(keyCID)), noParentCID)}}
	if id.IDs[0].Value != noParentCID && !fitsCID(d.raw(keyCID)) {
		id.FormerID = noParentCID
	}
	id.Revision = d.uuid(keyModificationUUID)
	if uuid := d.uuid(keyImageUUID); uuid != "" && !strings.HasPrefix(id.Revision, halfMerged) {
		id.IDs = append(id.IDs, layer.ID{Kind: kindUUID, Value: uuid})
	}
	return id
}

func (d *descriptor) parent() *layer.Parent {
	p := &layer.Parent{}
	if hint := d.raw("parentFileNameHint"); hint != "" {
		p.Hints = charset.Spellings(d.page, hint)
	}
	cid := d.parentCID()
	uuid := d.uuid(keyParentUUID)
	switch {
	case cid == noParentCID && uuid != "" && !strings.EqualFold(d.raw("createType"), StreamOptimized):
		// VirtualBox links its snapshots by UUID alone.
		p.IDs, p.Revision = []layer.ID{{Kind: kindUUID, Value: uuid}}, d.uuid(keyParentModificationUUID)
	case p.Hints == nil && (cid == noParentCID || cid == "00000000"):
		return nil
	default:
		p.IDs = []layer.ID{{Kind: KindCID, Value: cid}}
	}
	// Tools that take a snapshot or a clone copy the disk database, so the
	// record counts only beside the parentCID that it was written with.
	if d.raw(keyBaseCID) == cid {
		p.Fingerprint, p.Foreign = d.raw(keyFingerprint), d.raw(keyBaseFormat)
		p.Member, p.Revision = charset.Unescape(d.raw(keyBaseMember)), d.uuid(keyParentModificationUUID)
	}
	if record, ok := d.commitRecord(); ok {
		record.widen(p)
	}
	return p
}
