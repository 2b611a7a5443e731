package extract

import (
	"archive/tar"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// archive/tar cannot write sparse files, and a guest's lastlog or $UsnJrnl would
// fill the archive with terabytes of zeros. So the headers are encoded here, in
// the pax format with GNU's sparse records, version 1.0.

const tarBlockBytes = 512

// field is where a value lies in a ustar header.
type field struct{ at, size int }

var (
	nameField     = field{0, 100}
	modeField     = field{100, 8}
	uidField      = field{108, 8}
	gidField      = field{116, 8}
	sizeField     = field{124, 12}
	mtimeField    = field{136, 12}
	checksumField = field{148, 8}
	typeField     = field{156, 1}
	linkField     = field{157, 100}
	magicField    = field{257, 8}
	majorField    = field{329, 8}
	minorField    = field{337, 8}
)

var tarTypes = map[fs.FileMode]byte{
	0: tar.TypeReg, fs.ModeDir: tar.TypeDir, fs.ModeSymlink: tar.TypeSymlink, fs.ModeNamedPipe: tar.TypeFifo,
	fs.ModeDevice: tar.TypeBlock, fs.ModeDevice | fs.ModeCharDevice: tar.TypeChar,
}

// tarHeader is a member's ustar header, and the pax records for what does not fit it.
type tarHeader struct {
	block   [tarBlockBytes]byte
	records []byte
}

func (h *tarHeader) record(key, value string) {
	// A record starts with its own length, those digits included.
	rest := len(key) + len(value) + len(" =\n")
	length := rest + len(strconv.Itoa(rest+len(strconv.Itoa(rest))))
	h.records = fmt.Appendf(h.records, "%d %s=%s\n", length, key, value)
}

func (h *tarHeader) put(f field, value string) { copy(h.block[f.at:][:f.size], value) }

func (h *tarHeader) text(f field, key, value string) {
	if h.put(f, value); len(value) > f.size {
		h.nameRecord(key, value)
	}
}

// nameRecord is record for a path, which readers take for UTF-8 unless they are told.
func (h *tarHeader) nameRecord(key, name string) {
	if !utf8.ValidString(name) {
		h.record("hdrcharset", "BINARY")
	}
	h.record(key, name)
}

// octal stores a number, and reports whether it fits.
func (h *tarHeader) octal(f field, value int64) bool {
	fits := value >= 0 && value < 1<<(3*(f.size-1))
	if !fits {
		value = 0
	}
	for i := f.size - 2; i >= 0; i-- {
		h.block[f.at+i], value = '0'+byte(value&7), value>>3
	}
	return fits
}

func (h *tarHeader) number(f field, key string, value int64) {
	if !h.octal(f, value) {
		h.record(key, strconv.FormatInt(value, 10))
	}
}

// describe stores what an inode records. The type is left to finish.
func (h *tarHeader) describe(stat filesystem.Stat) {
	h.octal(modeField, int64(filesystem.UnixMode(stat.Mode)&0o7777))
	h.number(uidField, "uid", int64(stat.UID))
	h.number(gidField, "gid", int64(stat.GID))
	h.octal(majorField, int64(stat.Major))
	h.octal(minorField, int64(stat.Minor))
	if fits := h.octal(mtimeField, stat.Modified.Unix()); !stat.Modified.IsZero() && (!fits || stat.Modified.Nanosecond() != 0) {
		h.record("mtime", paxTime(stat.Modified))
	}
}

func paxTime(t time.Time) string {
	sign, seconds, nanoseconds := "", t.Unix(), t.Nanosecond()
	if seconds < 0 && nanoseconds > 0 {
		sign, seconds, nanoseconds = "-", -(seconds + 1), 1e9-nanoseconds
	}
	return fmt.Sprintf("%s%d.%09d", sign, seconds, nanoseconds)
}

// paxKeyEscapes are GNU tar's, for an attribute's name.
var paxKeyEscapes = strings.NewReplacer("%", "%25", "=", "%3D")

// aclKeys are the records from which tar --acls restores an ACL.
var aclKeys = map[string]string{filesystem.AccessACL: "SCHILY.acl.access", filesystem.DefaultACL: "SCHILY.acl.default"}

func (h *tarHeader) attribute(name string, value []byte) {
	if key := aclKeys[name]; key != "" {
		if text, ok := filesystem.ACLText(value); ok {
			h.record(key, text)
		}
	}
	h.record("SCHILY.xattr."+paxKeyEscapes.Replace(name), string(value))
}

// sparse makes the member one that has only the stored regions of a file, and
// returns the map that goes before them.
func (h *tarHeader) sparse(name string, b body) []byte {
	h.record("GNU.sparse.major", "1")
	h.record("GNU.sparse.minor", "0")
	h.nameRecord("GNU.sparse.name", name)
	h.record("GNU.sparse.realsize", strconv.FormatInt(b.Size(), 10))
	// A tar that knows nothing of this unpacks it under another name.
	h.put(nameField, "GNUSparseFile.0/"+name[strings.LastIndexByte(name, '/')+1:])
	sparseMap := fmt.Appendf(nil, "%d\n", len(b.stored)+1)
	for _, r := range b.stored {
		sparseMap = fmt.Appendf(sparseMap, "%d\n%d\n", r.off, r.length)
	}
	return padded(fmt.Appendf(sparseMap, "%d\n0\n", b.Size()))
}

// appendTo appends the finished header of a member with size bytes of data.
func (h *tarHeader) appendTo(out []byte, typeFlag byte, size int64) []byte {
	h.number(sizeField, "size", size)
	if len(h.records) > 0 {
		var extended tarHeader
		extended.put(nameField, "PaxHeader")
		extended.describe(filesystem.Stat{Mode: 0o644})
		out = padded(append(extended.appendTo(out, tar.TypeXHeader, int64(len(h.records))), h.records...))
	}
	h.block[typeField.at] = typeFlag
	h.put(magicField, "ustar\x0000")
	h.put(checksumField, "        ")
	var sum int64
	for _, b := range &h.block {
		sum += int64(b)
	}
	h.put(checksumField, "000000\x00 ")
	h.octal(field{checksumField.at, checksumField.size - 1}, sum)
	return append(out, h.block[:]...)
}

var zeroBlocks [2 * tarBlockBytes]byte

func padding(size int64) []byte { return zeroBlocks[:-size&(tarBlockBytes-1)] }

func padded(b []byte) []byte { return append(b, padding(int64(len(b)))...) }
