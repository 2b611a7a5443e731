// Package imgfmt opens virtual disk images and presents each, with its whole
// chain of snapshots, as one flat disk.
//
// [Open] returns a [Disk], which is an [io.ReaderAt] and, on request, an
// [io.WriterAt]. It reads VMDK, VHD, VHDX, qcow2 and the other [Formats],
// and tells them apart by content. It needs Linux, but neither FUSE nor root.
// [OpenMachine] opens all the disks of a machine, from its folder or definition.
//
// A disk is a stack of layers. Each range comes from the topmost layer that
// holds it, and [Disk.Extents] says which:
//
//	layer 0  web-000002.vmdk  |      | data |      | zero |      |
//	layer 1  web-000001.vmdk  | data | data |      |      |      |
//	layer 2  web.vmdk         | data | data | data | data |      |
//	the disk                  |  1   |  0   |  2   | zero | hole |
//
// Images are untrusted. One may use only the files in its own folder, unless
// [Options] allow more, and a range that cannot be read is an error, never
// zeros. An error names the file, the cause and the way forward, and wraps
// the likes of [io/fs.ErrNotExist]. Errors and names may hold any text that an image put there: escape
// them before they reach a terminal.
package imgfmt
