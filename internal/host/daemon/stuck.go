package daemon

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
)

var (
	blocked = regexp.MustCompile(`(?m)^State:\s+[ZD]`)
	// killPending matches a set of pending signals that has bit 8, SIGKILL.
	killPending = regexp.MustCompile(`(?m)^S(?:ig|hd)Pnd:\s+[0-9a-f]*[13579bdf][0-9a-f]{2}$`)
)

// IsStuck reports whether the daemon that claims dir was killed, but cannot end.
//
// A thread that invalidates the kernel's cache waits, past any signal, for the
// reads of those pages. If the threads that would serve them are killed, it
// keeps the FUSE device open, and the mount hangs until someone aborts it.
func IsStuck(dir string) bool {
	has := func(proc string, status *regexp.Regexp) bool {
		text, _ := os.ReadFile(filepath.Join(proc, "status"))
		return status.Match(text)
	}
	anyOf := func(pattern string, test func(string) bool) bool {
		paths, _ := filepath.Glob(pattern)
		return slices.ContainsFunc(paths, test)
	}
	return anyOf("/proc/[0-9]*", func(process string) bool {
		return (has(process, blocked) || has(process, killPending)) && anyOf(process+"/task/*", func(thread string) bool {
			holds := func(target string) bool {
				return anyOf(thread+"/fd/*", func(fd string) bool {
					link, _ := os.Readlink(fd)
					return link == target
				})
			}
			return has(thread, killPending) && holds("/dev/fuse") && holds(dir)
		})
	})
}
