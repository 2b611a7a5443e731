package imgfmt

import "github.com/diskfuse/diskfuse/imgfmt/internal/formats"

// Formats returns every format that Open reads.
func Formats() []Format {
	all := make([]Format, len(formats.All))
	for i, d := range formats.All {
		all[i] = Format(d.Name)
	}
	return all
}

// FormatByExtension returns the format that a file's name promises, or "".
func FormatByExtension(name string) Format {
	if d := formats.ByExtension(name); d != nil {
		return Format(d.Name)
	}
	return ""
}
