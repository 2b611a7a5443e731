package fusefs

import (
	"math/rand/v2"
	"testing"
)

func TestCachedPagesAgreeWithAModel(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for _, fileBytes := range []int64{1<<20 + 512, 64 << 40} {
		pages, model := newCachedPages(fileBytes), make(map[int64]bool)
		if len(pages.words) > maxCacheUnits/64+1 {
			t.Fatalf("a file of %d bytes takes %d words", fileBytes, len(pages.words))
		}
		for step := range 2000 {
			start := fileBytes - 1 - rng.Int64N(min(fileBytes, 300*pages.unitBytes))
			s := span{start, min(start+1+rng.Int64N(pages.unitBytes<<rng.IntN(8)), fileBytes)}
			adding, want := rng.IntN(3) == 0, false
			first, last := s.start/pages.unitBytes, (s.end-1)/pages.unitBytes
			for unit := first; unit <= last; unit++ {
				want, model[unit] = want || model[unit], adding
			}
			if adding {
				pages.add(s)
			} else if units, cached := pages.take(s); cached != want || units != (span{first * pages.unitBytes, (last + 1) * pages.unitBytes}) {
				t.Fatalf("step %d: taking %v gives %v, %v", step, s, units, cached)
			}
		}
	}
}
