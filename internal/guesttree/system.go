package guesttree

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// maxRootCandidates bounds the folders of a top level that are searched for a root.
const maxRootCandidates = 256

// System is an operating system that is installed on a machine.
type System struct {
	// Name is as the system gives it, such as "Debian GNU/Linux 12 (bookworm)".
	Name, HostName string
	Windows        bool
	// Folder is where the tree of volumes shows its root.
	Folder string
	// Warnings are about the lines of its fstab that could not be followed.
	Warnings []string

	root        *Place
	mountPoints []*Place // the root first
}

// Systems returns the operating systems on the machine's volumes.
func (m *Machine) Systems() []*System { return m.systems() }

// Root returns the top of the guest's own tree.
func (m *Machine) Root() (*Node, error) { return m.root(false) }

func (m *Machine) root(onlyWindows bool) (*Node, error) {
	systems := slices.DeleteFunc(slices.Clone(m.systems()), func(s *System) bool { return onlyWindows && !s.Windows })
	if len(systems) == 1 {
		return systems[0].root.Open()
	}
	if len(systems) > 1 {
		var listed []string
		for _, s := range systems {
			listed = append(listed, fmt.Sprintf("%s (%s)", s.Folder, s.Name))
		}
		return nil, fmt.Errorf("the machine has several systems: %s; use a path that starts with the folder of the one that you mean", strings.Join(listed, ", "))
	}
	candidates := slices.DeleteFunc(slices.Clone(m.volumes), func(v *Volume) bool { return v.benign || v.Source.Past })
	if len(candidates) == 1 { // a data disk
		root, err := candidates[0].Root()
		if err != nil || !onlyWindows || root.mount.files.Summary().Windows {
			return root, err
		}
	}
	problem := "no volume holds a Linux or Windows system"
	if onlyWindows {
		problem = "no volume holds Windows"
	}
	for _, v := range candidates {
		if _, err := v.open(); err != nil && !errors.Is(err, ErrUnknown) {
			return nil, fmt.Errorf("%s, unless it is %s, which cannot be read: %w", problem, v.Name, err)
		}
	}
	return nil, fmt.Errorf("%s; use a path that starts with a volume's name, as diskfuse ls IMAGE lists them", problem)
}

// Places returns where the machine's systems mount the volume.
func (v *Volume) Places() (places []string) {
	for _, s := range v.machine.systems() {
		for _, p := range s.mountPoints {
			if p.mount.volume != v {
				continue
			}
			if s.Windows {
				places = append(places, `C:\`)
			} else {
				places = append(places, p.Path())
			}
		}
	}
	return places
}

// mountPoint returns where a system mounts a folder, or nil.
func (m *Machine) mountPoint(folder Identity) *Place {
	for _, s := range m.systems() {
		if i := slices.IndexFunc(s.mountPoints, func(p *Place) bool { return p.Identity() == folder }); i >= 0 {
			return s.mountPoints[i]
		}
	}
	return nil
}

func (m *Machine) findSystems() (systems []*System) {
	var named, unnamed []*Node
	var unopened error
	seen := make(map[string]bool)
	for _, v := range m.volumes {
		if v.Source.Past {
			continue
		}
		root, err := v.Root()
		if err != nil {
			if v.isLeftOut(err) && !errors.Is(err, errors.ErrUnsupported) {
				unopened = cmp.Or(unopened, err)
			}
			continue
		}
		if _, pooled := root.mount.files.(filesystem.Subvolumes); pooled {
			if seen[v.UUID] { // another device of the same file system
				continue
			}
			seen[v.UUID] = true
		}
		if roots := m.linuxRoots(root); len(roots) > 0 {
			named = append(named, roots...)
		} else if exists(root, "etc/fstab") && exists(root, "sbin") { // older than os-release
			unnamed = append(unnamed, root)
		}
	}
	if len(named) == 0 {
		named = unnamed
	}
	for _, root := range named {
		systems = append(systems, m.assemble(root))
	}
	for _, own := range m.windows() {
		root := rooted(own)
		systems = append(systems, &System{Name: "Windows", Windows: true, Folder: own.name, root: root, mountPoints: []*Place{root}})
	}
	if len(systems) == 1 { // of several, none has its tree shown
		for _, warning := range systems[0].Warnings {
			m.warnf("%s", warning)
		}
		if unopened != nil {
			m.unsearched.CompareAndSwap(nil, &unopened)
		}
	}
	if err := m.unsearched.Load(); err != nil && len(systems) <= 1 {
		m.warnf("the guest's own tree may be the wrong one, or lack a part, as the search for it could not read %v", *err)
	}
	return systems
}

func hasOSRelease(root *Node) bool {
	return exists(root, "etc/os-release") || exists(root, "etc/") && exists(root, "usr/lib/os-release")
}

// linuxRoots returns the folders of a volume that Linux boots from. Fedora and
// Ubuntu keep theirs in a subvolume of the top level.
func (m *Machine) linuxRoots(root *Node) []*Node {
	if roots := m.rootsIn(root); len(roots) > 0 {
		return roots
	}
	if _, ok := root.mount.files.(filesystem.Subvolumes); !ok {
		return nil
	}
	o, _ := root.mount.volume.open() // it has a root, so it is open
	topLevel, err := o.topLevel.alone.Open()
	if !root.searched(err) {
		return nil
	}
	var all, mountedAsRoot []*Node
	entries, err := topLevel.Entries()
	root.searched(err) // a root among the readable ones will do
	for _, e := range entries[:min(len(entries), maxRootCandidates)] {
		if e.ID.Space == topLevel.id.Space {
			continue
		}
		subvolume, err := rooted(topLevel.Child(e)).Open()
		if !root.searched(err) || len(all) >= maxRootCandidates {
			continue
		}
		for _, candidate := range m.rootsIn(subvolume) {
			all = append(all, candidate)
			// A snapshot's fstab still names the subvolume that it was taken of.
			fstab, err := readSmall(candidate, "etc/fstab")
			root.searched(err)
			if slices.ContainsFunc(parseFstab(fstab), func(l fstabLine) bool {
				return l.dir == "/" && (strings.Trim(l.option("subvol"), "/") == e.Name || l.option("subvolid") == fmt.Sprint(e.ID.Space))
			}) {
				mountedAsRoot = append(mountedAsRoot, candidate)
			}
		}
	}
	if len(mountedAsRoot) > 0 {
		return mountedAsRoot
	}
	return all
}

// mountOf returns a mount whose root is the folder p.
func mountOf(p *Place) *mount {
	m := &mount{files: p.mount.files, root: p.id, volume: p.mount.volume}
	if p.mount.browsedAt != nil {
		m.browsedAt = slices.Concat(p.mount.browsedAt, p.namesBelow(p.mountRoot()))
	}
	return m
}

// rooted returns the folder p as the top of a new tree.
func rooted(p *Place) *Place { return &Place{mount: mountOf(p), id: p.id} }

// assemble builds the tree of the Linux system whose root is a folder.
func (m *Machine) assemble(folder *Node) *System {
	root := &Node{rooted(folder.Place), folder.Stat, folder.inode}
	s := &System{Folder: strings.Join(root.mount.browsedAt, "/"), root: root.Place, mountPoints: []*Place{root.Place}}
	if folder.parent != nil { // any other root is the top of a tree
		s.mountAroundDeployment(root, folder.Place)
	}
	fstab, err := readSmall(root, "etc/fstab")
	if err != nil && (!isMissing(err) || exists(root, "etc/fstab")) {
		s.Warnings = append(s.Warnings, fmt.Sprintf("only the root volume is in the guest's tree, as its fstab cannot be read: %v", err))
	}
	lines := parseFstab(fstab)
	devices := newDevices(m, root, lines)
	for i, line := range lines {
		// Where /home is a link to var/home, it must wait for /var.
		reached, left, _ := root.resolve(splitPath(line.dir), true)
		lines[i].linkedDepth = len(reached.namesBelow(nil)) + len(left)
	}
	for _, line := range inMountOrder(lines) {
		if err := s.mount(root, line, devices); err != nil {
			s.Warnings = append(s.Warnings, fmt.Sprintf("/etc/fstab line %d: %s is not mounted on %s: %v", line.number, line.device, line.dir, err))
		}
	}
	s.Name, s.HostName = cmp.Or(linuxName(root), "Linux"), hostName(root)
	return s
}

func (s *System) mount(root *Node, line fstabLine, devices *devices) error {
	if line.problem != nil {
		return line.problem
	}
	source, err := devices.folder(root, line)
	if err != nil {
		return err
	}
	return s.mountOn(root, line.dir, source)
}

func (s *System) mountOn(root *Node, path string, source *mount) error {
	dir, err := root.Resolve(path+"/", true)
	if err != nil {
		return err
	}
	if dir.parent == nil {
		return errors.New("that is the root")
	}
	// A second mount on one folder replaces the first.
	covered, err := dir.parent.Open()
	if err != nil {
		return err
	}
	id, err := covered.inode.Lookup(dir.name)
	if err != nil {
		return err
	}
	if covered.mount.covers == nil {
		covered.mount.covers = make(map[filesystem.ID]*mount)
	}
	s.mountPoints = slices.DeleteFunc(s.mountPoints, func(p *Place) bool { return p.mount == covered.mount.covers[id] })
	covered.mount.covers[id] = source
	s.mountPoints = append(s.mountPoints, covered.Child(filesystem.Entry{Name: dir.name, ID: id}))
	return nil
}

func linuxName(root *Node) string {
	for _, path := range []string{"etc/os-release", "usr/lib/os-release"} {
		if text, err := readSmall(root, path); err == nil {
			return cmp.Or(shellValue(text, "PRETTY_NAME"), strings.TrimSpace(shellValue(text, "NAME")+" "+shellValue(text, "VERSION")))
		}
	}
	for _, path := range []string{"etc/redhat-release", "etc/SuSE-release"} {
		if text, err := readSmall(root, path); err == nil {
			return firstLine(text)
		}
	}
	return ""
}

func hostName(root *Node) string {
	for _, path := range []string{"etc/hostname", "etc/HOSTNAME"} {
		if text, _ := readSmall(root, path); firstLine(text) != "" {
			return firstLine(text)
		}
	}
	text, _ := readSmall(root, "etc/sysconfig/network")
	return shellValue(text, "HOSTNAME")
}
