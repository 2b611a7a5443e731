package vmdk

import (
	"fmt"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func TestADirectoryThatIsOnlyClaimedCostsNothing(t *testing.T) {
	f := testimg.Hosted{Data: make([]byte, sector), Descriptor: &testimg.Descriptor{}, GrainSectors: 1, TableEntries: 1}.Build()
	le.PutUint64(f.Bytes[12:], maxDirectoryEntries)
	copy(f.Bytes[8:], "\x01") // no redundant directory, which this one would overlap
	env := &layer.Env{Cache: blockcache.New(1 << 20), Warn: func(error) {}}
	// Each batch of entries that is looked for past the end makes an error.
	allocations := testing.AllocsPerRun(1, func() {
		m, err := openSparse(hostfs.NewMemory("tiny.vmdk", f.Bytes), env)
		if err != nil {
			t.Fatal(err)
		}
		m.Check(layer.NewChecker(t.Context()))
	})
	if allocations > 1000 {
		t.Errorf("a file of %d bytes takes %v allocations", len(f.Bytes), allocations)
	}
}

func TestManyLongSettingNames(t *testing.T) {
	var text strings.Builder
	name := func(i int) string { return fmt.Sprint("ddb.", strings.Repeat("x", 100), i) }
	for i := range maxSettings - 1 {
		fmt.Fprintf(&text, "%s = \"%d\"\n", name(i), i)
	}
	d, err := parseDescriptor("d.vmdk", []byte(text.String()+strings.ToUpper(name(7))+"=again\nRW 1 ZERO\n"), 0)
	if err != nil || len(d.settings) != maxSettings-1 || d.raw(name(7)) != "again" || d.raw(name(4000)) != "4000" {
		t.Errorf("the settings are not all found by name: %v", err)
	}
}
