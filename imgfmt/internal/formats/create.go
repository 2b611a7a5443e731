package formats

import (
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// CreateTypes returns the types of image that some format makes.
func CreateTypes() (types []string) {
	for _, d := range All {
		for _, t := range d.Types {
			if !slices.Contains(types, t) {
				types = append(types, t)
			}
		}
	}
	return types
}

// bindingExtensions end the names that the type of an empty image may not contradict.
var bindingExtensions = append([]string{".vmdk", ".vhd", ".vhdx", ".ova"}, layer.RawExtensions...)

// ForEmptyImage is ForNewImage, but lets the type overrule any name that does
// not bind, since scripts rely on making empty images under such names.
func ForEmptyImage(path, wantedType string) (*layer.Driver, string, error) {
	d, imageType, err := ForNewImage(path, wantedType)
	if err != nil && !layer.HasExtension(path, bindingExtensions...) {
		if d, imageType, byType := ForNewImage("", wantedType); byType == nil {
			return d, imageType, nil
		}
	}
	return d, imageType, err
}

// ForNewImage returns the format, and its spelling of the type, that a new
// image's name and the wanted type agree on. Either may leave the choice open.
func ForNewImage(path, wantedType string) (*layer.Driver, string, error) {
	named := ByExtension(path)
	extensions := List(func(d *layer.Driver) string {
		if d.Create == nil {
			return ""
		}
		return d.Extensions[0]
	})
	switch {
	case named != nil && named.Create == nil:
		return nil, "", layer.Errorf(path, "diskfuse does not create this format").Advise("name the image " + extensions)
	case wantedType == "" && named != nil:
		return named, named.Types[0], nil
	case wantedType == "":
		return nil, "", layer.Errorf(path, "the name does not tell the format").Advise("end it in " + extensions + ", or pass --type")
	}
	types := CreateTypes()
	i := slices.IndexFunc(types, func(t string) bool { return strings.EqualFold(t, wantedType) })
	if i < 0 {
		return nil, "", layer.Errorf(path, "%q is not a type that diskfuse creates", wantedType).Advise("use one of " + strings.Join(types, ", "))
	}
	d := first(func(d *layer.Driver) bool { return slices.Contains(d.Types, types[i]) && (named == nil || d == named) })
	if d == nil {
		return nil, "", layer.Errorf(path, "it is named like a %s, which has no type %s", named.Title, types[i]).
			Advise("change the name or the type, which for a " + named.Title + " is one of " + strings.Join(named.Types, ", "))
	}
	return d, types[i], nil
}
