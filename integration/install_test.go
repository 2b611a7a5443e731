package integration

import (
	"crypto/sha256"
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

const modulePath = "github.com/diskfuse/diskfuse"

// installImage returns an image that qemu-img made, and its content.
func installImage(t *testing.T) (string, []byte) {
	t.Helper()
	image, content := filepath.Join(t.TempDir(), "vm.vmdk"), testimg.Content(7, 3<<20)
	testimg.Convert(t, image, content, "vmdk", "")
	return image, content
}

// mountWithInstalled mounts an image with an installed program, from outside the checkout.
func mountWithInstalled(t *testing.T, program string) {
	t.Helper()
	image, content := installImage(t)
	dir := mountPoint(t)
	cmd := exec.Command(program, "mount", filepath.Base(image), dir)
	cmd.Dir = filepath.Dir(image)
	raw := strings.TrimSpace(string(testenv.RunCmd(t, cmd)))
	testimg.WantSame(t, raw, readFile(t, raw), content)
	testenv.Run(t, program, "unmount", dir)
}

func skipBuildIfShort(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("it builds the program again")
	}
}

func runMake(t *testing.T, args ...string) string {
	t.Helper()
	skipBuildIfShort(t)
	return string(testenv.Run(t, "make", append([]string{"-C", testenv.Checkout()}, args...)...))
}

func TestInstallFromPackages(t *testing.T) {
	testenv.Root(t)
	testenv.Tools(t, "dpkg", "rpm", "unshare", "mount")
	dist, root := t.TempDir(), t.TempDir()
	runMake(t, "dist", "DIST="+dist, "VERSION=1.2.3")
	sums := exec.Command("sha256sum", "--check", "SHA256SUMS")
	sums.Dir = dist
	if checked := strings.Count(string(testenv.RunCmd(t, sums)), ": OK"); checked != 6 {
		t.Errorf("SHA256SUMS covers %d files, want a binary, a .deb and an .rpm for two architectures", checked)
	}
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		f, err := elf.Open(filepath.Join(dist, "diskfuse-linux-"+arch))
		if err != nil {
			t.Fatal(err)
		}
		if f.Machine != machine || f.Section(".interp") != nil {
			t.Errorf("the %s binary is for %v, or is not static", arch, f.Machine)
		}
		_ = f.Close()
	}
	files := []string{"/usr/bin/diskfuse", "/usr/sbin/mount.diskfuse", "/usr/sbin/mount.fuse.diskfuse", "man1/diskfuse.1.gz", "completions/diskfuse", "/_diskfuse", "/diskfuse.fish"}
	wantText(t, string(testenv.Run(t, "rpm", "--dbpath", t.TempDir(), "-qlp", filepath.Join(dist, "diskfuse-1.2.3-1.x86_64.rpm"))), files...)

	deb := filepath.Join(dist, "diskfuse_1.2.3_"+runtime.GOARCH+".deb")
	wantText(t, string(testenv.Run(t, "dpkg", "--contents", deb)), files...)
	writeFile(t, filepath.Join(root, "var/lib/dpkg/status"), nil)
	testenv.Run(t, "dpkg", "--root", root, "--log", os.DevNull, "--install", deb)
	program := filepath.Join(root, "usr/bin/diskfuse")
	wantText(t, string(testenv.Run(t, program, "--version")), "1.2.3", runtime.GOARCH)
	mountWithInstalled(t, program)

	// mount(8) finds the helper in a namespace whose /usr has the package on top.
	image, content := installImage(t)
	dir, overlay := t.TempDir(), filepath.Join(t.TempDir(), "over,lay.vmdk")
	fstab := filepath.Join(t.TempDir(), "fstab")
	writeFile(t, fstab, fmt.Appendf(nil, "%s %s diskfuse noauto,nofail,x-test,cache-size=8M,overlay=\"%s\" 0 0\n", image, dir, overlay))
	const script = `
		trap 'diskfuse unmount "$3" 2>/dev/null || true' EXIT
		mount -t overlay -o "lowerdir=$1/usr:/usr" overlay /usr
		mount -t diskfuse "$2" "$3" -o ro
		sha256sum <"$3/vm.raw"
		test -w "$3/vm.raw" || echo read-only
		umount "$3"
		mount -t diskfuse "$2" "$3" -o ro,nonsense 2>&1 || echo refused
		mount --fstab "$4" "$3"
		printf changed | dd of="$3/vm.raw" conv=notrunc status=none
		diskfuse unmount "$3"
		diskfuse export "$5" - | head -c 7`
	out := testenv.Run(t, "unshare", "--mount", "sh", "-ec", script, "sh", root, image, dir, fstab, overlay)
	want := fmt.Sprintf("%x  -\nread-only\ndiskfuse: there is no mount option \"nonsense\": each is a flag without its dashes; see diskfuse mount --help\nrefused\nchanged", sha256.Sum256(content))
	if string(out) != want {
		t.Errorf("through mount(8):\n%s\nwant:\n%s", out, want)
	}
}

func TestInstallHonoursPrefixAndDestdir(t *testing.T) {
	root := t.TempDir()
	runMake(t, "install", "DESTDIR="+root, "PREFIX=/opt/x")
	mountWithInstalled(t, filepath.Join(root, "opt/x/bin/diskfuse"))
	if target, err := os.Readlink(filepath.Join(root, "opt/x/sbin/mount.diskfuse")); target != "/opt/x/bin/diskfuse" {
		t.Errorf("the helper points to %q (%v)", target, err)
	}
	runMake(t, "uninstall", "DESTDIR="+root, "PREFIX=/opt/x")
	if left := testenv.Run(t, "find", root, "!", "-type", "d"); len(left) > 0 {
		t.Errorf("uninstall left:\n%s", left)
	}
}

const outsideProgram = `package main

import (
	"io"
	"log"
	"os"

	"github.com/diskfuse/diskfuse/imgfmt"
)

func main() {
	disk, err := imgfmt.Open(os.Args[1], imgfmt.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer disk.Close()
	if _, err := io.Copy(os.Stdout, io.NewSectionReader(disk, 0, disk.Size())); err != nil {
		log.Fatal(err)
	}
}
`

// The module comes from a git repository on this machine, and its dependencies
// from the module cache, so nothing reaches the network.
func TestInstallFromGit(t *testing.T) {
	skipBuildIfShort(t)
	testenv.Tools(t, "git")
	repo, gopath := filepath.Join(t.TempDir(), "repo"), t.TempDir()
	in := func(dir, name string, args ...string) *exec.Cmd {
		cmd := exec.Command(name, args...)
		cmd.Dir = dir
		return cmd
	}
	testenv.RunCmd(t, in(testenv.Checkout(), "go", "mod", "download"))
	downloads := filepath.Join(strings.TrimSpace(string(testenv.Run(t, "go", "env", "GOMODCACHE"))), "cache", "download")
	testenv.Run(t, "git", "init", "-q", repo)
	testenv.RunCmd(t, in(repo, "git", "--work-tree", testenv.Checkout(), "add", "--all"))
	testenv.RunCmd(t, in(repo, "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-qm", "Release"))
	testenv.RunCmd(t, in(repo, "git", "tag", "v0.9.0"))
	goTool := func(dir string, args ...string) []byte {
		cmd := in(dir, "go", args...)
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOFLAGS=-modcacherw -trimpath", "GOWORK=off",
			"GOPATH="+gopath, "GOMODCACHE="+filepath.Join(gopath, "mod"), "GOBIN="+filepath.Join(gopath, "bin"),
			"GOPROXY=file://"+downloads, "GONOPROXY="+modulePath, "GOSUMDB=off", "GIT_ALLOW_PROTOCOL=file",
			"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://"+repo+".insteadOf", "GIT_CONFIG_VALUE_0=https://"+modulePath)
		return testenv.RunCmd(t, cmd)
	}

	t.Run("go install", func(t *testing.T) {
		goTool(t.TempDir(), "install", modulePath+"/cmd/diskfuse@v0.9.0")
		program := filepath.Join(gopath, "bin", "diskfuse")
		wantText(t, string(testenv.Run(t, program, "--version")), "v0.9.0")
		mountWithInstalled(t, program)
	})
	t.Run("an outside module", func(t *testing.T) {
		module := t.TempDir()
		writeFile(t, filepath.Join(module, "main.go"), []byte(outsideProgram))
		goTool(module, "mod", "init", "example.invalid/outside")
		goTool(module, "get", modulePath+"/imgfmt@v0.9.0")
		image, content := installImage(t)
		testimg.WantSame(t, image, goTool(module, "run", ".", image), content)
	})
}

func TestDemoScript(t *testing.T) {
	testenv.FUSE(t)
	testenv.Tools(t, "mktemp", "find")
	work := t.TempDir()
	cmd := exec.Command(filepath.Join(testenv.Checkout(), "scripts", "demo"), binary)
	cmd.Env = append(os.Environ(), "TMPDIR="+work)
	wantText(t, string(testenv.RunCmd(t, cmd)), "Example Linux 1", "Hello from the second partition", "mnt/web/part2.raw")
	if left, _ := os.ReadDir(work); len(left) > 0 || len(mountsUnder(t, work)) > 0 {
		t.Errorf("the demo left %v behind", left)
	}
}
