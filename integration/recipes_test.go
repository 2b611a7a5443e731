package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// recipeImages makes the two images that the recipes speak of. The snapshot
// changes the host name, and has a wrong link count for e2fsck to mend.
func recipeImages(t *testing.T) (base, snapshot string, latest []byte) {
	volume := blankFile(t, "volume", 8*mebibyte)
	testenv.Run(t, "mkfs.ext4", "-q", "-d", guestTree(t), volume)
	base = qemuImage(t, "web.vmdk", inPartition(t, readFile(t, volume)), "")
	hostname := filepath.Join(t.TempDir(), "hostname")
	writeFile(t, hostname, []byte("renamed\n"))
	for _, request := range []string{"rm etc/hostname", "write " + hostname + " /etc/hostname", "sif etc/hostname links_count 5"} {
		testenv.Run(t, "debugfs", "-w", "-R", request, volume)
	}
	snapshot = qemuChild(t, base, "web-000001.vmdk", "write -s "+volume+" 1M 8M")
	return base, snapshot, qemuReads(t, snapshot)
}

func TestRecipes(t *testing.T) {
	testenv.Tools(t, "e2fsck", "mmls", "fls")
	base, snapshot, latest := recipeImages(t)
	fsck := func(t *testing.T, disk []byte) int {
		volume := filepath.Join(t.TempDir(), "volume")
		writeFile(t, volume, disk[mebibyte:])
		return runCmd(t, exec.Command("e2fsck", "-fn", volume)).status
	}
	says := func(t *testing.T, file string, parts ...string) { wantText(t, string(readFile(t, file)), parts...) }
	outcomes := map[string]func(t *testing.T, dir string){
		"Recover a file": func(t *testing.T, dir string) { wantContent(t, dir+"/recovered-hostname", []byte("renamed\n")) },
		"Repair a guest": func(t *testing.T, dir string) {
			if before, after := fsck(t, latest), fsck(t, qemuReads(t, dir+"/web-000001.vmdk")); before == 0 || after != 0 {
				t.Errorf("e2fsck exits %d before the repair and %d after it", before, after)
			}
		},
		"Examine evidence": func(t *testing.T, dir string) {
			says(t, dir+"/provenance.json", "web.vmdk", "ext4")
			says(t, dir+"/partitions.txt", "Linux")
			says(t, dir+"/files.txt", "etc/hostname")
			says(t, dir+"/disk.sha256", hexSHA256(latest))
		},
		"Compare two snapshots": func(t *testing.T, dir string) {
			says(t, dir+"/changed-ranges.txt", "web-000001.vmdk")
			says(t, dir+"/changes.diff", "< web", "> renamed")
		},
	}
	page := string(readFile(t, filepath.Join(testenv.Checkout(), "docs", "recipes.md")))
	recipes := regexp.MustCompile("(?s)\n## (.*?)\n.*?```sh\n(.*?)```").FindAllStringSubmatch(page, -1)
	if len(recipes) != len(outcomes) || strings.Count(page, "```sh") != len(outcomes) {
		t.Fatalf("the page has %d recipes, and the test knows %d", len(recipes), len(outcomes))
	}
	for _, recipe := range recipes {
		title, script := recipe[1], recipe[2]
		t.Run(title, func(t *testing.T) {
			u := testenv.NewUser(t)
			u.Copy(t, base)
			u.Copy(t, snapshot)
			u.Run(t, "env", "PATH="+filepath.Dir(binary)+":"+os.Getenv("PATH"), "sh", "-ec", script)
			outcomes[title](t, u.Home)
			if left := u.Mounts(t); len(left) > 0 {
				t.Errorf("still mounted: %q", left)
			}
		})
	}
}
