package layer

import "github.com/diskfuse/diskfuse/internal/transfer"

// NewImage is an image that is to be made.
type NewImage struct {
	Path string
	Type string // one of the format's Types
	// Size is a whole number of sectors, and SectorSize is 512 or, if the format
	// has LargeSectors, 4096.
	Size, SectorSize int64
	// Content may be shorter than Size, or have no data at all.
	Content transfer.Content
	// Sources are the files that Content comes from, as Base.Files.
	Sources []string
	// Database is the disk database of the image that Content comes from, if any.
	Database []Property
	// Note takes what the user should know of the finished image.
	Note func(error)
}
