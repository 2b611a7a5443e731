package ewf

import (
	"slices"
	"sort"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// image is the layer that a set of segments holds.
type image struct {
	info   layer.Info
	volume *volume
	// tables cover all the chunks, in order.
	tables []*table
	faults []layer.Fault

	cache                   *blockcache.Cache
	pagesOwner, chunksOwner uint64
	warn                    func(error)
}

func open(f hostfs.File, env layer.Env) (layer.Layer, error) {
	segments, err := readSegments(f, env)
	if err != nil {
		return nil, err
	}
	v, err := findVolume(f, segments)
	if err != nil {
		return nil, err
	}
	m := &image{volume: v, cache: env.Cache, pagesOwner: blockcache.NewOwner(), chunksOwner: blockcache.NewOwner(), warn: env.Warn}
	var tables []*table
	described := make(map[string][]section)
	for _, s := range segments {
		tables, m.faults = append(tables, s.tables...), append(m.faults, s.faults...)
		for kind, sections := range s.described {
			described[kind] = sections // a later segment has the last word
		}
	}
	if err := m.describe(described); err != nil {
		return nil, err
	}
	// An acquisition that was stopped ends as neatly as any, but has no hash.
	finished := segments[len(segments)-1].last == "done" && len(m.info.Digests) > 0
	if err := m.arrange(tables, finished, env.Salvage); err != nil {
		return nil, err
	}
	for _, fault := range m.faults {
		env.Warn(fault.Err)
	}
	return m, nil
}

func (m *image) report(class layer.Class, err error) {
	m.faults = append(m.faults, layer.Fault{Class: class, Err: err})
}

func isLost(t *table) bool { return t.lost != nil }

func countChunks(tables []*table) (chunks int64) {
	for _, t := range tables {
		chunks += t.count
	}
	return chunks
}

// arrange gives each table its first chunk. Those before the first that is lost
// are counted from the disk's start, and those after the last from its end. What
// lies between two losses has no known place.
func (m *image) arrange(tables []*table, finished, salvage bool) error {
	total, found := m.volume.storedChunks(), countChunks(tables)
	firstLost := slices.IndexFunc(tables, isLost)
	before, after, cause := tables, []*table(nil), error(nil)
	if firstLost >= 0 && found != total {
		before, cause = tables[:firstLost], tables[firstLost].lost
		for i := len(tables); finished && found < total && !isLost(tables[i-1]); i-- {
			after = tables[i-1:]
		}
	}
	if found > total || found < total && cause == nil {
		cause = layer.Errorf(m.volume.file.Name(), "its tables have %d chunks, but the disk has %d", found, total).
			Advise("if the acquisition was finished, " + layer.AdviceSalvage)
		// With too many, some segment is not this image's, and nothing says which.
		if found > total && !salvage {
			return cause
		}
		m.report(layer.Damage, cause)
	}
	gap := &table{tableHeader: tableHeader{count: total - countChunks(before) - countChunks(after)}, lost: cause}
	var next int64
	for _, t := range slices.Concat(before, []*table{gap}, after) {
		if t.count > 0 && next < total {
			t.image, t.firstChunk, next = m, next, next+t.count
			m.tables = append(m.tables, t)
		}
	}
	return nil
}

func (m *image) Info() *layer.Info { return &m.info }

func (m *image) Map(off, length int64) layer.Run {
	chunkBytes := m.volume.chunkBytes()
	chunk := off / chunkBytes
	t := m.tables[sort.Search(len(m.tables), func(i int) bool { return m.tables[i].firstChunk > chunk })-1]
	err := t.lost
	if err == nil {
		err = t.soundCopy().err
	}
	if err != nil {
		return layer.Unreadable(min(length, (t.firstChunk+t.count)*chunkBytes-off), err)
	}
	return t.run(chunk, off%chunkBytes, length)
}

func (m *image) Check(c *layer.Checker) {
	for _, fault := range m.faults {
		c.Add(fault)
	}
	for _, t := range m.tables {
		if c.Stopped() {
			return
		}
		t.check(c)
	}
	for off := int64(0); off < m.info.Size && !c.Stopped(); {
		run := m.Map(off, m.info.Size-off)
		if off += run.Length; run.Kind == layer.Bad {
			c.Report(layer.Damage, run.Err)
		}
	}
}
