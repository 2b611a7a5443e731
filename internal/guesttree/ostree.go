package guesttree

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

// Fedora CoreOS, Silverblue and bootc images do not boot from a volume's root,
// but from one of the deployments that OSTree keeps in it:
//
//	ostree/deploy/OS/deploy/HASH.0/   the guest's /
//	ostree/deploy/OS/var/             its /var
//	./                                its /sysroot

// rootsIn returns the folders that Linux boots from when it has mounted top:
// top itself, the boot loader's default deployment, or else all the deployments.
func (m *Machine) rootsIn(top *Node) (roots []*Node) {
	if hasOSRelease(top) {
		return []*Node{top}
	}
	for _, os := range foldersIn(top, "ostree", "deploy") {
		if len(roots) < maxRootCandidates {
			roots = append(roots, foldersIn(os, "deploy")...)
		}
	}
	roots = slices.DeleteFunc(roots, func(root *Node) bool { return !hasOSRelease(root) })
	if len(roots) < 2 {
		return roots
	}
	for _, entry := range m.bootEntries() {
		if booted, err := top.Resolve(entry.deployment, true); top.searched(err) {
			if i := slices.IndexFunc(roots, func(root *Node) bool { return root.id == booted.id }); i >= 0 {
				return roots[i : i+1]
			}
		}
	}
	return roots
}

// foldersIn returns the first readable folders in the one that names lead to. It follows no link.
func foldersIn(dir *Node, names ...string) (folders []*Node) {
	for _, name := range names {
		next, err := dir.Lookup(name)
		if !dir.searched(err) {
			return nil
		}
		dir = next
	}
	entries, err := dir.Entries()
	dir.searched(err) // the readable ones will do
	for _, e := range entries[:min(len(entries), maxRootCandidates)] {
		if child, err := dir.Child(e).Open(); dir.searched(err) && child.IsDir() {
			folders = append(folders, child)
		}
	}
	return folders
}

// bootEntry is a file of the Boot Loader Specification that starts a deployment.
type bootEntry struct {
	version    int
	deployment string
}

// findBootEntries returns those of all the volumes, the default one first.
func (m *Machine) findBootEntries() (found []bootEntry) {
	for _, v := range m.volumes {
		root, err := v.Root()
		if err != nil || v.Source.Past {
			continue
		}
		dir, err := root.Resolve("loader/entries", true)
		if !root.searched(err) {
			if dir, err = root.Resolve("boot/loader/entries", true); !root.searched(err) {
				continue
			}
		}
		entries, err := dir.Entries()
		dir.searched(err) // the readable ones will do
		for _, e := range entries[:min(len(entries), maxRootCandidates)] {
			text, err := readSmall(dir, e.Name)
			dir.searched(err)
			if entry := parseBootEntry(text); entry.deployment != "" {
				found = append(found, entry)
			}
		}
	}
	slices.SortStableFunc(found, func(a, b bootEntry) int { return cmp.Compare(b.version, a.version) })
	return found
}

func parseBootEntry(text string) (entry bootEntry) {
	for _, line := range configLines(text) {
		fields := strings.Fields(line)
		for _, field := range fields[1:] {
			if path, ok := strings.CutPrefix(field, "ostree="); ok && fields[0] == "options" && len(path) <= maxValueBytes {
				entry.deployment = strings.Clone(path)
			} else if fields[0] == "version" {
				entry.version, _ = strconv.Atoi(field) // OSTree's are plain numbers
			}
		}
	}
	return entry
}

// mountAroundDeployment mounts what OSTree does before the fstab is read. As
// there, a folder that is not there is passed over.
func (s *System) mountAroundDeployment(root *Node, deployment *Place) {
	root.searched(s.mountOn(root, "/sysroot", mountOf(deployment.top())))
	if os, err := deployment.Parent().Parent().Open(); root.searched(err) {
		if shared, err := os.Lookup("var"); root.searched(err) && shared.IsDir() {
			root.searched(s.mountOn(root, "/var", mountOf(shared.Place)))
		}
	}
}
