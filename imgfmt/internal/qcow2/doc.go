// Package qcow2 reads QEMU's qcow2 images, versions 2 and 3. [Driver] opens one
// as a read-only layer, whose Info lists its internal snapshots.
//
// The file is made of clusters of one size, from 512 bytes to 2 MiB. Only the
// first has a fixed place. Numbers are big-endian.
//
//	cluster 0       header, header extensions, the backing file's name
//	L1 table        an entry for each L2 table
//	L2 tables       an entry for each cluster of the disk
//	data clusters   or, in their place, an external data file
//	compressed      clusters packed end to end, in deflate or zstd
//	snapshot table  for each snapshot, an L1 table of its own
//	refcount table  and its blocks: how often each cluster is in use
//
// A byte of the disk is found in two steps, and a third with extended L2 entries:
//
//	| L1 index | L2 index | subcluster | offset |
//
// Reading needs no refcounts. A check compares them with what the tables use.
package qcow2
