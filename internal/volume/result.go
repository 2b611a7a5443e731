package volume

import "github.com/diskfuse/diskfuse/imgfmt"

// Result is what a scan found on a set of disks.
type Result struct {
	// Layouts has one entry for each disk, in the order given.
	Layouts []*Layout
	// Volumes holds the whole disks, then every other volume after those that it
	// lies on. The same disks always give the same order.
	Volumes []*Volume
	// Warnings holds those of all the layouts, each once.
	Warnings []string
}

// Layout is how one disk is divided.
type Layout struct {
	Disk  *imgfmt.Disk
	Whole *Volume
	// Volumes lie on the disk, wholly or in part. Some may have a Fault.
	Volumes  []*Volume
	Warnings []string
}

// FileSystems returns the volumes that may hold a file system, with those that
// could not be opened. A volume that has both partitions and a file system is
// among them, as nothing says which of the two is left over from an earlier use.
func (r *Result) FileSystems() (volumes []*Volume) {
	for _, v := range r.Volumes {
		if v.ConsumedBy == "" && (len(v.Parts) == 0 || v.Probe().IsFileSystem()) {
			volumes = append(volumes, v)
		}
	}
	return volumes
}
