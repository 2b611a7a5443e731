package layer

import (
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
)

// Renewable is a parent whose children know it by an identifier.
type Renewable interface {
	// Renew durably gives the layer a new first ID, or a random one if id is empty.
	// It comes before any other change, and no child fits afterwards but one that
	// expects id. It updates Info.
	Renew(id string) error
}

// Provisional is a Renewable of which Renew only hides a further ID, one that
// must not change.
type Provisional interface {
	// Reveal durably shows that ID again, once the content is final. It updates Info.
	Reveal() error
}

// Child is a layer whose record of its parent can follow that through a merge. The
// methods are called in this order, and from the start again after a crash. Each is
// durable, leaves the layer's own identity and content alone, and at every instant
// leaves a record that the parent fits.
type Child interface {
	// Expect makes the record fit parent both as it is and with the ID that it
	// returns, whatever of the child has been copied to it. For a foreign parent
	// there is no such ID, and merged, which computes a fingerprint for Parent.Merged,
	// serves instead.
	Expect(parent Layer, merged func() (string, error)) (id string, err error)
	// Follow records the parent's new ID as the format does, for other programs.
	Follow(parent *Info) error
	// Settle records the finished parent, and removes what Expect added.
	Settle(parent *Info, modified time.Time, fingerprint func() (string, error)) error
}

// InOneSector reports whether a crash leaves a write to a range of f whole or undone.
func InOneSector(f hostfs.File, off, length int64) bool {
	where := f.Locate(off)
	return length <= min(where.Length, SectorSize-where.Offset%SectorSize)
}

// CannotRecord returns the error for an identifier that cannot be changed safely.
// It takes the end of a sentence.
func CannotRecord(f hostfs.File, why string) error {
	return Errorf(f.Name(), "the parent's new identity cannot be recorded safely, because %s", why).Advise(AdviceConvert)
}

// AdviceConvert is the way forward where a layer cannot be committed.
const AdviceConvert = "use diskfuse convert, which makes a new image of the whole disk"
