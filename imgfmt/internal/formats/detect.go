package formats

import (
	"bytes"
	"errors"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// headBytes leaves room for long comments before a descriptor's first setting.
const headBytes = 16 << 10

// ErrUnrecognised is the cause of a failure to tell a format.
var ErrUnrecognised = errors.New("unrecognised format")

const (
	adviceConvert      = "convert it with qemu-img convert -O raw"
	adviceLogicalFiles = "it holds files and no disk, so extract them with ewfexport -f files"
)

// otherFormats are files that people may take for images that diskfuse reads.
var otherFormats = []struct {
	offset              int
	magic, name, advice string
}{
	{0, "\x1f\x8b\x08", "compressed with gzip", "unpack it with gunzip"},
	{0, "\xfd7zXZ\x00", "compressed with xz", "unpack it with unxz"},
	{0, "\x28\xb5\x2f\xfd", "compressed with zstd", "unpack it with unzstd"},
	{4, "1AY&SY", "compressed with bzip2", "unpack it with bunzip2"},
	{0, "PK\x03\x04", "a zip archive", "unpack it with unzip"},
	{0, "7z\xbc\xaf\x27\x1c", "a 7-Zip archive", "unpack it with 7z x"},
	{0, "Rar!\x1a\x07", "a RAR archive", "unpack it first"},
	{0, "QFI\xfb\x00\x00\x00\x01", "a QEMU qcow image of version 1", adviceConvert},
	{0, "QED\x00", "a QEMU QED image", adviceConvert},
	{0, "WithoutFreeSpace", "a Parallels image", adviceConvert},
	{0, "WithouFreSpacExt", "a Parallels image", adviceConvert},
	{0, "Bochs Virtual HD", "a Bochs image", adviceConvert},
	{0, "EVF2\x0d\x0a\x81", "an EnCase EWF (Ex01) image", "mount it with ewfmount"},
	{0, "LVF\x09\x0d\x0a\xff", "an EnCase logical evidence file (L01)", adviceLogicalFiles},
	{0, "LEF2\x0d\x0a\x81", "an EnCase logical evidence file (Lx01)", adviceLogicalFiles},
	{0, "ADCRYPT\x00", "an image with FTK Imager's AD encryption", "decrypt it with FTK Imager"},
	{0, "ADSEGMENTEDFILE\x00", "an FTK logical image (AD1)", "open it with FTK Imager"},
	{0, "AFF10\r\n", "an AFF image", "mount it with affuse"},
	{0, "\x3a\xff\x26\xed\x01\x00", "an Android sparse image", "convert it with simg2img"},
	{0, "MSWIM\x00", "a Windows WIM archive", "open it with wimlib"},
	{0, "\xf2\x9f\x0b\x68CTK", "a VMware change-tracking file", "give the disk's descriptor"},
	{0, "VMA\x00\x00\x00\x00", "a Proxmox backup (VMA)", "extract its disks with vma extract"},
	{0, "\x14\x20\x28\x01", "a Hyper-V configuration or state (VMCX)", "give the machine's folder"},
	{0, "<?xml", "an XML file, but no .ovf or .vbox", "give the machine's folder, or the disk image that it names"},
}

// Detect tells the format of f, which is already joined if it is in pieces. Only
// a file whose content fits no format, or two, goes by its name.
func Detect(f hostfs.File) (*layer.Driver, error) {
	head := make([]byte, min(headBytes, f.Size()))
	if err := layer.Read(f, head, 0); err != nil {
		return nil, err
	}
	var best *layer.Driver
	strongest := layer.NoEvidence
	for _, d := range All {
		evidence, err := d.Detect(f, head)
		if err != nil {
			return nil, err
		}
		if evidence > strongest {
			best, strongest = d, evidence
		}
	}
	if strongest > layer.ByName {
		return best, nil
	}
	for _, other := range otherFormats {
		if bytes.HasPrefix(head[min(other.offset, len(head)):], []byte(other.magic)) {
			return nil, layer.Errorf(f.Name(), "it is %s, which diskfuse does not read", other.name).Advise(other.advice).Wrap(errors.ErrUnsupported)
		}
	}
	if best != nil {
		return best, nil
	}
	return nil, unrecognised(f)
}

func unrecognised(f hostfs.File) error {
	if f.Size() == 0 {
		return layer.Errorf(f.Name(), "the file is empty").Advise(layer.AdviceCopy).Wrap(ErrUnrecognised)
	}
	advice := "if it is a raw disk, pass --format raw"
	if layer.HasExtension(f.Name(), ".vhd") {
		advice = "if it is a fixed VHD that has lost its footer, pass --format raw"
	} else if layer.HasExtension(f.Name(), ".vmsd", ".vmxf", ".vmsn", ".vmss", ".vmem", ".nvram", ".mf") {
		advice = "for the machine that it belongs to, give its folder"
	}
	titles := List(func(d *layer.Driver) string {
		if d.Open != nil && d.Identify == nil { // it has no content to recognise
			return ""
		}
		return d.Title
	})
	return layer.Errorf(f.Name(), "its format is not recognised as %s", titles).Advise(advice).Wrap(ErrUnrecognised)
}

// DetectMember is Detect for a disk in an archive.
func DetectMember(f hostfs.File) (*layer.Driver, error) {
	d, err := Detect(f)
	if err == nil && d.OpenArchive != nil || errors.Is(err, ErrUnrecognised) {
		return nil, layer.Errorf(f.Name(), "this disk's format is not recognised").Advise("unpack the archive with tar")
	}
	return d, err
}
