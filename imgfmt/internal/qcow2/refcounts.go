package qcow2

import (
	"maps"
	"math/bits"
	"slices"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// maxRefcountTableBytes is QEMU's limit too.
const maxRefcountTableBytes = 8 << 20

// refcountTable returns where the header puts the table, and whether it can be there.
func (h *header) refcountTable() (table layer.Span, valid bool) {
	start, size := layer.Offset(h.RefcountTableOffset), int64(h.RefcountTableClusters)<<h.ClusterBits
	return layer.Span{Start: start, End: start + size}, start > 0 && h.aligned(start) && size > 0 && size <= maxRefcountTableBytes
}

// refcountBlock is a cluster of refcounts, the first of which is that of firstCluster.
type refcountBlock struct {
	layer.Span
	firstCluster int64
}

// compareRefcounts holds the refcounts against the uses that have been counted.
func (a *audit) compareRefcounts() {
	blocks, ok := a.findRefcountBlocks()
	if !ok {
		return
	}
	// With other damage about, a leak may be a cluster whose entry could not be read.
	sound := a.checker.Unmendable == 0
	leaks := clusterRuns{audit: a, class: layer.Leak, cause: "%d bytes are leaked: their refcounts are higher than their use"}
	shared := clusterRuns{audit: a, class: layer.Overlap, cause: "%d bytes are used more often than their refcounts allow"}
	for _, block := range blocks {
		a.eachRefcount(block, func(cluster int64, refcount uint64) {
			if uses := a.takeUses(cluster); uses > refcount {
				shared.add(cluster)
			} else if uses < refcount && sound {
				leaks.add(cluster)
			}
		})
	}
	shared.flush()
	uncounted := clusterRuns{audit: a, class: layer.Redundancy, cause: "%d bytes are in use, but their refcounts say that they are free"}
	for _, index := range slices.Sorted(maps.Keys(a.uses)) {
		for i, uses := range a.uses[index] {
			if uses > 0 {
				uncounted.add(index*clustersPerUsePage + int64(i))
			}
		}
	}
	uncounted.flush()
	leaks.flush()
}

func (a *audit) findRefcountBlocks() (blocks []refcountBlock, ok bool) {
	table, valid := a.refcountTable()
	if !valid {
		a.checker.Report(layer.Redundancy, layer.ErrorAt(a.file, refcountsAt, "a refcount table of %d bytes cannot lie at byte %d", table.End-table.Start, table.Start))
		return nil, false
	}
	if !a.claim(table) {
		return nil, false
	}
	perBlock := a.clusterBytes() * 8 >> a.RefcountOrder
	a.report(a.eachEntry(table, func(i int64, entry uint64) {
		if off, valid := a.clusterOffset(entry, 0); !valid {
			a.checker.Report(layer.Redundancy, layer.ErrorAt(a.file, table.Start, "the refcount table has an invalid entry"))
		} else if a.claim(a.clusterAt(off)) {
			blocks = append(blocks, refcountBlock{a.clusterAt(off), i * perBlock})
		}
	}))
	return blocks, true
}

// eachRefcount calls fn for each cluster of the file whose refcount is not 0.
func (a *audit) eachRefcount(block refcountBlock, fn func(cluster int64, refcount uint64)) {
	width := int64(1) << a.RefcountOrder
	perWord, clusters := 64/width, layer.CeilDiv(a.file.Size(), a.clusterBytes())
	a.report(a.eachEntry(block.Span, func(i int64, word uint64) {
		for j := range perWord {
			// Whole bytes are big-endian, but a byte is filled from its lowest bit.
			refcount := word << (j * width) >> (64 - width)
			if width < 8 {
				refcount = bits.ReverseBytes64(word) >> (j * width) & (1<<width - 1)
			}
			if cluster := block.firstCluster + i*perWord + j; refcount != 0 && cluster < clusters {
				fn(cluster, refcount)
			}
		}
	}))
}

// takeUses returns how often a cluster is used, and forgets that.
func (a *audit) takeUses(cluster int64) (uses uint64) {
	if page := a.uses[cluster/clustersPerUsePage]; page != nil {
		uses, page[cluster%clustersPerUsePage] = uint64(page[cluster%clustersPerUsePage]), 0
	}
	return uses
}

// clusterRuns reports neighbouring clusters with one kind of fault as one fault.
type clusterRuns struct {
	audit *audit
	class layer.Class
	cause string // with a verb for the bytes
	// first and count give the run that is not reported yet.
	first, count int64
}

func (r *clusterRuns) add(cluster int64) {
	if cluster != r.first+r.count {
		r.flush()
		r.first = cluster
	}
	r.count++
}

func (r *clusterRuns) flush() {
	if a := r.audit; r.count > 0 && !a.checker.Stopped() {
		a.checker.Report(r.class, layer.ErrorAt(a.file, r.first<<a.ClusterBits, r.cause, r.count<<a.ClusterBits))
	}
	r.count = 0
}
