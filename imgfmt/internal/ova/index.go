package ova

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"path"
	"strconv"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// Limits on the index, set above anything real: 64 TiB in chunks of 1 GiB is
// 65,536 members.
const (
	maxMembers   = 1 << 17
	maxNameBytes = 1024
)

// The places of fields in a tar header.
const (
	blockBytes    = 512
	checksumStart = 148
	checksumEnd   = 156
	magicStart    = 257
)

// Detect reports whether head is the start of a tar archive.
func Detect(head []byte) bool {
	if len(head) < blockBytes {
		return false
	}
	// The oldest tar format has no magic, so it counts only with an OVA's first member.
	name, _, _ := bytes.Cut(head[:checksumStart], []byte{0})
	if !bytes.HasPrefix(head[magicStart:], []byte("ustar")) && !strings.EqualFold(path.Ext(string(name)), descriptorExtension) {
		return false
	}
	want, err := strconv.ParseInt(strings.Trim(string(head[checksumStart:checksumEnd]), " \x00"), 8, 64)
	var unsigned, signed int64 // writers differ
	for i, b := range head[:blockBytes] {
		if i >= checksumStart && i < checksumEnd {
			b = ' '
		}
		unsigned, signed = unsigned+int64(b), signed+int64(int8(b))
	}
	return err == nil && (want == unsigned || want == signed)
}

type member struct {
	offset int64
	size   int64 // as the header says; a truncated archive holds less
	// sparsePlace is a sparse member's place in the archive, from 1, and 0 for any other.
	sparsePlace int
	// obstacle says why the member cannot be read, if it cannot.
	obstacle string
}

// index knows the names in an archive: those of members, and those of chunked files.
type index struct {
	members map[string]member
	chunks  map[string]int // the highest chunk number of each chunked file
	order   []string
	// spellings maps a name's spelling to the name, or to "" if several have it.
	spellings map[string]string
}

func newIndex() index {
	return index{members: make(map[string]member), chunks: make(map[string]int), spellings: make(map[string]string)}
}

// readIndex takes the archive's size before any unpacking.
func (a *Archive) readIndex(storedBytes int64) error {
	sparseBudget := min(max(storedBytes, smallArchiveBytes), math.MaxInt64/maxSparseGrowth) * maxSparseGrowth
	source := io.NewSectionReader(a.file, 0, a.file.Size())
	reader := tar.NewReader(source)
	var end int64 // of the last member's header or, where its size is known, its data
	for count := 0; ; count++ {
		h, err := reader.Next()
		switch {
		case err == nil || errors.Is(err, tar.ErrInsecurePath): // no name reaches the host's file system
		case errors.Is(err, io.EOF):
			return nil
		case layer.FromHost(err):
			return err
		case errors.Is(err, io.ErrUnexpectedEOF):
			a.cutOff("the archive is cut off")
			return nil
		default:
			a.damaged(layer.Malformed(a.file, layer.RoundUp(end, blockBytes), "a tar header is damaged, so the members from here on are lost"))
			return nil
		}
		if count == maxMembers || len(h.Name) > maxNameBytes {
			return a.errorf("the archive is past the limit of %d members, with names of %d bytes", maxMembers, maxNameBytes).Advise(adviceUnpack)
		}
		m := member{size: h.Size, obstacle: obstacle(h)}
		if isSparse(h) && count < maxMembersBeforeSparse && h.Size <= sparseBudget {
			m.sparsePlace, m.obstacle, sparseBudget = count+1, "", sparseBudget-h.Size
		}
		// The reader does not read ahead, so it stands at the member's data.
		if m.offset, err = source.Seek(0, io.SeekCurrent); err != nil {
			return err
		}
		if h.Typeflag != tar.TypeDir && h.Typeflag != tar.TypeXGlobalHeader {
			a.add(cleanName(h.Name), m)
		}
		if end = m.offset; m.obstacle == "" && m.sparsePlace == 0 {
			if m.size > a.file.Size()-m.offset {
				a.cutOff(fmt.Sprintf("the archive is cut off within %q", h.Name))
				return nil
			}
			end += m.size
		}
	}
}

func (a *Archive) cutOff(cause string) {
	a.damaged(layer.ErrorAt(a.file, a.file.Size(), "%s", cause).Advise(layer.AdviceCopy).Wrap(io.ErrUnexpectedEOF))
}

func isSparse(h *tar.Header) bool {
	sparse := h.Typeflag == tar.TypeGNUSparse
	for key := range h.PAXRecords {
		sparse = sparse || strings.HasPrefix(key, "GNU.sparse.")
	}
	return sparse
}

func obstacle(h *tar.Header) string {
	switch {
	case isSparse(h):
		return "is a sparse tar member, past the limits for those"
	case h.Typeflag == tar.TypeLink || h.Typeflag == tar.TypeSymlink:
		return "is a link, which is not followed"
	case h.Typeflag != tar.TypeReg && h.Typeflag != tar.TypeCont:
		return "is not a regular file"
	}
	return ""
}

// cleanName drops "./" and the like, as unpacking would. The result is a copy,
// because a name can be a small part of a large pax header.
func cleanName(name string) string { return strings.Clone(strings.TrimPrefix(path.Clean(name), "/")) }

func (x *index) add(name string, m member) {
	if _, twice := x.members[name]; twice {
		m.obstacle = "is in the archive more than once, and either might be meant"
	}
	x.introduce(name)
	x.members[name] = m
	if whole, number, ok := splitChunkName(name); ok {
		x.introduce(whole)
		x.chunks[whole] = max(x.chunks[whole], number)
	}
}

func (x *index) introduce(name string) {
	if x.has(name) {
		return
	}
	// macOS adds a "._" member, of attributes, for each file.
	if !strings.HasPrefix(path.Base(name), "._") {
		x.order = append(x.order, name)
	}
	lower := spelling(name)
	if _, taken := x.spellings[lower]; taken {
		name = ""
	}
	x.spellings[lower] = name
}

func (x *index) has(name string) bool {
	_, whole := x.members[name]
	_, inChunks := x.chunks[name]
	return whole || inChunks
}

// resolve returns the archive's own spelling of name, if it has one.
func (x *index) resolve(name string) string {
	name = cleanName(name)
	if other := x.spellings[spelling(name)]; other != "" {
		return other
	}
	return name
}

// spelling is the same for names that differ in letter case, or in their encoding.
func spelling(name string) string { return strings.ToLower(charset.AsUTF8(name)) }
