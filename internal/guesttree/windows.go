package guesttree

import "slices"

func (m *Machine) findWindows() (roots []*Place) {
	for _, v := range m.volumes {
		if root, err := v.Root(); !v.Source.Past && err == nil && holdsWindows(root) {
			roots = append(roots, root.Place)
		}
	}
	return roots
}

// holdsWindows follows no link, since following one may ask the same question.
func holdsWindows(root *Node) bool {
	return root.mount.files.Summary().Windows && slices.ContainsFunc([]string{"Windows", "WINNT"}, func(name string) bool {
		folder, err := root.Lookup(name)
		if err == nil {
			folder, err = folder.Lookup("System32")
		}
		return root.searched(err) && folder.IsDir()
	})
}

// drive returns the root of the drive that a link in the folder p means by a
// letter, or nil. Only the registry has the letters, so this takes Windows to be
// on C:, and any other letter on another volume to be that volume's own.
func (p *Place) drive(letter byte) *Place {
	own, isC := p.mountRoot(), letter|' ' == 'c'
	if root, err := own.Open(); err == nil && holdsWindows(root) {
		if isC {
			return own
		}
		return nil
	}
	if windows := p.mount.volume.machine.windows(); isC && len(windows) == 1 {
		return windows[0]
	}
	return own
}
