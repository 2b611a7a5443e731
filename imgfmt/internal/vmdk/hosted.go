package vmdk

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// hosted is the sparse extent of VMware's desktop products, VirtualBox and qemu.
type hosted struct {
	plain
	readOnly string // why it cannot be written, if it cannot
}

// openHosted opens either kind of extent that has the hosted header.
func openHosted(f hostfs.File, env *layer.Env) (sparseMapper, error) {
	layout, err := readHostedLayout(f, env)
	if err != nil {
		return nil, err
	}
	if isStream(f, env, layout) {
		return openStream(f, env, layout)
	}
	s := &hosted{plain{grainMap: layout.grainMap(f, env)}, layout.whyReadOnly()}
	s.storage = s
	s.next = layer.RoundUp(max(f.Size(), min(s.overhead, layer.MaxFileBytes)), s.grainBytes)
	return s, s.openDirectories(layout.metadata, layout.directories()...)
}

func (s *hosted) Commit() error { return s.commit() }

func (s *hosted) shape() shape {
	sh := s.plain.shape()
	sh.readOnly = s.readOnly
	return sh
}

func (s *hosted) Check(c *layer.Checker) {
	if s.readOnly != "" { // what looks like a leak may have a meaning
		c.WithdrawFixes(func(c *layer.Checker) { s.check(c, nil, nil) })
		return
	}
	s.check(c, s.checkLeaks, s.mendDirectories)
}

func (s *hosted) checkLeaks(k *tableCheck) {
	end := s.file.Size()
	k.claimSpare(layer.RoundUp(s.tables(), entriesPerSector))
	k.claim(0, min(s.overhead, end))
	k.c.Leaks(s.file, &k.space, end, s.grainBytes, func(size int64) error { return s.truncate(layer.RoundUp(size, s.grainBytes)) })
}
