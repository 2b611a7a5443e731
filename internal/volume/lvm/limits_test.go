package lvm

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// atEdge expects no warning of a limit with count just at it, and one with one more.
func atEdge(t *testing.T, limit int, warning string, disks func(count int) [][]byte) {
	t.Helper()
	volumes, warnings := scan(disks(limit)...)
	if len(volumes) == 0 || len(warnings) > 0 {
		t.Errorf("at %d: %d volumes, and warnings %q", limit, len(volumes), warnings)
	}
	if _, warnings = scan(disks(limit + 1)...); !strings.Contains(strings.Join(warnings, "\n"), warning) {
		t.Errorf("past %d: warnings %q", limit, warnings)
	}
}

func withVolumes(text string) [][]byte {
	return builtGroup(strings.Replace(builtText, "lv {", text+"lv {", 1))
}

// padded returns builtText at this length. What follows a NUL is not parsed.
func padded(length int) string { return builtText + string(make([]byte, length-len(builtText))) }

func TestSmallLimits(t *testing.T) {
	atEdge(t, 16, "malformed", func(depth int) [][]byte {
		return builtGroup(strings.Replace(builtText, "seqno", strings.Repeat("a{", depth-1)+strings.Repeat("}", depth-1)+"seqno", 1))
	})
	for _, name := range []string{"vg {", "lv {"} {
		atEdge(t, 127, "no valid name", func(length int) [][]byte {
			return builtGroup(strings.Replace(builtText, name, strings.Repeat("x", length)+"{", 1))
		})
	}
	atEdge(t, 16384, "limit of 16384 volumes", func(count int) [][]byte { return withVolumes(strings.Repeat("v{}", count-1)) })

	const stacked = `%s { id = "x" status = %q segment_count = 1 s { start_extent = 0 extent_count = 1 type = "mirror" mirrors = [%q, 0] } } `
	atEdge(t, 32, "limits of 32 levels", func(levels int) [][]byte {
		text, below := "", "lv"
		for i := range levels - 1 {
			text, below = text+fmt.Sprintf(stacked, fmt.Sprint("v", i), "", below), fmt.Sprint("v", i)
		}
		return withVolumes(text + fmt.Sprintf(stacked, "top", "VISIBLE", below))
	})
	expect(t, withVolumes(fmt.Sprintf(stacked, "loop", "VISIBLE", "loop")), "vg/lv[0 1]", "built on itself")
	atEdge(t, 4096, "4096 in all", func(parts int) [][]byte {
		var segments strings.Builder
		for i := range parts - 1 {
			fmt.Fprintf(&segments, `s { start_extent = %d extent_count = 1 type = "mirror" mirrors = ["lv", 0] } `, i)
		}
		return withVolumes(fmt.Sprintf(`wide { id = "x" status = "VISIBLE" segment_count = %d %s } `, parts-1, &segments))
	})
}

func TestLargeLimits(t *testing.T) {
	if testing.Short() {
		t.Skip("it reads hundreds of MiB")
	}
	atEdge(t, 16<<20, "limit of 16 MiB", func(length int) [][]byte { return builtGroup(padded(length)) })

	// The copies of the first PV use up the room, all but what the second needs.
	first, half := buildPV('a', padded(16<<20), nil), buildPV('a', padded(8<<20), nil)
	for extra, over := range []bool{false, true} {
		_, warnings := scan(append(slices.Repeat([][]byte{first}, 7), half, buildPV('b', padded(8<<20+extra), nil))...)
		if strings.Contains(strings.Join(warnings, "\n"), "limit of 128 MiB") != over {
			t.Errorf("with %d bytes too many: %q", extra, warnings)
		}
	}

	p := parser{text: builtText}
	p.parseSection(&section{}, 0)
	atEdge(t, 2<<20, "limit of 2097152 tokens", func(tokens int) [][]byte {
		return builtGroup(builtText + "x=[" + strings.Repeat(",", tokens-p.tokens-4) + "]")
	})
	atEdge(t, 4096, "physical volumes past the limit", func(count int) [][]byte {
		return append(builtGroup(builtText), slices.Repeat([][]byte{buildPV('c', "", nil)}, count-2)...)
	})
}
