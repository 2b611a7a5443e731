package main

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
}

var (
	seqRead   = workload{pattern: "read", blockBytes: mib}
	randRead  = workload{pattern: "randread", blockBytes: 4 * kib}
	tarFiles  = workload{}
	seqWrite  = workload{pattern: "write", blockBytes: mib, writes: true}
	randWrite = workload{pattern: "randwrite", blockBytes: 4 * kib, writes: true}
	syncWrite = workload{pattern: "randwrite", blockBytes: 4 * kib, writes: true, syncEach: true}
)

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
	atLeast     float64 // times the faster peer
	goal        float64 // times the faster peer, or
	goalOfRaw   float64 // the share of the raw file's speed
}

var allRows = []row{
	{"seq-vmdk", "sequential read, sparse VMDK", seqRead, sparseVMDK, 1.5, 4, 0},
	{"seq-vhd", "sequential read, dynamic VHD", seqRead, dynamicVHD, 4, 12, 0},
	{"seq-vhdx", "sequential read, dynamic VHDX", seqRead, dynamicVHDX, 1, 0, 0},
	{"seq-stream", "sequential read, streamOptimized", seqRead, streamVMDK, 2, 4, 0},
	{"seq-flat", "sequential read, flat extent", seqRead, flatVMDK, 3, 0, 0.9},
	{"rand-vmdk", "4 KiB random read, sparse VMDK", randRead, sparseVMDK, 1.1, 3, 0},
	{"rand-vhd", "4 KiB random read, dynamic VHD", randRead, dynamicVHD, 1.2, 3, 0},
	{"rand-stream", "4 KiB random read, streamOptimized", randRead, streamVMDK, 1.5, 3, 0},
	{"tar-vmdk", "loop mount and tar, sparse VMDK", tarFiles, sparseVMDK, 1.4, 0, 1},
	{"tar-stream", "loop mount and tar, streamOptimized", tarFiles, streamVMDK, 1.7, 0, 1},
	{"write-vmdk", "sequential write, then fsync, VMDK", seqWrite, sparseVMDK, 4, 0, 0.9},
	{"write-vhd", "sequential write, then fsync, VHD", seqWrite, dynamicVHD, 1.5, 0, 0.9},
	{"write-4k", "4 KiB random write, then fsync, VMDK", randWrite, sparseVMDK, 5, 15, 0},
	{"write-fsync", "4 KiB random write, fsync each, VMDK", syncWrite, sparseVMDK, 1, 2, 0},
}

// in returns the row with the targets of a mode. Away from root and a warm
// cache, the only target is not to be behind a peer.
func (r row) in(m mode) row {
	if m != warm {
		r.atLeast, r.goal, r.goalOfRaw = 1, 0, 0
	}
	return r
}

func rowNames() []string {
	var names []string
	for _, r := range allRows {
		names = append(names, r.name)
	}
	for _, g := range growthRows {
		names = append(names, g.name)
	}
	return names
}
