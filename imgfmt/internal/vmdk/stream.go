package vmdk

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/inflate"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// stream is a streamOptimized extent, whose grains are compressed.
type stream struct {
	*grainMap
	markers bool // each grain follows a marker that says where it belongs
	owner   uint64
}

// isStream tells the two kinds of extent that have the hosted header apart.
// Where the header contradicts itself, the first grains decide.
func isStream(f hostfs.File, env *layer.Env, layout *hostedLayout) bool {
	const grainsToTry = 8
	if layout.Flags&flagCompressed != 0 && layout.CompressAlgorithm == compressionDeflate || layout.lostFooter != nil {
		return true
	}
	if !layout.hintsAtCompression() {
		return false
	}
	trial, err := openStream(f, &layer.Env{Cache: env.Cache, Warn: func(error) {}}, layout)
	if err != nil {
		return layout.Flags&flagMarkers != 0
	}
	shape := trial.shape()
	grain := blockcache.NewBuffer(int(shape.grainBytes))
	defer grain.Free()
	for off, tried := int64(0), 0; off < shape.capacity && tried < grainsToTry; {
		run := trial.Map(off, shape.capacity-off)
		if run.Kind == layer.Compressed {
			if m := readMarker(f, run.Offset); m.startsGrain() && bytesOf(m.value) == off || run.Grain.Source.Inflate(grain.B, run.Grain, run.Offset) == nil {
				return true
			}
			tried++
		}
		off += run.Length
	}
	return false
}

func openStream(f hostfs.File, env *layer.Env, layout *hostedLayout) (sparseMapper, error) {
	s := &stream{grainMap: layout.grainMap(f, env), markers: layout.Flags&flagMarkers != 0, owner: blockcache.NewOwner()}
	if err := s.validate(f, maxCompressedGrainBytes); err != nil {
		return nil, err
	}
	s.storage = s
	// The search for markers starts at the overhead, which must then hide no grain.
	// Some writers count in it the tables that they put at the end.
	if tablesFirst := layout.GDOffset != 0 && layout.GDOffset < layout.OverHead; !tablesFirst && !isPadding(f, layout.descriptorEnd, s.overhead) {
		s.overhead = layout.descriptorEnd
	}
	broken := layout.lostFooter
	if broken == nil {
		broken = s.openDirectories(layout.metadata, layout.directories()...)
	}
	if s.markers && len(s.dirs) == 1 {
		s.audit = &markerAudit{s}
	}
	if env.Salvage && s.markers {
		return newSalvagedStream(s, broken), nil
	}
	return s, broken
}

// isPadding reports whether a range of f starts with nothing but zeros.
func isPadding(f hostfs.File, start, end int64) bool {
	const enoughBytes = 64 << 10
	b := make([]byte, max(min(end-start, f.Size()-start, enoughBytes), 0))
	return len(b) == 0 || layer.Read(f, b, start) == nil && blockcache.AllZero(b)
}

func (s *stream) shape() shape {
	return shape{geometry: s.geometry, unclean: s.unclean.set, readOnly: "its grains are compressed (streamOptimized)"}
}

// Check does not look for leaks, since markers and padding lie between the grains.
func (s *stream) Check(c *layer.Checker) { s.check(c, nil, nil) }

func (s *stream) leastBytes(int64) int64 { return 1 }
func (s *stream) aligned(uint32) bool    { return true }

func (s *stream) mapStored(entries []byte, off, length int64) layer.Run {
	at, packed := int64(le.Uint32(entries))*sector, int64(0)
	if len(entries) >= 2*entryBytes {
		packed = int64(le.Uint32(entries[entryBytes:]))*sector - at
	}
	return s.run(off, s.upTo(1, off, length), at, packed)
}

// maxPacked is more than deflate needs for a grain, however badly it compresses.
func (s *stream) maxPacked() int64 { return 2*s.grainBytes + 2*sector }

// grainOf returns the number of the grain that m marks, or -1 if it marks none.
func (s *stream) grainOf(m marker) int64 {
	start := bytesOf(m.value)
	if !m.startsGrain() || int64(m.size) >= s.maxPacked() || start >= s.capacity || start%s.grainBytes != 0 {
		return -1
	}
	return start / s.grainBytes
}

// run returns the run from off in the extent, whose grain is at in the file.
func (s *stream) run(off, length, at, packed int64) layer.Run {
	if packed <= 0 || packed > s.maxPacked() {
		packed = 0
	}
	index := off / s.grainBytes
	return layer.Run{Kind: layer.Compressed, Length: length, File: s.file, Offset: at, Grain: layer.Grain{
		Source: s, Key: blockcache.Key{Owner: s.owner, Index: index},
		Size: int32(s.grainBytes), Skip: int32(off - index*s.grainBytes), Packed: int32(packed),
	}}
}

func (s *stream) Inflate(dst []byte, g layer.Grain, at int64) error {
	buffer := blockcache.NewBuffer(int(s.maxPacked()))
	defer buffer.Free()
	start := g.Key.Index * s.grainBytes
	packed, err := s.readPacked(buffer.B[:min(s.maxPacked(), s.file.Size()-at)], at, start, int64(g.Packed))
	if err != nil {
		return err
	}
	n, err := inflate.Zlib(dst, packed)
	if err != nil {
		return layer.Damaged(s.file, at, "the compressed grain for byte %d of the extent is damaged (%v)", start, err)
	}
	if int64(n) < min(s.grainBytes, s.capacity-start) {
		return layer.Damaged(s.file, at, "the compressed grain for byte %d of the extent holds only %d bytes", start, n)
	}
	clear(dst[n:])
	return nil
}

// readPacked returns a grain's zlib stream, in one read if guess is right.
func (s *stream) readPacked(buffer []byte, at, start, guess int64) ([]byte, error) {
	if !s.markers {
		if err := layer.Read(s.file, buffer, at); err != nil {
			return nil, err
		}
		// VirtualBox expects markers whatever the flags say.
		if len(buffer) >= markerBytes && parseMarker(buffer).startsGrain() && parseMarker(buffer).value == uint64(start/sector) {
			return buffer[grainMarkerBytes:], nil
		}
		return buffer, nil
	}
	if len(buffer) <= grainMarkerBytes {
		return nil, layer.CutOff(s.file)
	}
	have := min(max(guess, sector), int64(len(buffer)))
	if err := layer.Read(s.file, buffer[:have], at); err != nil {
		return nil, err
	}
	lba, end := le.Uint64(buffer), grainMarkerBytes+int64(le.Uint32(buffer[8:]))
	switch {
	case lba != uint64(start/sector) || end == grainMarkerBytes || end > s.maxPacked():
		return nil, layer.Damaged(s.file, at, "the marker here is not that of the grain for byte %d of the extent", start)
	case end > int64(len(buffer)):
		return nil, layer.CutOff(s.file)
	case end > have:
		if err := layer.Read(s.file, buffer[have:end], at+have); err != nil {
			return nil, err
		}
	}
	return buffer[grainMarkerBytes:end], nil
}
