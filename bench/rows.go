package main

import "fmt"

// A mode is the state of the host's cache and the user who mounts.
type mode string

const (
	warm mode = "warm"
	user mode = "user" // also warm
	cold mode = "cold" // also root
)

// Cold comes last, so that no image is read from the host's disk just to warm it.
var allModes = []mode{warm, user, cold}

func (m mode) title() string {
	switch m {
	case user:
		return "Ordinary user, warm host cache"
	case cold:
		return "Root, cold host cache"
	}
	return "Root, warm host cache"
}

// A workload is what is done to the raw file, whoever serves it.
type workload struct {
	pattern    string // fio's name for it; empty for tar
	blockBytes int64
	writes     bool
	syncEach   bool
	// writable asks for a writable mount, although nothing is written.
	writable bool
}

var (
	seqRead     = workload{pattern: "read", blockBytes: mib}
	randRead    = workload{pattern: "randread", blockBytes: 4 * kib}
	tarFiles    = workload{}
	tarWritable = workload{writable: true}
	seqWrite    = workload{pattern: "write", blockBytes: mib, writes: true}
	randWrite   = workload{pattern: "randwrite", blockBytes: 4 * kib, writes: true}
	syncWrite   = workload{pattern: "randwrite", blockBytes: 4 * kib, writes: true, syncEach: true}
)

func (w workload) isTar() bool { return w.pattern == "" }

func (w workload) countsOps() bool { return w.blockBytes == 4*kib }

func (w workload) unit() string {
	if w.countsOps() {
		return "ops/s"
	}
	return "MiB/s"
}

// writeBytes bounds a write by amount. The page cache takes writes far faster
// than the disk does, so a bound on time alone leaves the last fsync unbounded.
func (w workload) writeBytes(diskBytes int64) int64 {
	if w.countsOps() {
		return diskBytes / 128
	}
	return diskBytes / 8
}

// A row is one line of the table, with its targets for root and a warm cache.
type row struct {
	name, title string
	work        workload
	format      format
	// diskfuse must reach atLeast times the faster peer, and ofRaw times the raw file.
	atLeast, ofRaw float64
}

var allRows = []row{
	{"seq-vmdk", "sequential read, sparse VMDK", seqRead, sparseVMDK, 1.5, 0},
	{"seq-vhd", "sequential read, dynamic VHD", seqRead, dynamicVHD, 4, 0},
	{"seq-vhdx", "sequential read, dynamic VHDX", seqRead, dynamicVHDX, 1, 0},
	{"seq-stream", "sequential read, streamOptimized", seqRead, streamVMDK, 2, 0},
	{"seq-flat", "sequential read, flat extent", seqRead, flatVMDK, 3, 0},
	{"seq-qcow2", "sequential read, qcow2", seqRead, plainQCOW2, 1.5, 0},
	{"seq-vdi", "sequential read, dynamic VDI", seqRead, dynamicVDI, 1.5, 0},
	{"seq-e01", "sequential read, compressed E01", seqRead, compressedE01, 3, 0},
	{"rand-vmdk", "4 KiB random read, sparse VMDK", randRead, sparseVMDK, 1.1, 0},
	{"rand-vhd", "4 KiB random read, dynamic VHD", randRead, dynamicVHD, 1.2, 0},
	{"rand-stream", "4 KiB random read, streamOptimized", randRead, streamVMDK, 2, 0},
	{"tar-vmdk", "loop mount and tar, sparse VMDK", tarFiles, sparseVMDK, 1, 0.9},
	{"tar-rw", "loop mount and tar, writable VMDK", tarWritable, sparseVMDK, 1, 0},
	{"tar-stream", "loop mount and tar, streamOptimized", tarFiles, streamVMDK, 1.7, 0},
	{"write-vmdk", "sequential write, then fsync, VMDK", seqWrite, sparseVMDK, 5, 0},
	{"write-vhd", "sequential write, then fsync, VHD", seqWrite, dynamicVHD, 2, 0},
	{"write-4k", "4 KiB random write, then fsync, VMDK", randWrite, sparseVMDK, 5, 0},
	{"write-fsync", "4 KiB random write, fsync each, VMDK", syncWrite, sparseVMDK, 1, 0},
}

// in returns the row with the targets of a mode. Away from root and a warm
// cache, the only target is not to be behind a peer.
func (r row) in(m mode) row {
	if m != warm {
		r.atLeast, r.ofRaw = 1, 0
	}
	return r
}

func (r row) target() string {
	if r.ofRaw > 0 {
		return fmt.Sprintf("at least %g, and %.0f%% of raw", r.atLeast, 100*r.ofRaw)
	}
	return fmt.Sprint("at least ", r.atLeast)
}

func rowNames() []string {
	var names []string
	for _, r := range allRows {
		names = append(names, r.name)
	}
	for _, r := range allRaces {
		names = append(names, r.name)
	}
	for _, g := range growthRows {
		names = append(names, g.name)
	}
	return names
}
