package xfs

import (
	"testing"

	"github.com/diskfuse/diskfuse/internal/rangemap"
)

// Every entry of a leaf can point to one ACL of 64 KiB.
func TestRepeatedAttributeCountsOnce(t *testing.T) {
	list := attributeList{fork: fork{in: &inode{}}, seen: map[string]bool{}}
	for range 3 {
		must(t, list.add(attributeTrusted, []byte("SGI_ACL_FILE"), rangemap.Bytes(make([]byte, aclCountBytes))))
	}
	if len(list.found) != 2 {
		t.Errorf("an ACL is shown %d times, and not once in each form", len(list.found))
	}
}
