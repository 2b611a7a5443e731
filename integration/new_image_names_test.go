package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func TestNewImagesUnderTheNamesOfCheckpoints(t *testing.T) {
	source := qemuImage(t, "source.vmdk", make([]byte, mebibyte), "")
	for _, c := range []struct{ name, flags, format string }{
		{"x.avhdx", "--type dynamic", "vhdx"}, {"x.AVHDX", "--type fixed", "vhdx"}, {"x.avhdx", "", "vhdx"},
		{"x.avhd", "--type dynamic", "vpc"}, {"x.avhd", "", "vpc"}, {"x.disk", "--type dynamic", "vpc"},
	} {
		created, converted := filepath.Join(t.TempDir(), c.name), filepath.Join(t.TempDir(), c.name)
		said := succeed(t, append([]string{"create", created, "1M"}, strings.Fields(c.flags)...)...).stderr +
			succeed(t, append([]string{"convert", source, converted}, strings.Fields(c.flags)...)...).stderr
		if strings.Contains(said, "despite") {
			t.Errorf("%+v warns: %s", c, said)
		}
		for _, image := range []string{created, converted} {
			wantText(t, string(testenv.Run(t, "qemu-img", "info", image)), "file format: "+c.format)
		}
	}
}

func TestTypeThatContradictsTheName(t *testing.T) {
	source := qemuImage(t, "source.vmdk", make([]byte, mebibyte), "")
	for _, c := range []struct {
		name, imageType string
		// created is the format that create makes all the same, as its first release did.
		created string
	}{
		{"x.avhdx", "monolithicSparse", "VMDK"}, {"x.avhd", "streamOptimized", "VMDK"}, {"x.qcow2", "dynamic", "VHD"},
		{"x.vdi", "fixed", "VHD"}, {"x.E01", "monolithicFlat", "VMDK"}, {"x.001", "dynamic", "VHD"},
		{"x.ovf", "dynamic", "VHD"}, {"x.box", "monolithicSparse", "VMDK"},
		{"x.vmdk", "fixed", ""}, {"x.vhd", "monolithicFlat", ""}, {"x.vhdx", "monolithicSparse", ""}, {"x.ova", "streamOptimized", ""},
	} {
		dir := t.TempDir()
		image := filepath.Join(dir, c.name)
		wantExit(t, 1, []string{"convert", "--type", c.imageType, source, image}, "name")
		if c.created == "" {
			wantExit(t, 1, []string{"create", "--type", c.imageType, image, "1M"}, "name")
		}
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("%+v leaves %v", c, left)
		}
		if c.created != "" {
			wantText(t, succeed(t, "create", "--type", c.imageType, image, "1M").stderr, "despite its name this image is a "+c.created+"\n")
		}
	}
}
