package integration

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

const (
	passphrase = "correct horse"
	keyPrompt  = "or Enter to leave it locked: "
)

func fileWith(t testing.TB, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	writeFile(t, path, data)
	return path
}

// smallGuest returns a file system whose /etc/hostname is "web".
func smallGuest(t testing.TB) []byte {
	t.Helper()
	volume := blankFile(t, "ext2", mebibyte)
	testenv.Run(t, "mkfs.ext2", "-q", "-d", filepath.Dir(filepath.Dir(fileWith(t, "etc/hostname", []byte("web\n")))), volume)
	return readFile(t, volume)
}

func TestOrdinaryUserOpensLVMInsideLUKS(t *testing.T) {
	u := testenv.NewUser(t)
	pv := lvmOn(t, []int64{4 * mebibyte}, "vgcreate -s 1M vg0 $0", "lvcreate -an -Zn -n root -l 1 vg0")[0]
	copy(pv[mebibyte:], smallGuest(t))
	u.Copy(t, qemuImage(t, "vm.vmdk", inPartition(t, testimg.LUKS2(t, pv, passphrase)), ""))
	u.Copy(t, fileWith(t, "key", []byte(passphrase+"\n")))
	helper := u.Copy(t, fileWith(t, "mount.diskfuse", nil))
	const script = `
		"$0" cat --key-file key vm.vmdk vg0-root/etc/hostname
		"$0" cp --key-file /dev/null --key-file - vm.vmdk vg0-root/etc copy <key; cat copy/hostname
		"$0" ls --key-file key vm.vmdk vg0-root/etc
		"$0" browse --key-file <(cat key) vm.vmdk mnt >/dev/null; cat mnt/vg0-root/etc/hostname; "$0" unmount mnt
		ln -sf "$0" "$1"; "$1" vm.vmdk mnt -o ro,key_file=key; ls mnt/vm/lvm; "$0" unmount mnt
		"$0" mount --key-file - vm.vmdk mnt <key`
	if got := string(u.Run(t, "bash", "-ec", script, binary, helper)); got != "web\nweb\nhostname\nweb\nvg0-root.raw\nmnt/vm.raw\n" {
		t.Errorf("the commands printed %q", got)
	}
	testimg.WantSame(t, "the unlocked volume", u.Run(t, "cat", "mnt/vm/unlocked/part1.raw"), pv)
	info := string(u.Run(t, "cat", "mnt/vm/info.json")) + string(u.Run(t, binary, "info", "--key-file", "key", "vm.vmdk"))
	wantText(t, info, `"aes-xts-plain64"`, "unlocked/part1.raw", "vg0")
	if strings.Contains(info, passphrase) {
		t.Error("info shows the key")
	}
	u.Run(t, binary, "unmount", "mnt")
}

func TestUnlockedVolumeIsListedInItsPartitionsPlace(t *testing.T) {
	guest := smallGuest(t)
	image := diskOf(t, "vm", fileWith(t, "suspended", testimg.BitLocker{}.Encrypt(guest)), fileWith(t, "plain", guest))
	table := succeed(t, "ls", "--format=raw", image).stdout
	if _, rest, _ := strings.Cut(table, "\npart1 "); !strings.Contains(rest, "\npart2 ") {
		t.Errorf("part1 does not come before part2:\n%s", table)
	}
}

func TestLockedVolumeIsAWarningAndTheRestOpens(t *testing.T) {
	guest := smallGuest(t)
	image := diskOf(t, "vm", fileWith(t, "plain", guest), fileWith(t, "luks", testimg.LUKS2(t, guest, passphrase+"\n")),
		fileWith(t, "suspended", testimg.BitLocker{}.Encrypt(guest)))
	cat := func(status int, flags []string, parts ...string) string {
		args := append([]string{"cat", "--format=raw", image, "part1/etc/hostname", "part2/etc/hostname", "part3/etc/hostname"}, flags...)
		return wantExit(t, status, args, parts...).stdout
	}
	if got := cat(1, nil, "warning: LUKS volume", "no key was given", "--key-file", "key slot 0 (pbkdf2)"); got != "web\nweb\n" {
		t.Errorf("with no key: %q", got)
	}
	key := func(text string) []string { return []string{"--key-file", fileWith(t, "key", []byte(text))} }
	cat(1, key(passphrase), "no key that was given opens it")
	for _, text := range []string{passphrase + "\n", passphrase + "\n\n", passphrase + "\n\r\n"} {
		cat(0, key(text))
	}
	cat(1, key(strings.Repeat("k", 8*mebibyte)), "no key that was given opens it")
	cat(1, key(strings.Repeat("k", 8*mebibyte+1)), "limit of 8 MiB")
	cat(1, []string{"--key-file", image + ".absent"}, "--key-file", "no such file")
	cat(2, []string{"--key-file="}, "empty string")
}

func TestProcessWithAKeyMakesNoCoreFile(t *testing.T) {
	u := testenv.NewUser(t)
	u.Copy(t, fileWith(t, "vm.raw", testimg.LUKS2(t, smallGuest(t), passphrase)))
	u.Copy(t, fileWith(t, "key", []byte(passphrase)))
	// The daemon is found by the name of its mount point, which is this test's alone.
	dir := filepath.Join(u.Home, "mnt")
	u.Run(t, binary, "mount", "--key-file", "key", "vm.raw", dir)
	defer u.Run(t, binary, "unmount", dir)
	processes, _ := filepath.Glob("/proc/[0-9]*")
	for _, process := range processes {
		if arguments, _ := os.ReadFile(process + "/cmdline"); bytes.Contains(arguments, []byte(dir)) {
			wantMatch(t, string(readFile(t, process+"/limits")), `core file size +0 +0`)
			wantText(t, runCmd(t, u.Command("cat", process+"/environ")).stderr, "Permission denied")
			return
		}
	}
	t.Error("the daemon was not found")
}

// A daemon with keys hides its descriptors, which is how unmount knows one that lingers.
func TestUnmountEndsADaemonWithKeysThatAnotherNamespaceHolds(t *testing.T) {
	u := testenv.NewUser(t)
	testenv.Tools(t, "unshare", "setpriv")
	u.Copy(t, fileWith(t, "vm.raw", testimg.LUKS2(t, smallGuest(t), passphrase)))
	u.Copy(t, fileWith(t, "key", []byte(passphrase)))
	const script = `
		cd "$1"; mkfifo ready; trap 'rm ready; kill $other' EXIT
		"$0" mount --key-file key vm.raw "$2"
		unshare $3 --mount sh -c 'echo >ready; exec sleep 170' >/dev/null 2>&1 & other=$!
		read line <ready
		"$0" unmount "$2"`
	t.Run("root in a container", func(t *testing.T) {
		testenv.Run(t, "unshare", "--mount-proc", "--pid", "--kill-child",
			"setpriv", "--bounding-set", "-sys_ptrace", "sh", "-ec", script, binary, u.Home, t.TempDir(), "")
	})
	t.Run("ordinary user", func(t *testing.T) {
		if u.Command("unshare", "--map-root-user", "--mount", "true").Run() != nil {
			t.Skip("this system gives users no namespaces")
		}
		u.Run(t, "sh", "-ec", script, binary, u.Home, "mnt", "--map-root-user")
	})
}

// console is a terminal whose foreground job is the binary.
type console struct {
	cmd              *exec.Cmd
	master, terminal *os.File

	mu    sync.Mutex
	shown string
}

func startOnConsole(t *testing.T, program string, args ...string) *console {
	t.Helper()
	c := &console{cmd: exec.Command(program, args...)}
	c.master, c.terminal = openTerminal(t)
	c.cmd.Stdin, c.cmd.Stdout, c.cmd.Stderr = c.terminal, c.terminal, c.terminal
	c.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	noError(t, c.cmd.Start())
	t.Cleanup(func() { _ = c.cmd.Process.Kill() })
	go func() {
		for buffer := make([]byte, 4096); ; {
			n, err := c.master.Read(buffer)
			if err != nil {
				return
			}
			c.mu.Lock()
			c.shown += string(buffer[:n])
			c.mu.Unlock()
		}
	}()
	return c
}

func (c *console) text() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.shown
}

// answer waits for each prompt in turn.
func (c *console) answer(t *testing.T, answers ...string) {
	t.Helper()
	for i, answer := range answers {
		eventually(t, fmt.Sprint("prompt ", i+1), func() bool { return strings.Count(c.text(), keyPrompt) > i })
		_, err := c.master.WriteString(answer)
		noError(t, err)
	}
}

// finish returns the exit status, or -1 for a signal, once the terminal has shown last.
func (c *console) finish(t *testing.T, last string) int {
	t.Helper()
	eventually(t, "the terminal shows "+last, func() bool { return strings.Contains(c.text(), last) })
	_ = c.cmd.Wait()
	settings, err := unix.IoctlGetTermios(int(c.terminal.Fd()), unix.TCGETS)
	noError(t, err)
	if settings.Lflag&unix.ECHO == 0 || strings.Contains(c.text(), passphrase) {
		t.Errorf("echo was left off, or showed the key:\n%s", c.text())
	}
	return c.cmd.ProcessState.ExitCode()
}

func TestPromptForKeys(t *testing.T) {
	guest := smallGuest(t)
	locked := testimg.LUKS2(t, guest, passphrase)
	image := fileWith(t, "vm.raw", locked)

	for _, command := range []string{"mount", "browse"} {
		t.Run(command, func(t *testing.T) {
			dir := mountPoint(t)
			c := startOnConsole(t, binary, command, image, dir)
			c.answer(t, "wrong\n", passphrase+"\n")
			if status := c.finish(t, dir); status != 0 {
				t.Fatalf("it exited %d:\n%s", status, c.text())
			}
			wantText(t, c.text(), "Key for LUKS volume vm disk", "That key does not open it.")
			if command == "mount" {
				wantContent(t, dir+"/vm/unlocked/disk.raw", guest)
			} else {
				wantContent(t, dir+"/disk/etc/hostname", []byte("web\n"))
			}
		})
	}
	for _, command := range []string{"mount", "mount -f", "browse", "ls"} {
		t.Run("Ctrl-C in "+command, func(t *testing.T) {
			dir := mountPoint(t)
			c := startOnConsole(t, binary, append(strings.Fields(command), image, dir)...)
			c.answer(t, passphrase+"\x03")
			if status := c.finish(t, keyPrompt); status == 0 {
				t.Errorf("it went on:\n%s", c.text())
			}
			wantAbsent(t, dir)
		})
	}
	t.Run("one answer opens two volumes", func(t *testing.T) {
		two := diskOf(t, "two", image, fileWith(t, "other", testimg.LUKS2(t, guest, passphrase)))
		c := startOnConsole(t, binary, "cat", "--format=raw", "--key-file=-", two, "part1/etc/hostname", "part2/etc/hostname")
		c.answer(t, passphrase+"\n")
		c.finish(t, "web\r\nweb\r\n")
	})
	t.Run("a job in the background is not asked", func(t *testing.T) {
		startOnConsole(t, "bash", "-mc", `"$0" ls "$1" & wait`, binary, image).finish(t, "no key was given")
	})
	t.Run("info --json asks only if told to", func(t *testing.T) {
		startOnConsole(t, binary, "info", "--json", image).finish(t, "no key was given")
		c := startOnConsole(t, binary, "info", "--json", "--key-file=-", image)
		c.answer(t, passphrase+"\n")
		c.finish(t, "unlocked/disk.raw")
	})
	t.Run("a mount that is ready asks no more", func(t *testing.T) {
		dir := mountPoint(t)
		c := startOnConsole(t, binary, "mount", "-f", "--rw", fileWith(t, "vm.raw", locked), dir)
		c.answer(t, "\n")
		eventually(t, "it is ready", func() bool { return strings.Contains(c.text(), dir) })
		writeInto(t, dir+"/vm.raw", 0, testimg.LUKS2(t, guest, "another"))
		wantText(t, string(readFile(t, dir+"/vm/info.json")), "no key was given")
		succeed(t, "unmount", dir)
		if status := c.finish(t, dir); status != 0 || strings.Count(c.text(), keyPrompt) != 1 {
			t.Errorf("it exited %d:\n%s", status, c.text())
		}
	})
}
