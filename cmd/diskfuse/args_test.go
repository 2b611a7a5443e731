package main

import (
	"strings"
	"testing"
)

func TestFlagsFirst(t *testing.T) {
	for line, want := range map[string]string{
		"":                                "",
		"--version":                       "--version",
		"mount a --rw b -f":               "mount --rw -f -- a b",
		"mount a --overlay --rw b":        "mount --overlay --rw -- a b",
		"mount a --parent=p b -parent q":  "mount --parent=p -parent q -- a b",
		"mount --rw -- -f --parent":       "mount --rw -- -f --parent",
		"mount a b --parent":              "mount --parent",
		"mount --parent -- a b":           "mount --parent -- -- a b",
		"mount a --unknown --help":        "mount --help",
		"export a - --salvage":            "export --salvage -- a -",
		"info parent --json --format raw": "info --json --format raw -- parent",
		"umount a":                        "umount -- a",
	} {
		if got := strings.Join(flagsFirst(newApp(), strings.Fields(line)), " "); got != want {
			t.Errorf("%q became %q, want %q", line, got, want)
		}
	}
}

func TestParseSize(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "010": 10, "512b": 512, "64k": 64 << 10, "256M": 256 << 20, "1.5GiB": 3 << 29, "2 TB": 2 << 40,
	} {
		if got, err := parseSize(text); got != want || err != nil {
			t.Errorf("parseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "M", "-1", "1.5", "0.1K", "1e3", "0x10", "1P", "1MM", "1iB", "1\n", "8388608T", "18446744073709551616"} {
		if got, err := parseSize(text); err == nil {
			t.Errorf("parseSize(%q) = %d, want an error", text, got)
		}
	}
}
