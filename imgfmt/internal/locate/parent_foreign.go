package locate

import (
	"github.com/diskfuse/diskfuse/imgfmt/internal/formats"
)

// findForeign finds the base of an overlay that is of another format. Whether
// it is the right one shows once it is open, by its fingerprint.
func (s *parentSearch) findForeign() (Source, error) {
	src := Source{Member: s.wanted.Member, Format: s.wanted.Foreign}
	for _, given := range s.given {
		if p := s.Probe(given.path); !given.used && !s.inChain(p.File) && (p.FileFormat == src.Format || src.Format == formats.Raw) {
			src.Path = given.path
			s.markUsed(given.path)
			return src, nil
		}
	}
	for _, path := range s.namedPaths() {
		path, ok := s.admit(path)
		if !ok {
			continue
		}
		// Any file can be read as raw, so one outside must at least be named so.
		inside := inFolder(s.root, path) || s.isAllowed(path)
		if p := s.Probe(path); !s.inChain(p.File) && (p.FileFormat == src.Format && (inside || !s.opts.Salvage && s.wanted.Fingerprint != "") || src.Format == formats.Raw && inside) {
			src.Path = s.take(path, "").Path
			return src, nil
		}
	}
	if s.refusal != nil {
		return Source{}, s.refusal
	}
	return Source{}, s.missing()
}
