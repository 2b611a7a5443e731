package vmdk

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

const (
	cowdHeaderBytes  = 2048
	cowdFreeSectorAt = 28
	cowdUncleanAt    = 1648
	cowdTableEntries = 4096
)

// cowdHeader is the specification's COWDisk_Header, without its unused fields.
type cowdHeader struct {
	Magic           [4]byte
	Version         uint32
	Flags           uint32
	NumSectors      uint32
	GrainSize       uint32
	GDOffset        uint32
	NumGDEntries    uint32
	FreeSector      uint32
	_               [cowdUncleanAt - 32]byte
	UncleanShutdown uint32
}

// cowd is ESXi's vmfsSparse extent. It has one directory, and its header says
// where the free space begins.
type cowd struct {
	plain
	freeSector       int64
	directoryEntries int64 // may be more than the capacity needs
}

func openCOWD(f hostfs.File, env *layer.Env) (sparseMapper, error) {
	h, err := readStruct[cowdHeader](f, 0)
	if err != nil {
		return nil, err
	}
	if h.Version != 1 {
		return nil, layer.Malformed(f, 4, "the COWD header has the unknown version %d", h.Version)
	}
	s := &cowd{freeSector: int64(h.FreeSector), directoryEntries: int64(h.NumGDEntries)}
	s.grainMap = &grainMap{
		geometry: geometry{int64(h.NumSectors) * sector, int64(h.GrainSize) * sector, cowdTableEntries},
		file:     f, env: env, storage: s,
		unclean: uncleanFlag{offset: cowdUncleanAt, bytes: 4, set: h.UncleanShutdown != 0},
	}
	// qemu appends without moving freeSector, so only a check may lower this.
	s.next = layer.RoundUp(f.Size(), sector)
	if err := s.validate(f, maxGrainBytes); err != nil {
		return nil, err
	}
	if int64(h.NumGDEntries) < s.tables() {
		return nil, layer.Malformed(f, 24, "a grain directory of %d entries is too small for the extent", h.NumGDEntries)
	}
	return s, s.openDirectories([]layer.Span{{End: cowdHeaderBytes}}, int64(h.GDOffset)*sector)
}

func (s *cowd) Commit() error {
	if s.grains.Dirty()+s.dirs[0].Dirty() > 0 && s.next > s.freeSector*sector {
		// freeSector must lie within the file, and past all that tables point to.
		if err := s.file.Sync(); err != nil {
			return err
		}
		if err := s.setFreeSector(s.next); err != nil {
			return err
		}
	}
	return s.commit()
}

func (s *cowd) setFreeSector(off int64) error {
	if err := s.file.WriteDurably(le.AppendUint32(nil, uint32(off/sector)), cowdFreeSectorAt); err != nil {
		return err
	}
	s.freeSector = off / sector
	return nil
}

func (s *cowd) Check(c *layer.Checker) { s.check(c, s.checkEnd, nil) }

// checkEnd holds freeSector against the tables, and finds leaks.
func (s *cowd) checkEnd(k *tableCheck) {
	k.claimSpare(min(s.directoryEntries, maxDirectoryEntries))
	end, used := s.file.Size(), layer.RoundUp(k.end, sector)
	// ESXi grows the file ahead of freeSector.
	free := s.freeSector * sector
	if free < used || free > layer.RoundUp(end, sector) {
		fault := layer.Fault{Class: layer.Overlap,
			Err: layer.ErrorAt(s.file, cowdFreeSectorAt, "freeSector is %d, but the data ends at sector %d", s.freeSector, used/sector)}
		if k.c.Unmendable == 0 {
			fault.Fix, fault.Cure = func() error { return s.setFreeSector(used) }, "moved it to the end of the data"
		}
		k.c.Add(fault)
		free = used
	}
	if k.c.Unmendable == 0 {
		s.next = free
	}
	// ESXi also rounds the directory up, by less than a table.
	k.c.Leaks(s.file, &k.space, min(free, end), max(s.grainBytes, cowdHeaderBytes), s.trim)
}

func (s *cowd) trim(size int64) error {
	size = layer.RoundUp(size, sector)
	if err := s.setFreeSector(size); err != nil {
		return err
	}
	return s.truncate(size)
}
