package ewf

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/inflate"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// maxDeflateRatio is the most that a byte of a deflate stream can stand for.
const maxDeflateRatio = 1032

// Both kinds of chunk must be read whole to be verified, so both are grains to the chain.
type (
	compressedChunks   table
	uncompressedChunks table
)

// run maps from skip bytes into a chunk.
func (t *table) run(chunk, skip, length int64) layer.Run {
	v := t.image.volume
	size := min(v.chunkBytes(), v.diskBytes()-chunk*v.chunkBytes())
	length = min(length, size-skip)
	p, err := t.locate(chunk)
	if err != nil {
		return layer.Unreadable(length, err)
	}
	var source layer.Inflater = (*uncompressedChunks)(t)
	stored, holds := min(p.end-p.start, v.chunkBytes()+checksumBytes), p.end-p.start-checksumBytes
	if p.compressed {
		stored = min(p.end-p.start, maxPackedBytes(v.chunkBytes()))
		source, holds = (*compressedChunks)(t), stored*maxDeflateRatio
	}
	switch {
	case p.start+stored > t.file.Size():
		return layer.Unreadable(length, layer.CutOff(t.file))
	case holds < size:
		return layer.Unreadable(length, t.damagedChunk(chunk, p.start, "is too short"))
	}
	return layer.Run{Kind: layer.Compressed, Length: length, File: t.file, Offset: p.start, Grain: layer.Grain{
		Source: source, Key: blockcache.Key{Owner: t.image.chunksOwner, Index: chunk}, Size: int32(size), Skip: int32(skip), Packed: int32(stored),
	}}
}

func (t *table) damagedChunk(chunk, at int64, what string) error {
	return layer.Damaged(t.file, at, "the chunk for byte %d of the disk %s", chunk*t.image.volume.chunkBytes(), what)
}

// Inflate implements [layer.Inflater]. The last chunk may go on past the disk's end.
func (c *compressedChunks) Inflate(dst []byte, g layer.Grain, at int64) error {
	packed := blockcache.NewBuffer(int(g.Packed))
	defer packed.Free()
	if err := layer.Read(c.file, packed.B, at); err != nil {
		return err
	}
	whole := dst
	if room := min(c.image.volume.chunkBytes(), int64(g.Packed)*maxDeflateRatio); int64(len(dst)) < room {
		buffer := blockcache.NewBuffer(int(room))
		defer buffer.Free()
		whole = buffer.B
	}
	n, err := inflate.Zlib(whole, packed.B)
	switch {
	case err != nil:
		return (*table)(c).damagedChunk(g.Key.Index, at, "is damaged ("+err.Error()+")")
	case n < len(dst):
		return (*table)(c).damagedChunk(g.Key.Index, at, "is too short")
	case len(whole) > len(dst):
		copy(dst, whole)
	}
	return nil
}

// Inflate implements [layer.Inflater]. The last chunk may go on past the disk's end, or be padded.
func (c *uncompressedChunks) Inflate(dst []byte, g layer.Grain, at int64) error {
	stored := blockcache.NewBuffer(int(g.Packed))
	defer stored.Free()
	if err := layer.Read(c.file, stored.B, at); err != nil {
		return err
	}
	if !sealed(stored.B[:len(dst)+checksumBytes]) && !sealed(stored.B) {
		return (*table)(c).damagedChunk(g.Key.Index, at, "fails its checksum")
	}
	copy(dst, stored.B)
	return nil
}
