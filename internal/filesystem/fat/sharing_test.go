package fat

import (
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
)

// A copy refuses a file at the first cluster that it shares, which must not cost the whole chain.
func TestALongChainIsFollowedOnlyAsFarAsItIsRead(t *testing.T) {
	const size = 12 << 20
	image, _ := buildBytes(t, map[string]int{"file": size}, 16<<10, "-F 16 -s 1")
	counter := &fscheck.Counter{Source: rangemap.Bytes(image)}
	fsys := fscheck.Open(t, Open, counter)
	file, err := fscheck.Find(fsys, "file")
	must(t, err)
	before := counter.Bytes
	content, err := file.Content()
	must(t, err)
	_, err = content.Map(0, size)
	must(t, err)
	if read := counter.Bytes - before; read > 8<<10 {
		t.Errorf("%d bytes of the FAT were read", read)
	}
	wantFile(t, fsys, "file", "file", size)
}
