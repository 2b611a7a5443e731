package integration

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// Advice to choose with --disk would only lead to a second refusal.
func TestCommitOfAFolderOfOverlaysNamesEach(t *testing.T) {
	changes := t.TempDir()
	var overlays []string
	for _, name := range []string{"a", "b"} {
		base, overlay := qemuImage(t, name+".vmdk", make([]byte, mebibyte), ""), filepath.Join(changes, name+"-overlay.vmdk")
		testenv.Run(t, "qemu-img", "create", "-f", "vmdk", "-F", "vmdk", "-b", base, overlay)
		overlays = append(overlays, overlay)
	}
	wantExit(t, 1, []string{"commit", changes}, "whole machine", strings.Join(overlays, ", "))
}

func TestBrowseWithAnOverlayPointsToMount(t *testing.T) {
	image := qemuImage(t, "web.vmdk", make([]byte, mebibyte), "")
	wantExit(t, 2, []string{"browse", "--overlay", image + ".new", image, t.TempDir()}, "browse is read-only", "diskfuse mount")
}
