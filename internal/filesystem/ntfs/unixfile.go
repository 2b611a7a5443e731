package ntfs

import (
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// Unix's links, devices, pipes and sockets are stored in three ways:
//
//	WSL                  a reparse tag for the type, and $LXDEV in $EA for a device's numbers
//	Linux's ntfs3        $LXMOD and $LXDEV in $EA
//	Interix, ntfs-3g     a system file with a signature in its content, or of 0 or 1 byte
const (
	eaNameLength  = 0x05
	eaValueLength = 0x06
	eaName        = 0x08
	maxEABytes    = 128 << 10

	interixLink           = "IntxLNK\x01"
	interixChar           = "IntxCHR\x00"
	interixBlock          = "IntxBLK\x00"
	interixSignatureBytes = 8
	interixDeviceBytes    = interixSignatureBytes + 2*8
	maxInterixBytes       = interixSignatureBytes + 2*unix.PathMax

	charDevice = fs.ModeDevice | fs.ModeCharDevice
)

// describeUnixFile gives a file its type, if it is not a regular one.
func (n *inode) describeUnixFile(ea attribute) error {
	switch n.reparse.tag {
	case tagWSLSocket:
		n.stat.Mode |= fs.ModeSocket
	case tagWSLFIFO:
		n.stat.Mode |= fs.ModeNamedPipe
	case tagWSLChar:
		n.stat.Mode |= charDevice
	case tagWSLBlock:
		n.stat.Mode |= fs.ModeDevice
	case 0:
		if n.data != nil && n.has(fileSystem) && n.number >= firstUserRecord {
			if err := n.describeInterixFile(); err != nil {
				return err
			}
		}
	}
	if ea == nil || n.stat.Size != 0 {
		return nil
	}
	list, err := n.read(ea, maxEABytes)
	if err != nil {
		return err
	}
	if stored := findEA(list, "$LXMOD"); len(stored) == 4 && n.stat.Mode.IsRegular() {
		if mode, ok := filesystem.ModeOf(le.Uint32(stored)); ok && mode&(fs.ModeDir|fs.ModeSymlink) == 0 {
			n.stat.Mode |= mode.Type()
		}
	}
	switch device := findEA(list, "$LXDEV"); {
	case n.stat.Mode&fs.ModeDevice == 0:
	case len(device) == 8:
		n.stat.Major, n.stat.Minor = le.Uint32(device), le.Uint32(device[4:])
	case len(device) == 4: // ntfs3 stores the kernel's own form
		const minorBits = 20
		n.stat.Major, n.stat.Minor = le.Uint32(device)>>minorBits, le.Uint32(device)&(1<<minorBits-1)
	}
	return nil
}

// findEA returns a value from $EA, or nil. An entry starts with its length, and a NUL ends its name.
func findEA(list []byte, wanted string) []byte {
	for len(list) >= eaName {
		nameEnd := eaName + int(list[eaNameLength])
		valueEnd := nameEnd + 1 + int(le.Uint16(list[eaValueLength:]))
		if valueEnd > len(list) {
			break
		}
		if string(list[eaName:nameEnd]) == wanted {
			return list[nameEnd+1 : valueEnd]
		}
		length := int(le.Uint32(list))
		if length < valueEnd || length > len(list) {
			break
		}
		list = list[length:]
	}
	return nil
}

func (n *inode) describeInterixFile() error {
	size := n.stat.Size
	// A pipe or socket has no signature. So that a tiny system file of Windows keeps
	// its content, only the short $STANDARD_INFORMATION of ntfs-3g counts.
	if size <= 1 && !n.has(fileHidden) && len(n.standard) == standardShortBytes {
		n.stat.Mode |= [...]fs.FileMode{fs.ModeNamedPipe, fs.ModeSocket}[size]
		n.stat.Size = 0
	}
	if size <= interixSignatureBytes || size > maxInterixBytes || size%2 != 0 {
		return nil
	}
	content, err := n.read(n.data, maxInterixBytes)
	if err != nil {
		return nil // it passes for a regular file, and reading that gives the reason
	}
	switch signature, rest := string(content[:interixSignatureBytes]), content[interixSignatureBytes:]; {
	case signature == interixLink:
		return n.setTarget(name(rest).String())
	case size == interixDeviceBytes && (signature == interixBlock || signature == interixChar):
		if n.stat.Mode |= fs.ModeDevice; signature == interixChar {
			n.stat.Mode |= charDevice
		}
		n.stat.Size, n.stat.Major, n.stat.Minor = 0, le.Uint32(rest), le.Uint32(rest[8:])
	}
	return nil
}
