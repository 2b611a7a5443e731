package guesttree

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

const (
	// maxLinks and maxTargetBytes are Linux's limits.
	maxLinks       = 40
	maxTargetBytes = 4095
	// maxLinkedNames is for all the links of one path, and is enough for any single
	// one. Listing a folder follows its links, so each must be cheap.
	maxLinkedNames = 2048
	// elsewhere is a folder that no tree has. Links that lead to another computer,
	// or to a drive that is not here, are shown to lead into it.
	elsewhere = "(elsewhere)"
)

var (
	errTooManyLinks = errors.New("it leads through too many symbolic links")
	driveLetter     = regexp.MustCompile(`^[A-Za-z]:([/\\]|$)`)
)

// Target returns where the link n points, as the guest stored it.
func (n *Node) Target() (string, error) {
	target, err := n.inode.Target()
	if err == nil && (target == "" || strings.Contains(target, "\x00")) {
		err = filesystem.Damaged("the link's target is empty or holds a NUL")
	}
	return target, n.fail(err)
}

// splitPath returns the names in a path. If the path asks for a folder, the last is ".".
func splitPath(path string) []string {
	names := slices.DeleteFunc(strings.Split(path, "/"), func(name string) bool { return name == "" || name == "." })
	if strings.HasSuffix(path, "/") || strings.HasSuffix(path, "/.") {
		names = append(names, ".")
	}
	return names
}

// Resolve returns what a path leads to from the folder n, and never leaves n's
// tree. A link at the end is followed if follow is set or the path ends in a slash.
func (n *Node) Resolve(path string, follow bool) (*Node, error) {
	found, _, err := n.resolve(splitPath(path), follow)
	if err != nil {
		return nil, err
	}
	return found, nil
}

// resolve follows names from n. With an error, it returns how far it came and
// the name that it could not get past.
func (n *Node) resolve(names []string, followLast bool) (at *Node, left []string, err error) {
	at = n
	for links, linkedNames := 0, 0; len(names) > 0; {
		var next *Node
		switch {
		case !at.IsDir():
			err = at.fail(errNotFolder)
		case names[0] == ".":
			next = at
		case names[0] == "..":
			next, err = at.Parent().Open()
		default:
			next, err = at.Lookup(names[0])
		}
		if err != nil {
			return at, names, err
		}
		if !next.IsLink() || len(names) == 1 && !followLast {
			at, names = next, names[1:]
			continue
		}
		from, target, err := next.follow()
		if err != nil {
			return at, names, err
		}
		if links, linkedNames = links+1, linkedNames+len(target); links > maxLinks || linkedNames > maxLinkedNames {
			return at, names, next.fail(errTooManyLinks)
		}
		at, names = from, append(target, names[1:]...)
	}
	return at, nil, nil
}

// follow returns the folder and the names from it that the link n stands for.
func (n *Node) follow() (from *Node, names []string, err error) {
	start, target := n.parent, ""
	if n.mount.alone != nil {
		target, err = n.SafeTarget()
	} else if target, err = n.Target(); err == nil {
		start, target = n.origin(n.parent, target)
	}
	if err == nil {
		from, err = start.Open()
	}
	return from, splitPath(target), err
}

// origin returns where the target of the link n starts, if n lay in the folder
// dir of a guest's own tree, and what is left of the target.
func (n *Node) origin(dir *Place, target string) (*Place, string) {
	windows, top := n.mount.files.Summary().Windows, dir.top()
	switch {
	case windows && driveLetter.MatchString(target):
		if drive := dir.drive(target[0]); drive != nil {
			return drive, target[2:]
		}
		return top, elsewhere + "/" + target
	case windows && strings.HasPrefix(target, "//"):
		return top, elsewhere + target
	case windows && target[0] == '/':
		return dir.mountRoot(), target
	case target[0] == '/':
		return top, target
	}
	return dir, target
}

// mountRoot returns the ancestor at which p's file system is mounted.
func (p *Place) mountRoot() *Place {
	for p.parent != nil && p.parent.mount == p.mount {
		p = p.parent
	}
	return p
}

// SafeTarget returns a target for the link n that leads, inside n's tree, to the
// file that the guest would reach.
//
// It is some "..", no more than n has folders above it, and then only names. If
// every link has that form, nobody who follows them can leave the tree.
func (n *Node) SafeTarget() (string, error) {
	target, err := n.Target()
	if err != nil {
		return "", err
	}
	anchor, inGuest := n.parent.anchor()
	below := n.parent.namesBelow(anchor)
	if start, rest := n.origin(n.parent, target); start == n.parent && rest == target && target[0] != '/' && climbsAtMost(target, len(below)) {
		return n.fitting(target)
	}
	start, target := n.origin(inGuest, target)
	names := splitPath(target)
	if start == inGuest && target[0] != '/' {
		names = append(below, names...)
	}
	return n.fitting(relativePath(n.parent.namesBelow(nil), n.locate(start, names)))
}

func (n *Node) fitting(target string) (string, error) {
	if len(target) > maxTargetBytes {
		return "", n.fail(errors.New("the link's target is longer than Linux allows"))
	}
	return target, nil
}

// anchor returns the nearest ancestor of p that the guest mounts, and where that
// is in the guest's tree. A volume that no guest mounts is taken for a tree of its own.
func (p *Place) anchor() (ancestor, inGuest *Place) {
	if p.mount.alone == nil {
		return p.top(), p.top()
	}
	for ancestor = p; ; ancestor = ancestor.parent {
		if inGuest = p.mount.volume.machine.mountPoint(ancestor.Identity()); inGuest != nil {
			return ancestor, inGuest
		}
		if ancestor.parent.mount != p.mount {
			return ancestor, p.mount.alone
		}
	}
}

// climbsAtMost reports whether a relative target has ".." only at its start, and at most limit times.
func climbsAtMost(target string, limit int) bool {
	names := splitPath(target)
	for len(names) > 0 && names[0] == ".." {
		names, limit = names[1:], limit-1
	}
	return limit >= 0 && !slices.Contains(names, "..")
}

// locate follows names in a guest's tree, and returns the way to that file from
// the top of n's tree. For a file that is not there, it is a way that leads nowhere.
func (n *Node) locate(start *Place, names []string) []string {
	at, left := start, names
	if from, err := start.Open(); err == nil {
		reached, rest, err := from.resolve(names, false)
		at, left = reached.Place, rest
		if err != nil && left[0] == ".." {
			left = []string{elsewhere}
		}
	}
	if i := slices.Index(left, ".."); i >= 0 {
		left = left[:i]
	}
	if n.mount.alone == nil && at.top().mount == n.top().mount {
		return append(at.namesBelow(nil), left...)
	}
	shownAt := at.mount.browsedAt
	if shownAt == nil || n.mount.alone == nil {
		return slices.Concat([]string{elsewhere}, at.namesBelow(nil), left)
	}
	return slices.Concat(shownAt, at.namesBelow(at.mountRoot()), left)
}

// relativePath returns the shortest way from one folder to a file, both given from the top.
func relativePath(from, to []string) string {
	for len(from) > 0 && len(to) > 0 && from[0] == to[0] {
		from, to = from[1:], to[1:]
	}
	if len(from)+len(to) == 0 {
		return "."
	}
	return strings.Join(append(slices.Repeat([]string{".."}, len(from)), to...), "/")
}
