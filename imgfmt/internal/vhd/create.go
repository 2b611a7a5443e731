package vhd

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/host/newfile"
	"github.com/diskfuse/diskfuse/internal/transfer"
	"github.com/diskfuse/diskfuse/internal/utf16text"
)

// Creator marks the disks that this package makes.
const Creator = "dfus"

const (
	newBlockBytes = 2 << 20
	maxNewBytes   = 2040 << 30
	noOffset      = math.MaxUint64

	newBitmapBytes = newBlockBytes / sector / 8

	// What Azure asks of the size of a disk that is uploaded to it.
	azureUnitBytes = 1 << 20
	azureMinBytes  = 20 << 20
)

// largestGeometry tells readers to go by the size.
var largestGeometry = diskGeometry{65535, 16, 255}

// geometryFor returns the specification's geometry if it gives exactly this
// size. Otherwise it returns the largest, since qemu and Virtual PC would take
// the rounded-down geometry for the size and hide the end of the disk.
func geometryFor(size int64) diskGeometry {
	sectors := size / sector
	perTrack, heads := int64(255), int64(16)
	if sectors < 65535*16*63 {
		perTrack, heads = 17, max(layer.CeilDiv(sectors/17, 1024), 4)
		for _, more := range []int64{31, 63} {
			if heads > 16 || sectors/perTrack >= heads*1024 {
				perTrack, heads = more, 16
			}
		}
	}
	cylinders := sectors / perTrack / heads
	if cylinders > math.MaxUint16 || cylinders*heads*perTrack != sectors {
		return largestGeometry
	}
	return diskGeometry{uint16(cylinders), uint8(heads), uint8(perTrack)}
}

func stampOf(t time.Time) uint32 { return uint32(min(max(t.Unix()-epoch, 0), math.MaxUint32)) }

// sealed encodes an on-disk structure and fills in its checksum.
func sealed[T footerFields | headerFields](fields *T, checksumAt int) []byte {
	raw, _ := binary.Append(nil, be, fields) // the types have a fixed size
	be.PutUint32(raw[checksumAt:], checksum(raw, checksumAt))
	return raw
}

func newFooter(path string, diskType uint32, size int64) (*footerFields, error) {
	if size > maxNewBytes {
		return nil, layer.Errorf(path, "a VHD holds at most %d GiB", maxNewBytes>>30).Advise("use a VHDX or a VMDK")
	}
	ft := &footerFields{
		Cookie: [8]byte([]byte(footerCookie)), Features: 2, FileFormatVersion: version1, DataOffset: footerBytes,
		TimeStamp: stampOf(time.Now()), CreatorApplication: [4]byte([]byte(Creator)), CreatorVersion: version1,
		CreatorHostOS: [4]byte([]byte("Wi2k")), // the format has no code for Linux
		OriginalSize:  uint64(size), CurrentSize: uint64(size), DiskGeometry: geometryFor(size), DiskType: diskType,
		UniqueID: newUniqueID(),
	}
	return ft, nil
}

// Create makes a Fixed or Dynamic disk.
func Create(image layer.NewImage) error {
	ft, err := newFooter(image.Path, typeDynamic, image.Size)
	if err != nil {
		return err
	}
	if image.Type == Dynamic {
		return writeSparse(image.Path, ft, &headerFields{BlockSize: newBlockBytes}, nil, image.Content, image.Sources)
	}
	if image.Size%azureUnitBytes != 0 || image.Size < azureMinBytes {
		image.Note(layer.Errorf(image.Path, "Azure would refuse it, since it takes only whole MiB from %d MiB up, and the disk has %d bytes", azureMinBytes>>20, image.Size).
			Advise(fmt.Sprintf("for Azure, export the disk, lengthen that with truncate -s %dM, and convert it", layer.CeilDiv(max(image.Size, azureMinBytes), 1<<20))))
	}
	ft.DiskType, ft.DataOffset = typeFixed, noOffset
	return newfile.Write(image.Path, func(f *os.File) error {
		if err := image.Content.CopyFlat(f, 0, image.Size); err != nil {
			return err
		}
		_, err := f.WriteAt(sealed(ft, footerChecksumAt), image.Size)
		return err
	}, image.Sources...)
}

// CreateChild makes an empty differencing disk. The paths are those of the
// parent on this host, from the child's folder and from the root.
func CreateChild(path string, parent *layer.Info, modified time.Time, relative, absolute string, sources []string) error {
	ft, err := newFooter(path, typeDifferencing, parent.Size)
	if err != nil {
		return err
	}
	for _, p := range parent.Properties {
		if g := &ft.DiskGeometry; p.Name == PropertyGeometry {
			_, _ = fmt.Sscanf(p.Value, "%d/%d/%d", &g.Cylinders, &g.Heads, &g.SectorsPerTrack) // as info wrote it
		}
	}
	h := &headerFields{BlockSize: newBlockBytes, ParentTimeStamp: stampOf(modified)}
	if parent.UnitSize >= alignedBlockBytes { // Windows wants a chain's blocks to be alike
		h.BlockSize = uint32(parent.UnitSize)
	}
	if h.ParentUniqueID, err = parseUniqueID(parent.IDs[0].Value); err != nil {
		return err
	}
	copy(h.ParentUnicodeName[:len(h.ParentUnicodeName)-2], utf16text.Encode(filepath.Base(absolute), be))
	if !strings.HasPrefix(relative, "../") {
		relative = "./" + relative
	}
	var paths [][]byte
	for i, l := range []struct{ code, path string }{{windowsRelative, relative}, {windowsAbsolute, absolute}} {
		h.Locators[i].PlatformCode = [4]byte([]byte(l.code))
		paths = append(paths, utf16text.Encode(strings.ReplaceAll(l.path, "/", `\`), binary.LittleEndian))
	}
	return writeSparse(path, ft, h, paths, transfer.Content{}, sources)
}

// writeSparse writes a dynamic or differencing disk. paths holds the locators' data.
func writeSparse(path string, ft *footerFields, h *headerFields, paths [][]byte, content transfer.Content, sources []string) error {
	blocks := layer.CeilDiv(int64(ft.CurrentSize), int64(h.BlockSize))
	h.Cookie, h.HeaderVersion, h.DataOffset = [8]byte([]byte(headerCookie)), version1, noOffset
	h.TableOffset, h.MaxTableEntries = footerBytes+headerBytes, uint32(blocks)
	body := bytes.Repeat([]byte{0xff}, int(layer.RoundUp(4*blocks, sector)))
	for i, data := range paths {
		// In bytes, as Windows writes and expects it.
		space := layer.RoundUp(int64(len(data)), sector)
		l := &h.Locators[i]
		l.DataOffset, l.DataLength, l.DataSpace = h.TableOffset+uint64(len(body)), uint32(len(data)), uint32(space)
		body = append(append(body, data...), make([]byte, space-int64(len(data)))...)
	}
	footer := sealed(ft, footerChecksumAt)
	return newfile.Write(path, func(f *os.File) error {
		end := int64(h.TableOffset) + int64(len(body))
		allPresent := bytes.Repeat([]byte{0xff}, newBitmapBytes)
		err := content.CopyUnits(f, newBlockBytes, func(block int64) (int64, error) {
			data := layer.RoundUp(end+newBitmapBytes, hostPageBytes)
			be.PutUint32(body[block*batEntryBytes:], uint32((data-newBitmapBytes)/sector))
			end = data + newBlockBytes
			_, err := f.WriteAt(allPresent, data-newBitmapBytes)
			return data, err
		})
		if err == nil {
			_, err = f.WriteAt(footer, end)
		}
		if err == nil {
			_, err = f.WriteAt(bytes.Join([][]byte{footer, sealed(h, headerChecksumAt), body}, nil), 0)
		}
		return err
	}, sources...)
}
