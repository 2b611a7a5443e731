package vmdk

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/host/newfile"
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
)

// Inheritable reports whether a child takes a disk database entry from its parent.
func Inheritable(name string) bool { return !strings.HasPrefix(strings.ToLower(name), keyPrefix) }

// Create makes an empty image of one of the hosted types. It leaves nothing
// behind if it fails.
func Create(path, createType string, size int64) (err error) {
	if createType == MonolithicSparse && size > maxMonolithicBytes {
		return layer.Errorf(path, "a %s disk holds at most %d GiB", createType, maxMonolithicBytes>>30).Advise("use --type " + SplitSparse)
	}
	name := filepath.Base(path)
	if charset.Escape(name) != name {
		return layer.Errorf(path, "a descriptor cannot hold this name").Advise("choose one without quotes, bars and control characters")
	}
	if createType == MonolithicSparse || createType == StreamOptimized {
		text := descriptorText(createType, size, sparseLine(name, size), nil)
		return newfile.Write(path, func(f *os.File) error { return writeSparse(f, size, text, createType == StreamOptimized) })
	}
	if err := newfile.Vacant(path); err != nil {
		return err
	}
	var made []string
	defer func() {
		for _, extent := range made {
			if err != nil {
				_ = os.Remove(extent)
			}
		}
	}()
	var lines strings.Builder
	stem := strings.TrimSuffix(name, filepath.Ext(name))
	for left := size; left > 0; {
		part, extent := min(left, splitExtentBytes), fmt.Sprintf("%s-f%03d.vmdk", stem, len(made)+1)
		if createType == MonolithicFlat {
			part, extent = size, stem+"-flat.vmdk"
		}
		fill := func(f *os.File) error { return f.Truncate(part) }
		line := fmt.Sprintf("RW %d FLAT \"%s\" 0\n", part/sector, extent)
		if createType == SplitSparse {
			extent = fmt.Sprintf("%s-s%03d.vmdk", stem, len(made)+1)
			line, fill = sparseLine(extent, part), func(f *os.File) error { return writeSparse(f, part, "", false) }
		}
		extent = filepath.Join(filepath.Dir(path), extent)
		if err := newfile.Write(extent, fill); err != nil {
			return err
		}
		made, left = append(made, extent), left-part
		lines.WriteString(line)
	}
	return newfile.Write(path, func(f *os.File) error {
		_, err := f.WriteString(descriptorText(createType, size, lines.String(), nil))
		return err
	})
}

// CreateChild makes an empty delta link in one file. The parent's first ID and
// first hint are recorded; a foreign parent has no ID.
func CreateChild(path string, size int64, parent *layer.Parent, sources []string) error {
	size = layer.RoundUp(size, sector)
	text := descriptorText(MonolithicSparse, size, sparseLine(charset.Escape(filepath.Base(path)), size), parent)
	return newfile.Write(path, func(f *os.File) error { return writeSparse(f, size, text, false) }, sources...)
}

func sparseLine(name string, size int64) string {
	return fmt.Sprintf("RW %d SPARSE \"%s\"\n", size/sector, name)
}

func descriptorText(createType string, size int64, extents string, parent *layer.Parent) string {
	var text strings.Builder
	setting := func(name, value string) {
		if value != "" {
			fmt.Fprintf(&text, "%s = \"%s\"\n", name, charset.Escape(value))
		}
	}
	long, parentCID, hint := randomLongID(8, ""), noParentCID, ""
	if parent != nil {
		// Other tools must find no parent that fits a foreign base's overlay.
		parentCID, hint = randomLongID(8, "")[24:], "parentFileNameHint=\""+charset.Escape(parent.Hints[0])+"\"\n"
		if parent.Foreign == "" {
			parentCID = parent.IDs[0].Value
		}
	}
	fmt.Fprintf(&text, "# Disk DescriptorFile\nversion=1\nencoding=\"UTF-8\"\nCID=%s\nparentCID=%s\ncreateType=\"%s\"\n%s", long[24:], parentCID, createType, hint)
	fmt.Fprintf(&text, "\n# Extent description\n%s\n# The Disk Data Base\n#DDB\n\n", extents)
	setting("ddb.longContentID", long)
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
		return text.String()
	}
	setting("ddb.virtualHWVersion", "4")
	setting("ddb.adapterType", "lsilogic")
	setting("ddb.geometry.cylinders", fmt.Sprint(max(size/sector/(255*63), 1)))
	setting("ddb.geometry.heads", "255")
	setting("ddb.geometry.sectors", "63")
	return text.String()
}

// writeSparse writes an empty hosted extent. Its tables are all there, as the
// specification asks, but are holes in the host file.
func writeSparse(f *os.File, size int64, descriptor string, stream bool) error {
	shape := geometry{size, newGrainBytes, newTableEntries}
	directoryBytes := layer.RoundUp(shape.tables()*entryBytes, sector)
	h := hostedHeader{
		Magic: [4]byte([]byte(hostedMagic)), Version: 1, Flags: flagNewlineTest | flagRedundant,
		Capacity: uint64(size / sector), GrainSize: newGrainBytes / sector, NumGTEsPerGT: newTableEntries,
		NewlineTest: [4]byte([]byte(newlineTest)),
	}
	at := int64(sector)
	var err error
	put := func(b []byte, off int64) {
		if err == nil {
			_, err = f.WriteAt(b, off)
		}
	}
	putHeader := func(off int64) {
		raw, _ := binary.Append(nil, le, &h) // h has a fixed size
		put(raw, off)
	}
	if descriptor != "" {
		room := max(newDescriptorBytes, layer.RoundUp(int64(len(descriptor))+1, sector))
		h.DescriptorOffset, h.DescriptorSize = 1, uint64(room/sector)
		put([]byte(descriptor), at)
		at += room
	}
	if stream {
		at = layer.RoundUp(at, newGrainBytes)
		h.Version, h.Flags, h.CompressAlgorithm = 3, flagNewlineTest|flagCompressed|flagMarkers, compressionDeflate
		h.GDOffset, h.OverHead = directoryAtEnd, uint64(at/sector)
		putHeader(0)
		putMarker := func(kind uint32, bytes int64) {
			put(le.AppendUint32(le.AppendUint32(le.AppendUint64(nil, uint64(bytes/sector)), 0), kind), at)
			at += sector + bytes
		}
		h.GDOffset = h.OverHead + 1
		putMarker(markerDirectory, directoryBytes)
		putMarker(markerFooter, sector)
		putHeader(at - sector)
		putMarker(markerEnd, 0)
	} else {
		for _, offset := range []*uint64{&h.RGDOffset, &h.GDOffset} {
			*offset = uint64(at / sector)
			directory := make([]byte, 0, directoryBytes)
			for at += directoryBytes; int64(len(directory)) < shape.tables()*entryBytes; at += newTableEntries * entryBytes {
				directory = le.AppendUint32(directory, uint32(at/sector))
			}
			put(directory, bytesOf(*offset))
		}
		at = layer.RoundUp(at, newGrainBytes)
		h.OverHead = uint64(at / sector)
		putHeader(0)
	}
	if err != nil {
		return err
	}
	return f.Truncate(at)
}
