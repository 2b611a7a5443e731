package vmdk

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/host/newfile"
	"github.com/diskfuse/diskfuse/internal/transfer"
)

// The hosted types, by the names that VMware writes.
const (
	MonolithicSparse = "monolithicSparse"
	MonolithicFlat   = "monolithicFlat"
	SplitSparse      = "twoGbMaxExtentSparse"
	SplitFlat        = "twoGbMaxExtentFlat"
	StreamOptimized  = "streamOptimized"
)

// Keys that diskfuse adds to the disk database. Released overlays hold them, so
// their meanings are fixed.
const (
	keyPrefix      = "ddb.diskfuse."
	keyCreator     = keyPrefix + "creator"
	keyBaseCID     = keyPrefix + "baseCID"
	keyFingerprint = keyPrefix + "baseFingerprint"
	keyBaseFormat  = keyPrefix + "baseFormat"
	keyBaseMember  = keyPrefix + "baseMember"
)

const (
	newGrainBytes      = 64 << 10
	newTableEntries    = 512
	newDescriptorBytes = 20 * sector
	splitExtentBytes   = 4192256 * sector // 2047 MiB, as VMware splits
	maxMonolithicBytes = 2040 << 30       // what is sure to fit MaxFileBytes with its tables

	// unmanagedTools is the version of VMware Tools that open-vmdk records for
	// importers: one that the hypervisor does not offer to upgrade.
	unmanagedTools = "2147483647"
)

// Inheritable reports whether a child takes a disk database entry from its parent.
func Inheritable(name string) bool { return !strings.HasPrefix(strings.ToLower(name), keyPrefix) }

// Create makes an image of one of the hosted types. It leaves nothing behind if it fails.
func Create(image layer.NewImage) error {
	if image.Type == MonolithicSparse && image.Size > maxMonolithicBytes {
		return layer.Errorf(image.Path, "a %s disk holds at most %d GiB", image.Type, maxMonolithicBytes>>30).Advise("use --type " + SplitSparse)
	}
	name := filepath.Base(image.Path)
	if charset.Escape(name) != name {
		return layer.Errorf(image.Path, "a descriptor cannot hold this name").Advise("choose one without quotes, bars and control characters")
	}
	if image.Type != MonolithicSparse && image.Type != StreamOptimized {
		return createWithExtents(image)
	}
	text := descriptorText(image.Type, sparseLine(name, image.Size), nil) + hardwareSettings(image)
	return newfile.Write(image.Path, func(f *os.File) error {
		if image.Type == StreamOptimized {
			return writeStream(f, image, text)
		}
		return writeSparse(f, image.Size, text, image.Content)
	}, image.Sources...)
}

// createWithExtents makes an image whose descriptor is a file of its own.
func createWithExtents(image layer.NewImage) error {
	stem, extentBytes := strings.TrimSuffix(image.Path, filepath.Ext(image.Path)), int64(splitExtentBytes)
	if image.Type == MonolithicFlat {
		extentBytes = image.Size
	}
	var paths []string
	for i := range layer.CeilDiv(image.Size, extentBytes) {
		switch image.Type {
		case MonolithicFlat:
			paths = append(paths, stem+"-flat.vmdk")
		case SplitFlat:
			paths = append(paths, fmt.Sprintf("%s-f%03d.vmdk", stem, i+1))
		default:
			paths = append(paths, fmt.Sprintf("%s-s%03d.vmdk", stem, i+1))
		}
	}
	// A name that is taken should not show only after hours of copying.
	for _, path := range append([]string{image.Path}, paths...) {
		if err := newfile.Vacant(path); err != nil {
			return err
		}
	}
	files := newfile.Set{Sources: image.Sources}
	defer files.Discard()
	var lines strings.Builder
	for i, path := range paths {
		start := int64(i) * extentBytes
		size := min(extentBytes, image.Size-start)
		content := image.Content.Slice(start, size)
		line := fmt.Sprintf("RW %d FLAT \"%s\" 0\n", size/sector, filepath.Base(path))
		fill := func(f *os.File) error { return content.CopyFlat(f, 0, size) }
		if image.Type == SplitSparse {
			line, fill = sparseLine(filepath.Base(path), size), func(f *os.File) error { return writeSparse(f, size, "", content) }
		}
		if err := files.Add(path, fill); err != nil {
			return err
		}
		lines.WriteString(line)
	}
	err := files.Add(image.Path, func(f *os.File) error {
		_, err := f.WriteString(descriptorText(image.Type, lines.String(), nil) + hardwareSettings(image))
		return err
	})
	if err != nil {
		return err
	}
	return files.Publish()
}

// CreateChild makes an empty delta link in one file. The parent's first ID and
// first hint are recorded; a foreign parent has no ID.
func CreateChild(path string, size int64, parent *layer.Parent, sources []string) error {
	size = layer.RoundUp(size, sector)
	text := descriptorText(MonolithicSparse, sparseLine(charset.Escape(filepath.Base(path)), size), parent)
	return newfile.Write(path, func(f *os.File) error { return writeSparse(f, size, text, transfer.Content{}) }, sources...)
}

func sparseLine(name string, size int64) string {
	return fmt.Sprintf("RW %d SPARSE \"%s\"\n", size/sector, name)
}

func descriptorText(createType, extents string, parent *layer.Parent) string {
	var text strings.Builder
	setting := func(name, value string) {
		if value != "" {
			fmt.Fprintf(&text, "%s = \"%s\"\n", name, charset.Escape(value))
		}
	}
	cid, parentCID, hint := randomCID(cidDigits), noParentCID, ""
	if parent != nil {
		// Other tools must find no parent that fits a foreign base's overlay.
		parentCID, hint = randomCID(cidDigits), "parentFileNameHint=\""+charset.Escape(parent.Hints[0])+"\"\n"
		if parent.Foreign == "" {
			parentCID = parent.IDs[0].Value
		}
	}
	fmt.Fprintf(&text, "# Disk DescriptorFile\nversion=1\nencoding=\"UTF-8\"\nCID=%s\nparentCID=%s\ncreateType=\"%s\"\n%s", cid, parentCID, createType, hint)
	fmt.Fprintf(&text, "\n# Extent description\n%s\n# The Disk Data Base\n#DDB\n\n", extents)
	setting(keyLongID, randomLongID(cid))
	setting(keyCreator, "diskfuse")
	if parent != nil {
		setting(keyBaseCID, parentCID)
		setting(keyFingerprint, parent.Fingerprint)
		setting(keyBaseFormat, parent.Foreign)
		setting(keyBaseMember, parent.Member)
		// Without these, VirtualBox takes the child for an empty base.
		if i := slices.IndexFunc(parent.IDs, func(id layer.ID) bool { return id.Kind == kindUUID }); i >= 0 && parent.Foreign == "" {
			setting(keyImageUUID, randomUUID())
			setting(keyModificationUUID, randomUUID())
			setting(keyParentUUID, parent.IDs[i].Value)
			setting(keyParentModificationUUID, cmp.Or(parent.Revision, nullUUID))
		}
	}
	return text.String()
}

// hardwareValue matches what may be copied from another image's database.
var hardwareValue = regexp.MustCompile(`^\w{1,20}$`)

// hardwareSettings returns the lines of a base's disk database that describe the
// virtual hardware. A copy of a VMDK keeps the original's, since its guest may not
// boot on other hardware.
func hardwareSettings(image layer.NewImage) string {
	const heads, sectorsPerTrack, maxCylinders = 255, 63, 65535
	settings := []layer.Property{
		{Name: "ddb.virtualHWVersion", Value: "4"},
		{Name: "ddb.adapterType", Value: "lsilogic"},
		{Name: "ddb.geometry.cylinders", Value: fmt.Sprint(min(max(image.Size/sector/(heads*sectorsPerTrack), 1), maxCylinders))},
		{Name: "ddb.geometry.heads", Value: fmt.Sprint(heads)},
		{Name: "ddb.geometry.sectors", Value: fmt.Sprint(sectorsPerTrack)},
	}
	if image.Type == StreamOptimized {
		settings = append(settings, layer.Property{Name: "ddb.toolsVersion", Value: unmanagedTools})
	}
	var text strings.Builder
	for _, setting := range settings {
		for _, original := range image.Database {
			if strings.EqualFold(original.Name, setting.Name) && hardwareValue.MatchString(original.Value) {
				setting.Value = original.Value
			}
		}
		fmt.Fprintf(&text, "%s = \"%s\"\n", setting.Name, setting.Value)
	}
	if image.SectorSize != sector {
		fmt.Fprintf(&text, "ddb.logicalSectorSize = \"%d\"\nddb.physicalSectorSize = \"%[1]d\"\n", image.SectorSize)
	}
	return text.String()
}
