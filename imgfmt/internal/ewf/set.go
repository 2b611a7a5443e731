package ewf

import (
	"cmp"
	"errors"
	"io/fs"

	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// maxMissingInARow is how far salvage looks for a later segment.
const maxMissingInARow = 100

// readSegments reads every segment of the image that given is one of.
func readSegments(given hostfs.File, env layer.Env) (segments []*segment, err error) {
	givenNumber, err := readSegmentNumber(given)
	if err != nil {
		return nil, err
	}
	names := namesBeside(given, givenNumber)
	var image *volume
	var missing []error // since the last segment that was found
	for number := 1; number <= maxSegments && (len(missing) <= maxMissingInARow || number <= givenNumber); number++ {
		f, err := given, error(nil)
		if number != givenNumber {
			f, err = openSegment(given, names.of(number), number, env)
		}
		var s *segment
		if err == nil {
			s, err = readSegment(f)
		}
		if err == nil {
			err = s.checkBelongsWith(image)
		}
		switch {
		case err == nil:
			image = cmp.Or(image, s.volume)
			if segments, missing = append(append(segments, lostSegments(missing)...), s), nil; s.last == "done" {
				return segments, nil
			}
		case layer.FromHost(err) || errors.Is(err, fs.ErrPermission):
			return nil, err
		case errors.Is(err, fs.ErrNotExist) && !env.Salvage && len(segments) > 0 && segments[len(segments)-1].last == "":
			return segments, nil // the one that broke off may well have been the last
		case !env.Salvage:
			return nil, err
		default:
			missing = append(missing, err)
		}
	}
	if segments[len(segments)-1].last == "" {
		return segments, nil
	}
	// Of the names after the last segment that is here, only the first is sure to have been one.
	return append(segments, lostSegments(missing[:min(len(missing), 1)])...), nil
}

func openSegment(given hostfs.File, name string, number int, env layer.Env) (hostfs.File, error) {
	f, err := env.OpenFile(false, name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, layer.Errorf(given.Name(), "its segment %s is missing", name).
			Advise("put it beside the others, or pass --salvage to read the rest").Wrap(fs.ErrNotExist)
	} else if err != nil {
		return nil, err
	}
	found, err := readSegmentNumber(f)
	if err == nil && found != number {
		err = layer.Errorf(f.Name(), "this is segment %d, but is named as segment %d", found, number).Advise("give it its own name")
	}
	return f, err
}

func lostSegments(causes []error) (segments []*segment) {
	for _, cause := range causes {
		s := &segment{}
		_ = s.lose(cause) // the host's failures have ended the opening
		segments = append(segments, s)
	}
	return segments
}

// checkBelongsWith holds the segment's copy of the volume against the image's.
func (s *segment) checkBelongsWith(image *volume) error {
	if s.volume == nil || image == nil || s.volume.agreesWith(image) {
		return nil
	}
	return layer.Errorf(s.volume.file.Name(), "this segment is of another image than %s", image.file.Name()).
		Advise("put the right one in its place, or pass --salvage to read the rest")
}
