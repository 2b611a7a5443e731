package imgfmt

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/crashsim"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

const crashDiskBytes = 96<<10 + 1536

// make soak raises the one and varies the other.
var (
	crashStates = flag.Int("crash-states", 10_000, "how many distinct states the power cuts must leave")
	crashSeed   = flag.Uint64("crash-seed", 1, "the seed of the power cuts and their workloads")
)

// crashLayout leaves out overlays that write as another one does. A VHDX has 4 MiB
// of structures to copy for each state, which the race detector makes too slow.
func crashLayout(name string) bool {
	if strings.HasPrefix(name, "vhdx") {
		build, _ := debug.ReadBuildInfo() // a test binary has it
		return !testing.Short() && !slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	}
	return !strings.HasPrefix(name, "overlay") || name == "overlay on odd raw"
}

// crashRig puts the top layer of an image on a simulated disk.
type crashRig struct {
	t *testing.T
	writeTarget
	rng     *rand.Rand
	initial crashsim.State
	files   []string // of the top layer, in order
	cid     Property
	// unordered removes the syncs that come before tables are written.
	unordered bool
	// synchronous, if set, makes the changes, and each must be durable when it returns.
	synchronous SynchronousWriter
}

// SynchronousWriter opens a disk by some way that promises synchronous writes.
// Without data, change discards.
type SynchronousWriter func(t *testing.T, d *Disk) (change func(off, length int64, data []byte) error, stop func())

func newCrashRig(t *testing.T, w writeTarget) *crashRig {
	d := w.open(t)
	top := d.Layers()[0]
	r := &crashRig{t: t, writeTarget: w, rng: writeRand(t, *crashSeed), initial: make(crashsim.State), cid: top.IDs[0]}
	writeMust(t, d.Close())
	for _, f := range top.Files {
		r.initial[f.Path], r.files = writtenFile(t, f.Path), append(r.files, f.Path)
	}
	return r
}

func (r *crashRig) openOn(wrap func(hostfs.File) hostfs.File) (*Disk, error) {
	opts := Options{Writable: true}.forChain()
	opts.WrapFile = wrap
	d, err := chain.Open(r.top(), opts)
	if err != nil {
		return nil, err
	}
	return &Disk{d}, nil
}

func (r *crashRig) workload(count int) (ops []writeOp) {
	for range count {
		ops = append(ops, randomWriteOp(r.rng, 0, int64(len(r.content)), 24<<10))
	}
	return ops
}

// crashPoint is a cut, with the disk as it was last synced and as each later
// operation left it.
type crashPoint struct {
	crashsim.Cut
	versions [][]byte
}

// crashLateSync puts off each sync until its caller has returned.
type crashLateSync struct{ hostfs.File }

func (crashLateSync) Sync() error { return nil }

// run opens a state that holds content, runs ops, closes it, and returns every
// cut. Only the given failure may make an operation fail.
func (r *crashRig) run(state crashsim.State, content []byte, ops []writeOp, failure crashsim.Failure) (points []crashPoint, calls, failed int) {
	t, sim := r.t, crashsim.New(state)
	var late []hostfs.File
	d, err := r.openOn(func(f hostfs.File) hostfs.File {
		if f = sim.Wrap(f); r.unordered && state[f.Name()] != nil {
			late = append(late, f)
			return crashLateSync{f}
		}
		return f
	})
	writeMust(t, err)
	defer func() { _ = d.Close() }()
	var change func(off, length int64, data []byte) error
	stop := func() {}
	if r.synchronous != nil {
		change, stop = r.synchronous(t, d)
		stop = sync.OnceFunc(stop)
		defer stop()
	}
	opening := sim.Calls()
	failure.Call += opening
	sim.Fail(failure)

	versions, syncFailed := [][]byte{content}, false
	for i, op := range append(slices.Clip(ops), writeOp{}) {
		if !op.isSync() {
			content = bytes.Clone(content)
			op.apply(content)
			versions = append(slices.Clip(versions), content)
		}
		switch {
		case i == len(ops):
			stop()
			err = d.Close()
		case op.isSync() && i%2 == 1:
			err = d.Checkpoint()
		case !op.isSync() && change != nil:
			err = change(op.off, op.length, op.data)
		default:
			err = op.run(d)
		}
		for _, cut := range sim.Cuts() {
			points = append(points, crashPoint{cut, versions})
		}
		switch {
		case err != nil && (failure.Errno == 0 || !errors.Is(err, failure.Errno)):
			t.Fatalf("with %+v, operation %d fails with: %v", failure, i, err)
		case err != nil && op.isSync():
			failed, syncFailed = failed+1, true
		case err != nil: // it may have been done in part
			failed, content = failed+1, writtenContent(t, d)
			writeMust(t, oldOrNew(content, versions[len(versions)-2:]))
			versions = append(slices.Clip(versions), content)
		case op.isSync() && syncFailed:
			t.Fatalf("with %+v, operation %d is a sync that succeeds after one has failed", failure, i)
		case op.isSync() || change != nil:
			for _, f := range late {
				writeMust(t, f.Sync())
			}
			versions = [][]byte{content}
			cuts := sim.Cuts()
			points = append(points, crashPoint{cuts[len(cuts)-1], versions})
		}
	}
	return points, sim.Calls() - opening, failed
}

func oldOrNew(got []byte, versions [][]byte) error {
	if len(got) != len(versions[0]) {
		return fmt.Errorf("the disk has %d bytes, not %d", len(got), len(versions[0]))
	}
	for off := 0; off < len(got); off += 512 {
		end := min(off+512, len(got))
		if !slices.ContainsFunc(versions, func(v []byte) bool { return bytes.Equal(got[off:end], v[off:end]) }) {
			return fmt.Errorf("sector %d is neither as last synced nor as written since", off/512)
		}
	}
	return nil
}

// inspect opens a state for writing, holds it to the guarantee, and returns its content.
func (r *crashRig) inspect(state crashsim.State, versions [][]byte) ([]byte, error) {
	if err := r.wellFormed(state); err != nil {
		return nil, err
	}
	d, err := r.openOn(crashsim.New(state).Wrap)
	if err != nil {
		return nil, err
	}
	defer func() { _ = d.Close() }()
	content := make([]byte, d.Size())
	if _, err := d.ReadAt(content, 0); err != nil {
		return nil, err
	}
	// A crash may leave leaks, the flag, and one copy of a VMDK's tables behind the other.
	for _, fault := range d.chain.PendingRepairs() {
		if !fault.Harmless() && (fault.Class != layer.Redundancy || r.cid.Name != "CID") {
			return nil, fault.Err
		}
	}
	if top := d.Layers()[0]; top.Format != VHD && top.IDs[0] == r.cid && !bytes.Equal(content, r.content) {
		return nil, fmt.Errorf("the data has changed, and the %s has not", r.cid.Name)
	}
	return content, oldOrNew(content, versions)
}

// wellFormed checks, without the product's code, what other readers rely on.
func (r *crashRig) wellFormed(state crashsim.State) error {
	last := state[r.files[len(r.files)-1]]
	word := func(off int) int { return int(binary.LittleEndian.Uint32(last[off:])) }
	switch {
	case bytes.HasPrefix(last, []byte("vhdxfile")):
		return vhdxWellFormed(last)
	case r.cid.Name != "CID":
		initial := r.initial[r.files[len(r.files)-1]]
		if footer := func(b []byte) []byte { return b[(len(b)-1)&^511:][:511] }; !bytes.Equal(footer(last), footer(initial)) {
			return errors.New("the VHD does not end in its footer")
		}
	case bytes.HasPrefix(last, []byte("COWD")):
		grain, directory, tables, free := word(16), word(20)*512, word(24), word(28)
		if free*512 > len(last) {
			return errors.New("freeSector lies past the end of the file")
		}
		for i := range tables {
			table := word(directory + 4*i)
			if table != 0 && table+32 > free {
				return errors.New("a grain table lies past freeSector")
			}
			for g := 0; table != 0 && g < crashDiskBytes/512/grain+1; g++ {
				if word(table*512+4*g)+grain > free {
					return errors.New("a grain lies past freeSector")
				}
			}
		}
	}
	return nil
}

func (r *crashRig) crash(p crashPoint) crashsim.State {
	return p.Crash(r.rng, []float64{0.1, 0.5, 0.5, 0.9}[r.rng.IntN(4)])
}

// crashAgain writes to a state that a crash left, and cuts the power once more:
// early, among the repairs, and anywhere.
func (r *crashRig) crashAgain(state crashsim.State, content []byte) {
	points, _, _ := r.run(state, content, r.workload(4), crashsim.Failure{})
	for _, i := range []int{r.rng.IntN(min(len(points), 12)), r.rng.IntN(len(points)), len(points) - 1} {
		if _, err := r.inspect(r.crash(points[i]), points[i].versions); err != nil {
			r.t.Fatalf("at cut %d of %d after a crash: %v", i, len(points), err)
		}
	}
}

// judgeOutside has another program read a state, and then a repair mend it.
func (r *crashRig) judgeOutside(state crashsim.State, content []byte, versions [][]byte) {
	t := r.t
	for path, file := range state {
		writeMust(t, os.WriteFile(path, file, 0o644))
	}
	if r.judge != nil {
		writeMust(t, oldOrNew(r.judge(t, r.top()), versions))
	}
	for _, repair := range []bool{true, false} {
		faults, err := Check(context.Background(), r.top(), CheckOptions{Repair: repair})
		writeMust(t, err)
		// A leak in the middle of a file stays.
		if faults = slices.DeleteFunc(faults, func(f Fault) bool { return f.Repaired || f.Kind == "leak" && f.Cure == "" }); len(faults) > 0 {
			t.Fatalf("a repair leaves %+v", faults)
		}
	}
	testimg.WantSame(t, "the repaired image", writtenImage(t, r.top()), content)
}

// collectRarely saves most of the collector's work on thousands of short-lived copies of files.
func collectRarely(t *testing.T) {
	percent := debug.SetGCPercent(1000)
	t.Cleanup(func() { debug.SetGCPercent(percent) })
}

// cutPower runs workloads and cuts the power in them until it has seen a quota of
// distinct states, and returns how many it saw.
func (r *crashRig) cutPower(quota int) int {
	t, seen := r.t, make(map[uint64]bool)
	for round := 0; len(seen) < quota && round < max(50, quota/10); round++ {
		points, _, _ := r.run(r.initial, r.content, r.workload(12), crashsim.Failure{})
		for i, p := range points {
			// The same state must also meet the stricter promise of a later cut.
			tried := make(map[uint64]bool)
			for range 2 {
				state := r.crash(p)
				hash := state.Hash()
				if tried[hash] || seen[hash] && len(p.versions) > 1 {
					continue
				}
				content, err := r.inspect(state, p.versions)
				if err != nil {
					t.Fatalf("round %d, cut %d of %d: %v", round, i, len(points), err)
				}
				if tried[hash] = true; seen[hash] {
					continue
				}
				if seen[hash] = true; len(seen)%20 == 0 {
					r.crashAgain(state, content)
				}
				if len(seen)%100 == 50 {
					r.judgeOutside(state, content, p.versions)
				}
			}
		}
	}
	return len(seen)
}

func crashLayouts() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(writeLayouts)), func(name string) bool { return !crashLayout(name) })
}

// crashQuota returns a layout's part of some number of states. Those of VHDX
// are slow to make, so its layouts get a smaller one.
func crashQuota(name string, states int) int {
	weight := func(name string) int {
		if strings.HasPrefix(name, "vhdx") {
			return 1
		}
		return 4
	}
	total := 0
	for _, other := range crashLayouts() {
		total += weight(other)
	}
	return states*weight(name)/total + 1
}

func TestPowerCuts(t *testing.T) {
	collectRarely(t)
	var total, layouts atomic.Int64
	t.Cleanup(func() {
		// Unless -run chose some of the layouts, or some skipped for want of a tool.
		if t.Logf("%d distinct crash states", total.Load()); int(layouts.Load()) == len(crashLayouts()) && int(total.Load()) < *crashStates {
			t.Errorf("want at least %d", *crashStates)
		}
	})
	eachWriteLayout(t, crashDiskBytes, crashLayout, func(t *testing.T, w writeTarget) {
		total.Add(int64(newCrashRig(t, w).cutPower(crashQuota(filepath.Base(t.Name()), *crashStates))))
		layouts.Add(1)
	})
}

// CutPowerDuringSynchronousWrites is for a test that imports what this package
// cannot. It takes one layout at a time, since a process must not start programs
// while it has files open in a mount of its own.
func CutPowerDuringSynchronousWrites(t *testing.T, writer SynchronousWriter) {
	collectRarely(t)
	total := 0
	for _, name := range crashLayouts() {
		t.Run(name, func(t *testing.T) {
			r := newCrashRig(t, writeLayouts[name](newWriteBuilder(t, crashDiskBytes)))
			r.synchronous = writer
			total += r.cutPower(crashQuota(name, *crashStates/10))
		})
	}
	t.Logf("%d distinct crash states", total)
}

// The simulation is worth something only if it catches a writer that syncs too late.
func TestPowerCutsCatchAMissingOrderingSync(t *testing.T) {
	allocates := func(name string) bool {
		return slices.Contains([]string{"monolithic", "split sparse", "cowd", "differencing", "vhdx differencing"}, name)
	}
	eachWriteLayout(t, crashDiskBytes, allocates, func(t *testing.T, w writeTarget) {
		r := newCrashRig(t, w)
		r.unordered = true
		points, _, _ := r.run(r.initial, r.content, r.workload(24), crashsim.Failure{})
		for _, p := range slices.Concat(points, points, points) {
			if _, err := r.inspect(r.crash(p), p.versions); err != nil && len(p.versions) > 1 {
				t.Log(err)
				return
			}
		}
		t.Fatal("no crash state broke the guarantee")
	})
}

func TestHostFailuresAtEveryCall(t *testing.T) {
	collectRarely(t)
	eachWriteLayout(t, crashDiskBytes, crashLayout, func(t *testing.T, w writeTarget) {
		r, size := newCrashRig(t, w), int64(len(w.content))
		noise := testimg.Content(7, 40<<10)
		ops := []writeOp{
			{size - 9000, 9000, noise[:9000]}, {}, // allocates, and is all that its sync commits
			{size/3 - 3001, 9000, noise[9000:18000]}, {size / 2, 9000, nil}, {size - 20000, 700, noise[:700]}, {},
			{size - 30000, 3000, noise[:3000]},
		}
		_, calls, _ := r.run(r.initial, r.content, ops, crashsim.Failure{})
		for _, failure := range []crashsim.Failure{
			{Errno: syscall.ENOSPC, Partial: true}, {Errno: syscall.ENOSPC, Lasting: true}, {Errno: syscall.EIO, Partial: true},
		} {
			reported := 0
			for failure.Call = range calls {
				points, _, failed := r.run(r.initial, r.content, ops, failure)
				reported += min(failed, 1)
				// As the host's cache has it at the end, and after a power cut somewhere.
				last, some := points[len(points)-1], points[r.rng.IntN(len(points))]
				state := last.Crash(r.rng, 1)
				content, err := r.inspect(state, last.versions)
				if err == nil {
					_, err = r.inspect(r.crash(some), some.versions)
				}
				for _, p := range points {
					if err == nil && len(p.versions) == 1 { // after each sync, before a later one can mend it
						err = r.wellFormed(p.Crash(r.rng, 1))
					}
				}
				if err != nil {
					t.Fatalf("with %+v: %v", failure, err)
				}
				if failure.Call%16 == 5 {
					r.crashAgain(state, content)
				}
			}
			if reported < calls/2 {
				t.Errorf("%+v reached the writer at only %d of %d calls", failure, reported, calls)
			}
		}
	})
}
