package ova

import (
	"fmt"
	"path"
	"strconv"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const chunkDigits = 9

func chunkName(whole string, number int) string {
	return fmt.Sprintf("%s.%0*d", whole, chunkDigits, number)
}

func splitChunkName(name string) (whole string, number int, ok bool) {
	suffix := path.Ext(name)
	if len(suffix) != 1+chunkDigits {
		return "", 0, false
	}
	n, err := strconv.ParseUint(suffix[1:], 10, 31)
	return strings.TrimSuffix(name, suffix), int(n), err == nil
}

// chunked reports whether name stands for chunks. Where the archive has a whole
// member too, the descriptor decides.
func (a *Archive) chunked(name string) bool {
	_, whole := a.members[name]
	_, inChunks := a.chunks[name]
	return inChunks && (!whole || a.references[name].chunkBytes > 0)
}

// joinChunks is strict, because one missing or short chunk would shift every
// byte after it.
func (a *Archive) joinChunks(name string) (hostfs.File, error) {
	ref, last := a.references[name], a.chunks[name]
	chunkBytes := ref.chunkBytes
	var parts []hostfs.File
	var total uint64 // only the archive's last member can claim more than the file holds
	for number := 0; number <= last || total < uint64(ref.size); number++ {
		chunk := chunkName(name, number)
		if _, ok := a.members[chunk]; !ok {
			return nil, a.errorf("the chunk %q is missing", chunk).Advise(layer.AdviceCopy)
		}
		m, err := a.member(chunk)
		if err != nil {
			return nil, err
		}
		if chunkBytes == 0 {
			chunkBytes = m.size
		}
		part, err := a.content(chunk, m)
		if err != nil {
			return nil, err
		}
		want, got := chunkBytes, part.Size()
		if number == last { // it may be short, and it may be cut off
			want, got = min(chunkBytes, m.size), m.size
			if ref.size > 0 {
				want = min(chunkBytes, max(ref.size-int64(total), 0))
			}
		}
		if got != want {
			return nil, a.errorf("the chunk %q has %d bytes, but should have %d", chunk, got, want).Advise(layer.AdviceCopy)
		}
		parts, total = append(parts, part), total+uint64(m.size)
	}
	if ref.size > 0 && total != uint64(ref.size) {
		return nil, a.errorf("the chunks of %q have %d bytes, but should have %d", name, total, ref.size).Advise(layer.AdviceCopy)
	}
	return hostfs.Join(a.pathOf(name), parts...), nil
}
