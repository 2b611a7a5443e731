package imgfmt

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
	"github.com/diskfuse/diskfuse/imgfmt/internal/machine"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// Format is a kind of image.
type Format string

// The formats that Open reads.
const (
	VMDK  Format = "vmdk"
	VHD   Format = "vhd"
	VHDX  Format = "vhdx"
	OVA   Format = "ova"
	Raw   Format = "raw"
	QCOW2 Format = "qcow2"
	VDI   Format = "vdi"
	E01   Format = "e01"
	// SplitRaw is a raw disk in numbered files.
	SplitRaw Format = "split"
)

// Options say how to find and open an image. The zero value opens it read-only.
type Options struct {
	// Format skips detection. Raw serves the file as it is.
	Format Format
	// Disk chooses one of a machine's disks, by its name or its number from 1.
	Disk string
	// Snapshot chooses an earlier state, by the name that the hypervisor shows,
	// the name of an ancestor's file, or that of a snapshot inside a layer.
	Snapshot string
	// Parents are files to try as ancestors before any search.
	Parents []string
	// AllowPaths are files, devices and folders that the image may use although
	// they lie outside its folder.
	AllowPaths []string
	// Confine forbids a parent outside the image's folder, unless Parents or
	// AllowPaths name it.
	Confine bool
	// Salvage serves what is left of a damaged or incomplete image, read-only.
	// Ranges with no source read as zeros, and are Lost in Disk.Extents.
	Salvage bool

	// Writable allows writes, which change the top layer.
	Writable bool
	// Overlay allows writes, which go to this child image. It is created if it
	// does not exist. For several disks it is a folder, with a child for each.
	// On a VHDX, a name that ends in .vhdx or .avhdx makes a differencing VHDX.
	Overlay string
	// Force writes although that may harm a snapshot, a running virtual machine
	// or its backups.
	Force bool

	// Cache may be shared between disks. If it is nil, the disk gets its own of
	// DefaultCacheSize.
	Cache *Cache
	// Warn, if set, receives each distinct problem that did not stop the work,
	// during Open or later. Its calls for one disk do not overlap.
	Warn func(error)
	// Note, if set, is told which disks were taken for a definition or a folder.
	Note func(text string)
	// Unpacking, if set, is told the progress of Open through a gzipped disk or
	// archive. That is unpacked to a file with no name in $TMPDIR or /var/tmp.
	Unpacking func(done, total int64)
}

// DefaultCacheSize is the budget, in bytes, of a disk's own cache.
const DefaultCacheSize = 128 << 20

// Cache holds tables, sector bitmaps and inflated grains. Plain data is left to
// the kernel's page cache.
type Cache blockcache.Cache

// NewCache returns a cache of at most size bytes.
func NewCache(size int64) *Cache { return (*Cache)(blockcache.New(size)) }

func (o Options) forLocate() locate.Options {
	return locate.Options{Format: string(o.Format), Parents: o.Parents, AllowPaths: o.AllowPaths, Confine: o.Confine, Salvage: o.Salvage}
}

func (o Options) forChain() chain.Options {
	if o.Cache == nil {
		o.Cache = NewCache(DefaultCacheSize)
	}
	return chain.Options{
		Options: o.forLocate(), Writable: o.Writable, Overlay: o.Overlay, Force: o.Force,
		Cache: (*blockcache.Cache)(o.Cache), Warn: o.Warn, Unpacking: o.Unpacking,
		SuspendedOn: func(image string) string { return machine.SuspendedOn(image, o.forLocate()) },
	}
}
