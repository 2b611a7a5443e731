package fsprobe

import (
	"fmt"
	"slices"
)

const raidMagic = "\xfc\x4e\x2b\xa9"

func probeRAID(v *volume) Result {
	// Versions 1.1, 1.2 and 1.0. A superblock records its own sector, which
	// tells a member from a disk that merely ends with one.
	for _, off := range []int64{0, 4096, v.size&^4095 - 8192} {
		sb := v.superblock(off, 152, 0, raidMagic)
		if sb != nil && le.Uint32(sb[4:]) == 1 && le.Uint64(sb[144:]) == uint64(off/sectorBytes) {
			return Result{Type: "linux_raid_member", Label: text(sb[32:64]), UUID: uuid(sb[16:])}
		}
	}
	sb := v.superblock(v.size&^65535-65536, 64, 0, raidMagic)
	if sb == nil || le.Uint32(sb[4:]) != 0 {
		return Result{}
	}
	// Version 0.90 keeps its UUID as four scattered little-endian words.
	id := slices.Concat(sb[20:24], sb[52:64])
	for word := range slices.Chunk(id, 4) {
		slices.Reverse(word)
	}
	return Result{Type: "linux_raid_member", UUID: uuid(id)}
}

func probeLUKS(v *volume) Result {
	sb := v.superblock(0, 208, 0, "LUKS\xba\xbe")
	if sb == nil {
		return Result{}
	}
	result := Result{Type: "crypto_LUKS", UUID: text(sb[168:208])}
	if be.Uint16(sb[6:]) == 2 {
		result.Label = text(sb[24:72])
	}
	return result
}

func probeLVM(v *volume) Result {
	for sector := range int64(4) {
		label := v.superblock(sector*sectorBytes, 64, 0, "LABELONE")
		if label == nil || le.Uint64(label[8:]) != uint64(sector) || string(label[24:32]) != "LVM2 001" {
			continue
		}
		id := label[32:]
		grouped := fmt.Appendf(nil, "%s-%s-%s-%s-%s-%s-%s", id[:6], id[6:10], id[10:14], id[14:18], id[18:22], id[22:26], id[26:])
		return Result{Type: "LVM2_member", UUID: text(grouped)}
	}
	return Result{}
}

func probeBitLocker(v *volume) Result {
	// BitLocker To Go poses as FAT32, and differs only by one of these identifiers.
	const usedSpaceGUID = "\x3b\x4d\xa8\x92\x80\xdd\x0e\x4d\x9e\x4e\xb1\xe3\x28\x4e\xae\xd8"
	const toGoGUID = "\x3b\xd6\x67\x49\x29\x2e\xd8\x4a\x83\x99\xf6\xa3\x39\xe3\xd0\x01"
	if string(v.read(3, 8)) == "-FVE-FS-" || string(v.read(3, 8)) == "MSWIN4.1" && (string(v.read(424, 16)) == toGoGUID || string(v.read(424, 16)) == usedSpaceGUID) {
		return Result{Type: "BitLocker"}
	}
	return Result{}
}

func probeSwap(v *volume) Result {
	const signatureBytes = 10
	for pageBytes := int64(4096); pageBytes <= 65536; pageBytes *= 2 {
		var result Result
		switch text(v.read(pageBytes-signatureBytes, signatureBytes)) {
		case "SWAP-SPACE":
			return Result{Type: "swap"}
		case "SWAPSPACE2":
			result.Type = "swap"
		case "S1SUSPEND", "S2SUSPEND", "ULSUSPEND", "LINHIB0001":
			result.Type = "swsuspend"
		default:
			continue
		}
		if header := v.read(1024, 44); header != nil {
			result.UUID, result.Label = uuid(header[12:]), text(header[28:44])
		}
		return result
	}
	return Result{}
}
