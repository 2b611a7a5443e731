package imgfmt

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/chain"
	"github.com/diskfuse/diskfuse/imgfmt/internal/crashsim"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

// commitRig puts a top layer and its parent on a simulated disk.
type commitRig struct {
	t *testing.T
	commitCase
	rng     *rand.Rand
	initial crashsim.State
	// laid is what the real files hold, in which a parent is looked for.
	laid crashsim.State
	// hasty does not wait for the writes that carry the identities.
	hasty bool
}

func newCommitRig(t *testing.T, c commitCase) *commitRig {
	r := &commitRig{t: t, commitCase: c, rng: writeRand(t, *crashSeed), initial: make(crashsim.State)}
	for _, f := range slices.Concat(c.layers[0].Files, c.layers[1].Files) {
		r.initial[f.Path] = writtenFile(t, f.Path)
	}
	r.laid = r.initial
	return r
}

func (r *commitRig) lay(state crashsim.State) {
	for path, content := range state {
		if !bytes.Equal(content, r.laid[path]) {
			f, err := os.OpenFile(path, os.O_WRONLY, 0)
			writeMust(r.t, err)
			_, err = f.Write(content)
			writeMust(r.t, errors.Join(err, f.Truncate(int64(len(content))), f.Close()))
		}
	}
	r.laid = state
}

type hastyFile struct{ hostfs.File }

func (f hastyFile) WriteDurably(p []byte, off int64) error {
	_, err := f.WriteAt(p, off)
	return err
}

// commit runs one from a state, and returns its cuts and how many calls it made once open.
func (r *commitRig) commit(state crashsim.State, failure crashsim.Failure) (cuts []crashsim.Cut, calls int, err error) {
	r.lay(state)
	sim, opts := crashsim.New(state), Options{}.forChain()
	if opts.WrapFile = sim.Wrap; r.hasty {
		opts.WrapFile = func(f hostfs.File) hostfs.File { return hastyFile{sim.Wrap(f)} }
	}
	m, err := chain.OpenMerge(r.t.Context(), r.top(), opts)
	if err != nil {
		return nil, 0, err
	}
	opening := sim.Calls()
	failure.Call += opening
	sim.Fail(failure)
	err = errors.Join(m.Run(r.t.Context(), func(_, _ int64) {}), m.Close())
	return sim.Cuts(), sim.Calls() - opening, err
}

// inspect holds a state to the guarantee.
func (r *commitRig) inspect(state crashsim.State) error {
	r.lay(state)
	d, err := Open(r.top(), Options{})
	if err != nil {
		return err
	}
	defer func() { _ = d.Close() }()
	if err := wantRangeAsModel(d, r.model, 0, int64(len(r.model))); err != nil {
		return err
	}
	parent := writtenContent(r.t, d.Parent())
	if !bytes.Equal(parent, r.before) && !bytes.Equal(parent, r.model) && r.openStranger() == nil {
		return errors.New("the half-merged parent passes for the old one")
	}
	return nil
}

// finish commits a state, and returns the cuts. The power fails as soon as it is done.
func (r *commitRig) finish(state crashsim.State) []crashsim.Cut {
	cuts, _, err := r.commit(state, crashsim.Failure{})
	writeMust(r.t, err)
	r.lay(cuts[len(cuts)-1].Crash(r.rng, 0))
	testimg.WantSame(r.t, "the parent", writtenImage(r.t, r.parent), r.model)
	testimg.WantSame(r.t, "the top layer", writtenImage(r.t, r.top()), r.model)
	return cuts
}

// commitCrashLayout leaves most kinds of VHDX to a soak.
func commitCrashLayout(name string) bool {
	return !strings.HasPrefix(name, "into vhdx") || *crashStates >= 50_000
}

// share scales an amount of work down for a VHDX, each state of which is megabytes.
func (r *commitRig) share(amount int) int {
	if r.layers[1].Format == VHDX {
		return amount/4 + 1
	}
	return amount
}

// cutPower cuts the power everywhere in a commit, and again in some of the commits
// that follow. It returns how many distinct states it saw.
func (r *commitRig) cutPower(quota int) (int, error) {
	seen := make(map[uint64]bool)
	try := func(cut crashsim.Cut) (crashsim.State, error) {
		state := cut.Crash(r.rng, []float64{0.1, 0.5, 0.9, 1}[r.rng.IntN(4)])
		if hash := state.Hash(); !seen[hash] {
			seen[hash] = true
			return state, r.inspect(state)
		}
		return nil, nil
	}
	for len(seen) < quota {
		for i, cut := range r.finish(r.initial) {
			state, err := try(cut)
			if err != nil {
				return 0, fmt.Errorf("at cut %d: %w", i, err)
			}
			if state == nil || r.rng.IntN(6) > 0 {
				continue
			}
			// The identities change in the first cuts.
			again := r.finish(state)
			for _, j := range []int{r.rng.IntN(3), r.rng.IntN(min(len(again), 12)), r.rng.IntN(len(again))} {
				if _, err := try(again[j]); err != nil {
					return 0, fmt.Errorf("at cut %d after a crash at cut %d: %w", j, i, err)
				}
			}
		}
	}
	return len(seen), nil
}

func TestPowerCutsInACommit(t *testing.T) {
	var total atomic.Int64
	t.Cleanup(func() { t.Logf("%d distinct crash states", total.Load()) })
	eachCommitLayout(t, crashDiskBytes, 4, commitCrashLayout, func(t *testing.T, c commitCase) {
		r := newCommitRig(t, c)
		states, err := r.cutPower(r.share(*crashStates/10/len(commitLayouts())) + 1)
		writeMust(t, err)
		total.Add(int64(states))
	})
}

// The simulation is worth something only if it catches identities that change too late.
func TestPowerCutsCatchAHastyCommit(t *testing.T) {
	for _, name := range []string{"monolithic", "differencing"} {
		r := newCommitRig(t, newCommitCase(t, writeLayouts[name](newWriteBuilder(t, crashDiskBytes)), 4))
		r.hasty = true
		cuts, _, err := r.commit(r.initial, crashsim.Failure{})
		writeMust(t, err)
		if !slices.ContainsFunc(slices.Repeat(cuts, 10), func(cut crashsim.Cut) bool { return r.inspect(cut.Crash(r.rng, 0.5)) != nil }) {
			t.Errorf("no crash state of %s broke the guarantee", name)
		}
	}
}

func TestHostFailuresInACommit(t *testing.T) {
	eachCommitLayout(t, crashDiskBytes, 1, commitCrashLayout, func(t *testing.T, c commitCase) {
		r := newCommitRig(t, c)
		_, calls, err := r.commit(r.initial, crashsim.Failure{})
		writeMust(t, err)
		failures := []crashsim.Failure{{Errno: syscall.ENOSPC, Partial: true, Lasting: true}, {Errno: syscall.EIO, Partial: true}}
		// A short run takes a sample of the calls, and a soak all of them.
		step, reported := calls/r.share(*crashStates/2000+1)+1, 0
		for call := r.rng.IntN(step); call < calls; call += step {
			failure := failures[r.rng.IntN(len(failures))]
			failure.Call = call
			cuts, _, err := r.commit(r.initial, failure)
			state := cuts[len(cuts)-1].Crash(r.rng, 1)
			if broken := r.inspect(state); broken != nil || err != nil && !errors.Is(err, failure.Errno) {
				t.Fatalf("%+v gives %v, and then %v", failure, err, broken)
			}
			if err == nil {
				testimg.WantSame(t, "the parent of a commit that succeeds", writtenImage(t, r.parent), r.model)
				continue
			}
			reported++
			r.finish(state)
		}
		if reported == 0 {
			t.Error("no failure was reported")
		}
	})
}

func TestAForeignOverlayWaitsForItsCommit(t *testing.T) {
	r := newCommitRig(t, newCommitCase(t, writeLayouts["overlay on odd raw"](newWriteBuilder(t, 512<<10)), 0))
	cuts := r.finish(r.initial)
	r.lay(cuts[len(cuts)/2].Crash(r.rng, 1))
	_ = wantWriteRefused(t, r.path, r.options(), "finish that with diskfuse commit")

	// Meanwhile it still tells its base from another disk.
	writeMust(t, os.WriteFile(r.parent, make([]byte, len(r.model)), 0o644))
	if _, err := Open(r.top(), Options{}); err == nil || !strings.Contains(err.Error(), "does not belong") {
		t.Errorf("over another disk it opens with %v", err)
	}
}
