package chain

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/imgfmt/internal/locate"
)

// Released overlays hold fingerprints, so these numbers and what fingerprint
// hashes can never change. Another method needs another version.
const (
	fingerprintVersion = "1:"
	sampleBytes        = 256 << 10
	samplesWithID      = 8
	samplesWithoutID   = 256
)

// fingerprint identifies the base of an overlay, as "1:HASH" or "1:HASH@TIME".
//
// It hashes the size, the base's own identifier and evenly spread samples of
// the disk, since an identifier may be shared (many VMDKs have CID fffffffe) or
// absent. A file whose changes leave no mark, and that is too large to be
// sampled whole, also has its modification time recorded.
func fingerprint(base *Disk) (string, error) {
	top, idLine, samples := base.links[0], "", int64(samplesWithoutID)
	if ids := top.Info().IDs; len(ids) > 0 {
		id := cmp.Or(top.Info().FormerID, ids[0].Value)
		if top.Driver.ChangesUnmarked {
			id += top.Info().Revision
		} else {
			samples = samplesWithID
		}
		idLine = id + "\n"
	}
	text, err := hashSamples(base, idLine, samples)
	if err == nil && knownByTime(base) {
		text += fmt.Sprintf("@%d", top.Files[0].Info.ModTime().Unix())
	}
	return text, err
}

// knownByTime reports whether a base's fingerprint has its modification time.
func knownByTime(base *Disk) bool {
	top := base.links[0]
	return top.Source.Driver().ChangesUnmarked && base.size > samplesWithoutID*sampleBytes && !hostfs.IsDevice(top.Files[0].Info)
}

// mergedFingerprint identifies an overlay and its base together, by what they read as.
func mergedFingerprint(d *Disk) (string, error) { return hashSamples(d, "", samplesWithoutID) }

func hashSamples(base *Disk, idLine string, samples int64) (string, error) {
	hash := sha256.New()
	fmt.Fprintf(hash, "%d\n%s", base.size, idLine)
	chunks := layer.CeilDiv(base.size, sampleBytes)
	samples = min(samples, chunks)
	buffer := make([]byte, sampleBytes)
	for i := range samples {
		off := i * (chunks - 1) / max(samples-1, 1) * sampleBytes
		sample := buffer[:min(sampleBytes, base.size-off)]
		// Damage counts as zeros, which is also how a salvaged base reads.
		for done := 0; done < len(sample); {
			n, err := base.read(sample[done:], off+int64(done))
			if layer.FromHost(err) {
				return "", err
			}
			if done += n; err != nil {
				skipped := min(layer.SectorSize, len(sample)-done)
				clear(sample[done : done+skipped])
				done += skipped
			}
		}
		hash.Write(sample)
	}
	return fmt.Sprintf("%s%x", fingerprintVersion, hash.Sum(nil)), nil
}

// verifyFingerprint holds base against what child recorded of it, if anything.
func verifyFingerprint(child *Link, base *Disk) error {
	recorded := child.Info().Parent
	if recorded.Fingerprint == "" && recorded.Foreign == "" {
		return nil
	}
	name := base.links[0].Source
	if !strings.HasPrefix(recorded.Fingerprint, fingerprintVersion) {
		return layer.Errorf(child.Source.String(), "this overlay identifies its base in a way that this release does not know").Advise("use a newer diskfuse")
	}
	compute := fingerprint
	if recorded.Merged {
		compute = func(base *Disk) (string, error) {
			return mergedFingerprint(&Disk{shared: base.shared, links: slices.Concat([]*Link{child}, base.links), size: min(child.size, base.size)})
		}
	}
	actual, err := compute(base)
	if err != nil {
		return err
	}
	// The first release read such a base without its parent, and hashed it so.
	if actual != recorded.Fingerprint && base.links[0].parentByArchive {
		if actual, err = fingerprint(base.alone()); err != nil {
			return err
		}
	}
	wantHash, wantTime, timed := strings.Cut(recorded.Fingerprint, "@")
	hash, time, hasTime := strings.Cut(actual, "@")
	switch {
	case hash != wantHash:
		return layer.Errorf(child.Source.String(), "this overlay does not belong to %s: that is another disk, or has changed since", name).
			Advise(adviceOtherOverlay)
	case timed && hasTime && time != wantTime:
		return layer.Errorf(child.Source.String(), "this overlay may not belong to %s, whose modification time has changed", name).
			Advise("if that is an unchanged copy, restore its time with touch -m -d " + locate.ShellWord("@"+wantTime) + " " + locate.ShellWord(name.Path))
	}
	return nil
}
