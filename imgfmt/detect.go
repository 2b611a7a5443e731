package imgfmt

import (
	"bytes"
	"errors"
	"path/filepath"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/ova"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vhd"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vhdx"
	"github.com/diskfuse/diskfuse/imgfmt/internal/vmdk"
)

// headBytes leaves room for long comments before a descriptor's first setting.
const headBytes = 16 << 10

var errUnrecognised = errors.New("unrecognised format")

const adviceConvert = "convert it with qemu-img convert -O raw"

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
	{0, "QFI\xfb", "a QEMU qcow or qcow2 image", adviceConvert},
	{0, "QED\x00", "a QEMU QED image", adviceConvert},
	{64, "\x7f\x10\xda\xbe", "a VirtualBox VDI image", adviceConvert},
	{0, "WithoutFreeSpace", "a Parallels image", adviceConvert},
	{0, "WithouFreSpacExt", "a Parallels image", adviceConvert},
	{0, "Bochs Virtual HD", "a Bochs image", adviceConvert},
	{0, "EVF\x09\x0d\x0a\xff", "an EnCase EWF (E01) image", "mount it with ewfmount"},
	{0, "EVF2\x0d\x0a\x81", "an EnCase EWF (Ex01) image", "mount it with ewfmount"},
	{0, "AFF10\r\n", "an AFF image", "mount it with affuse"},
	{0, "\x3a\xff\x26\xed\x01\x00", "an Android sparse image", "convert it with simg2img"},
	{0, "MSWIM\x00", "a Windows WIM archive", "open it with wimlib"},
	{0, "\xf2\x9f\x0b\x68CTK", "a VMware change-tracking file", "give the disk's descriptor"},
	{0, "<?xml", "an XML file, such as an OVF descriptor", "give the disk image that it names"},
}

func hasExtension(file string, extensions ...string) bool {
	return slices.Contains(extensions, strings.ToLower(filepath.Ext(file)))
}

// detect tells the format of f, which is already joined if it is a split VHD.
// Only a file whose content fits no format, or two, goes by its name.
func detect(f hostfs.File) (Format, error) {
	evidence, err := vhd.Detect(f)
	if err != nil {
		return "", err
	}
	head := make([]byte, min(headBytes, f.Size()))
	if err := layer.Read(f, head, 0); err != nil {
		return "", err
	}
	// A guest can end its image with a footer that fits, as it can start a fixed
	// VHD with any header. Only the name can tell these two apart.
	named := vmdk.Detect(head) && hasExtension(f.Name(), ".vmdk") || vhdx.Detect(head) && hasExtension(f.Name(), ".vhdx", ".avhdx")
	switch {
	case evidence == vhd.Certain && !named:
		return VHD, nil
	case vhdx.Detect(head):
		return VHDX, nil
	case vmdk.Detect(head):
		return VMDK, nil
	case evidence == vhd.Likely:
		return VHD, nil
	case ova.Detect(head):
		return OVA, nil
	}
	for _, other := range otherFormats {
		if bytes.HasPrefix(head[min(other.offset, len(head)):], []byte(other.magic)) {
			return "", layer.Errorf(f.Name(), "it is %s, which diskfuse does not read", other.name).Advise(other.advice).Wrap(errors.ErrUnsupported)
		}
	}
	switch {
	case hasExtension(f.Name(), ".raw", ".img", ".dd"):
		return Raw, nil
	case evidence == vhd.Weak && hasExtension(f.Name(), ".vhd"):
		return VHD, nil
	case f.Size() == 0:
		return "", layer.Errorf(f.Name(), "the file is empty").Advise(layer.AdviceCopy).Wrap(errUnrecognised)
	}
	advice := "if it is a raw disk, pass --format raw"
	if hasExtension(f.Name(), ".vhd") {
		advice = "if it is a fixed VHD that has lost its footer, pass --format raw"
	}
	return "", layer.Errorf(f.Name(), "its format is not recognised as VMDK, VHD, VHDX or OVA").Advise(advice).Wrap(errUnrecognised)
}

func detectMember(f hostfs.File) (Format, error) {
	format, err := detect(f)
	if format == OVA || errors.Is(err, errUnrecognised) {
		return "", layer.Errorf(f.Name(), "this disk's format is not recognised").Advise("unpack the archive with tar")
	}
	return format, err
}

// probed is what can be learnt of a file without locking it or opening its
// extents. Where only the identity is unreadable, both format and err are set.
type probed struct {
	vmdk.Listing
	format Format
	id     hostfs.ID
	size   int64 // of the file
	err    error
}

// probe looks at the file at a resolved path, once. It leaves out the extents,
// of which every file in a folder may list tens of thousands.
func (o *opener) probe(path string) *probed {
	if o.probes[path] == nil {
		o.probes[path] = o.examine(path)
		o.probes[path].Extents = nil
	}
	return o.probes[path]
}

// examine is probe with the extents, which for a split VHD are its later files.
func (o *opener) examine(path string) *probed {
	p := &probed{}
	files := &linkFiles{opener: o, link: &link{source: source{path: path}}}
	defer files.closeAll()
	f, err := files.open(path, false)
	if err == nil {
		p.id, p.size = hostfs.IDOf(files.link.files[0].info), f.Size()
		f, err = vhd.Join(f, files.env(false))
	}
	if err == nil {
		p.format, err = detect(f)
	}
	if err == nil {
		p.Listing, err = identify(f, p.format)
	}
	for _, part := range files.link.files[min(1, len(files.link.files)):] {
		p.Extents = append(p.Extents, part.Name())
	}
	p.err = err
	return p
}

func identify(f hostfs.File, format Format) (l vmdk.Listing, err error) {
	switch format {
	case VMDK:
		return vmdk.List(f)
	case VHD:
		l.Identity, err = vhd.Identify(f)
	case VHDX:
		l.Identity, err = vhdx.Identify(f)
	}
	return l, err
}
