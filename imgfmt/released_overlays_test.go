package imgfmt

import (
	"archive/zip"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

// The fingerprint of these bases differs from that of the others: it has every
// sample, and a VDI's modification UUID.
func TestReleasedOverlaysOnQCOW2AndVDIStillOpen(t *testing.T) {
	dir := t.TempDir()
	packed, err := zip.OpenReader("testdata/released/overlays/qcow2-vdi.zip")
	writeMust(t, err)
	writeMust(t, errors.Join(os.CopyFS(dir, packed), packed.Close()))
	for _, overlay := range []string{"over-qcow2.vmdk", "over-vdi.vmdk"} {
		wantReleasedContent(t, openToWrite(t, filepath.Join(dir, overlay), Options{}), releasedContent(releasedBytes))
	}
}

// An E01's fingerprint has its set identifier, if it has one.
func TestReleasedOverlaysOnEvidenceStillOpen(t *testing.T) {
	dir := unpackReleased(t, "testdata/released/overlays/e01-split.zip")
	for _, overlay := range []string{"over-e01.vmdk", "over-identified.vmdk", "over-split.vmdk"} {
		wantReleasedContent(t, openToWrite(t, filepath.Join(dir, overlay), Options{}), releasedContent(releasedBytes))
	}
}
