package volume

import (
	"fmt"
	"path"

	"github.com/diskfuse/diskfuse/internal/printable"
)

// maxPartitionNumber is the highest number that Linux gives to a partition.
const maxPartitionNumber = 255

// Names hands out the names in one folder. It holds the last number that each
// name was given, or 1 for the name itself.
type Names map[string]int

// Claim returns a safe form of name that is free both as NAME and as NAME.raw.
// A second of one name becomes NAME-2.
func (n Names) Claim(name string) string { return n.claimPath(printable.FileName(name)) }

func (n Names) claimPath(name string) string {
	claimed := name
	for n[claimed] > 0 || n[claimed+".raw"] > 0 {
		n[name] = max(n[name], 1) + 1
		claimed = fmt.Sprintf("%s-%d", name, n[name])
	}
	n[claimed], n[claimed+".raw"] = 1, 1
	return claimed
}

// namer keeps the names of one scan's volumes apart.
type namer struct {
	// own holds the names that volumes have of their own. They are unique across
	// disks, as such a volume shows beside each disk that holds a part of it.
	own Names
	// files holds paths in a mount, under their disk's name if they have one.
	files  Names
	browse Names
}

func newNamer(wholes []*Volume) namer {
	n := namer{Names{}, Names{}, Names{}}
	n.own.Claim("disk")
	for number := range maxPartitionNumber {
		n.own.Claim(fmt.Sprint("part", number+1))
	}
	if len(wholes) > 1 {
		for _, whole := range wholes {
			whole.diskName = n.browse.Claim(whole.diskName)
			whole.BrowseName = whole.diskName + "/disk"
		}
	}
	return n
}

// name sets v's folder and names. A volume that could not be opened has no
// file, and so takes no name from one that has.
func (n namer) name(v *Volume, spec Spec) {
	v.Folder = v.Kind.Folder
	if spec.Name != "" {
		if v.Name = printable.FileName(spec.Name); v.Fault == nil {
			v.Name = n.own.Claim(v.Name)
		}
		v.BrowseName = v.Name
	} else {
		below := v.On[0]
		v.diskName, v.Name = below.diskName, below.Name+spec.Suffix
		if v.Folder == "" {
			v.Folder = below.Folder
		}
		if below.Kind == nil && v.Partition != nil {
			v.Name = fmt.Sprint("part", v.Partition.Number)
		}
		v.Name = printable.FileName(v.Name)
		if v.BrowseName = path.Join(path.Dir(below.BrowseName), v.Name); spec.Suffix == "" {
			v.BrowseName = below.BrowseName
		}
	}
	if v.Fault != nil {
		return
	}
	v.Name = path.Base(n.files.claimPath(v.diskName + "/" + v.Folder + "/" + v.Name))
	if spec.Name != "" || spec.Suffix != "" {
		v.BrowseName = n.browse.claimPath(v.BrowseName)
	}
}
