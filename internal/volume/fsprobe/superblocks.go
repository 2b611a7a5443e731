package fsprobe

import (
	"fmt"
	"strings"
)

func probeExt(v *volume) Result {
	const (
		compatHasJournal   = 0x4
		incompatRecover    = 0x4
		incompatJournalDev = 0x8
		ext2Incompat       = 0x2 | 0x10      // filetype, meta_bg
		ext2ReadOnlyCompat = 0x1 | 0x2 | 0x4 // sparse_super, large_file, btree_dir
		maxLogBlockSize    = 6               // 64 KiB
	)
	sb := v.superblock(1024, 136, 56, "\x53\xef")
	// Two bytes of magic also turn up in a FAT.
	if sb == nil || le.Uint32(sb[24:]) > maxLogBlockSize || le.Uint32(sb[76:]) > 1 {
		return Result{}
	}
	result := Result{UUID: uuid(sb[104:]), Label: text(sb[120:136])}
	compat, incompat, readOnlyCompat := le.Uint32(sb[92:]), le.Uint32(sb[96:]), le.Uint32(sb[100:])
	switch {
	case incompat&incompatJournalDev != 0:
		result.Type = "jbd"
	case incompat&^(ext2Incompat|incompatRecover) != 0 || readOnlyCompat&^ext2ReadOnlyCompat != 0:
		result.Type = "ext4"
	case compat&compatHasJournal != 0:
		result.Type = "ext3"
	default:
		result.Type = "ext2"
	}
	return result
}

func probeXFS(v *volume) Result {
	sb := v.superblock(0, 120, 0, "XFSB")
	if sb == nil || !powerOfTwoIn(int64(be.Uint32(sb[4:])), 512, 65536) {
		return Result{}
	}
	return Result{Type: "xfs", UUID: uuid(sb[32:]), Label: text(sb[108:120])}
}

func probeBtrfs(v *volume) Result {
	sb := v.superblock(65536, 555, 64, "_BHRfS_M")
	if sb == nil {
		return Result{}
	}
	return Result{Type: "btrfs", UUID: uuid(sb[32:]), Label: text(sb[299:555])}
}

func probeF2FS(v *volume) Result {
	sb := v.superblock(1024, 1148, 0, "\x10\x20\xf5\xf2")
	if sb == nil {
		return Result{}
	}
	return Result{Type: "f2fs", UUID: uuid(sb[108:]), Label: wideText(sb[124:1148])}
}

func probeEROFS(v *volume) Result {
	sb := v.superblock(1024, 80, 0, "\xe2\xe1\xf5\xe0")
	if sb == nil {
		return Result{}
	}
	return Result{Type: "erofs", UUID: uuid(sb[48:]), Label: text(sb[64:80])}
}

func probeSquashfs(v *volume) Result {
	sb := v.superblock(0, 32, 0, "hsqs")
	switch {
	case sb == nil:
		return Result{}
	case le.Uint16(sb[28:]) < 4:
		return Result{Type: "squashfs3"}
	}
	return Result{Type: "squashfs"}
}

func probeAPFS(v *volume) Result {
	sb := v.superblock(0, 88, 32, "NXSB")
	if sb == nil {
		return Result{}
	}
	return Result{Type: "apfs", UUID: uuid(sb[72:])}
}

// probeHFSPlus gives no label, which is a record in the catalog's B-tree.
func probeHFSPlus(v *volume) Result {
	header := v.read(1024, 44)
	if header == nil || !powerOfTwoIn(int64(be.Uint32(header[40:])), 512, 1<<30) {
		return Result{}
	}
	if magic := string(header[:4]); magic != "H+\x00\x04" && magic != "HX\x00\x05" {
		return Result{}
	}
	return Result{Type: "hfsplus"}
}

func probeReFS(v *volume) Result {
	if string(v.read(0, 8)) != "\x00\x00\x00ReFS\x00" {
		return Result{}
	}
	return Result{Type: "ReFS"}
}

func probeISO9660(v *volume) Result {
	const (
		firstDescriptor = 32768
		descriptorBytes = 2048
		maxDescriptors  = 16
		primary         = 1
	)
	for i := range int64(maxDescriptors) {
		d := v.superblock(firstDescriptor+i*descriptorBytes, 847, 1, "CD001")
		if d == nil {
			break
		}
		if d[0] != primary {
			continue
		}
		// The time of the last change, or else of creation, stands in for a UUID.
		result := Result{Type: "iso9660", Label: text(d[40:72])}
		for _, stamp := range []string{text(d[830:846]), text(d[813:829])} {
			if len(stamp) == 16 && strings.Trim(stamp, "0") != "" && strings.Trim(stamp, "0123456789") == "" {
				result.UUID = fmt.Sprintf("%s-%s-%s-%s-%s-%s-%s", stamp[:4], stamp[4:6], stamp[6:8], stamp[8:10], stamp[10:12], stamp[12:14], stamp[14:])
				break
			}
		}
		return result
	}
	return Result{}
}
