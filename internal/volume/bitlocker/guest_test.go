package bitlocker_test

import (
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem/readers"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
	. "github.com/diskfuse/diskfuse/internal/volume/bitlocker"
)

// guests returns file systems that outside tools made, each with one large file.
func guests(t *testing.T, file []byte) (ntfs, fat []byte) {
	ntfsImage, fatImage := fscheck.Format(t, 3<<20, "mkntfs", "-qFf"), fscheck.Format(t, 3<<20, "mkfs.vfat")
	testenv.Run(t, "ntfscp", ntfsImage, WriteFile(t, file), "file")
	testenv.Run(t, "mcopy", "-i", fatImage, WriteFile(t, file), "::file")
	return ReadFile(t, ntfsImage), ReadFile(t, fatImage)
}

func TestPartlyEncryptedGuestsAreSound(t *testing.T) {
	file := testimg.Content(1, 900_000)
	ntfs, fat := guests(t, file)
	for name, b := range map[string]testimg.BitLocker{
		"used space only":        {ChunkBytes: 16 << 10, EncryptedChunk: SomeChunks},
		"used space only, 4Kn":   {ChunkBytes: 4096, EncryptedChunk: SomeChunks, SectorBytes: 4096},
		"used space only, To Go": {ChunkBytes: 64 << 10, EncryptedChunk: SomeChunks, ToGo: true, Method: testimg.BitLockerCBC},
		"only just begun":        {State: StateInterrupted, NextState: StateEncrypted},
		"nearly done":            {State: StatePaused, NextState: StateEncrypted, Watermark: 3<<20 + 196<<10},
		"Vista":                  {Vista: true, Method: testimg.BitLockerElephant},
		"paused in Vista":        {State: StatePaused, NextState: StateEncrypted, Watermark: 2<<20 + 512, Vista: true, Method: testimg.BitLockerCBC},
		"decrypted":              {State: StateDecrypted, NextState: StateDecrypted},
	} {
		t.Run(name, func(t *testing.T) {
			guest, fsck := ntfs, []string{"ntfsfix", "-n"}
			if b.ToGo {
				guest, fsck = fat, []string{"fsck.vfat", "-n"}
			}
			v := Unlocked(t, Scan(b.Encrypt(guest)))
			got := Read(t, v, 0, len(guest))
			testimg.WantSame(t, "the volume", got, guest)
			testenv.Run(t, fsck[0], fsck[1], WriteFile(t, got))
			fsys := fscheck.Open(t, readers.For(v.Probe().Type), v)
			if errs := fscheck.Walk(t, fsys); len(errs) > 0 {
				t.Error(errs)
			}
			got, err := fscheck.ReadFile(fsys, "file")
			Check(t, err)
			testimg.WantSame(t, "the file", got, file)
		})
	}
}
