package volume

import (
	"slices"

	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// Kind is one way in which volumes lie on others.
type Kind struct {
	// Name is the kind in JSON, such as "lvm", and Title in a sentence.
	Name, Title string
	// Folder holds its volumes in a mount. With none, a volume goes beside the
	// one that it lies on.
	Folder string
	// Start returns the kind's finder for one scan.
	Start func(*Scan) Finder
}

// Finder looks for one kind's volumes, and tells its [Scan] what it finds.
type Finder interface {
	// Examine is shown each volume once, in the order of the table of kinds, until
	// one consumes it. A disk comes before its partitions.
	Examine(v *Volume)
	// Assemble is called whenever all volumes have been examined, for kinds whose
	// volumes have several members. A missing member may yet appear inside another
	// volume, so what is incomplete waits for lastCall. That too may come more than once.
	Assemble(lastCall bool)
}

// Each is the Start of a kind whose volumes lie on one volume, and so need no assembly.
func Each(examine func(*Scan, *Volume)) func(*Scan) Finder {
	return func(s *Scan) Finder { return each{s, examine} }
}

type each struct {
	scan    *Scan
	examine func(*Scan, *Volume)
}

func (e each) Examine(v *Volume) { e.examine(e.scan, v) }
func (each) Assemble(bool)       {}

// ByDisk sorts members into sets that lie on the same disks. Where a member
// appears twice, as in a disk and its snapshot, only such a set surely goes together.
func ByDisk[M any](members []M, volumeOf func(M) *Volume) (sets [][]M) {
	for _, m := range members {
		i := slices.IndexFunc(sets, func(set []M) bool { return slices.Equal(volumeOf(set[0]).wholes, volumeOf(m).wholes) })
		if i < 0 {
			i, sets = len(sets), append(sets, nil)
		}
		sets[i] = append(sets[i], m)
	}
	return sets
}

// Options say how to scan.
type Options struct {
	// Cache holds the kinds' metadata and decoded units. Without one, a scan makes a small one.
	Cache *blockcache.Cache
	// Keyring opens encrypted volumes. Scans that share one do not repeat its work.
	Keyring *Keyring
	// Shadows asks for Volume Shadow Copies.
	Shadows bool
}

// Spec describes a volume that a kind has found.
type Spec struct {
	// Name is the volume's own, which need be neither safe nor unique. Without one
	// it is called after On[0], with Suffix added. With neither it stands in for
	// On[0], as an unlocked volume does.
	Name, Suffix string
	// On must hold every volume that Map reads, for data or for metadata.
	On   []*Volume
	Size int64
	// Map's runs should name the volumes of On themselves, so that holes and host
	// files show through. Only a [Direct] map can be written to.
	Map      rangemap.Mapper
	ReadOnly bool
	// Identity tells apart two volumes of one name and size on the same volumes.
	// For a Direct map it must differ whenever the map does.
	Identity string
	// SectorSize is in bytes. The default is the largest of On.
	SectorSize int

	UUID      string
	Partition *Partition
	Logical   *LogicalName
	Details   []Detail
	// Past says that it is an earlier state of another volume, as a snapshot is.
	Past bool
	// SameFileSystem says that it holds the file system of On[0], at another time.
	// It is then neither examined nor probed, so its map can wait for a reader.
	SameFileSystem bool
	// Devices are other paths by which a guest may know it, such as /dev/md0.
	Devices []string
	// What names the volume in the warning that it is left out. The default is
	// made of the kind's title and the volume's name.
	What string
}
