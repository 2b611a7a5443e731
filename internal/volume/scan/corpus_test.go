package scan

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/volumetest"
)

// corpusRow is a row of volumes.tsv.
type corpusRow struct{ files, keys, bytes, sha256, what string }

// kindOf returns the name of the kind that a row is about.
func (r corpusRow) kindOf(t *testing.T) string {
	t.Helper()
	for _, kind := range []struct{ word, name string }{
		{"BitLocker", "bitlocker"}, {"LUKS", "luks"}, {"shadow copy", "shadow"}, {"LDM", "ldm"}, {"MD ", "md"}, {"LV", "lvm"}, {"vg/", "lvm"},
	} {
		if strings.Contains(r.what, kind.word) {
			return kind.name
		}
	}
	t.Fatalf("no kind is known for %q", r.what)
	return ""
}

func openCorpus(t *testing.T, names []string) (disks []*imgfmt.Disk) {
	t.Helper()
	for _, path := range testenv.Unpack(t, names...) {
		var opts imgfmt.Options
		if !strings.HasSuffix(path, ".qcow2") && !strings.HasSuffix(path, ".vmdk") {
			opts.Format = imgfmt.Raw
		}
		d, err := imgfmt.Open(path, opts)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = d.Close() })
		disks = append(disks, d)
	}
	return disks
}

// TestCorpus opens each set of files with each of its keys alone.
func TestCorpus(t *testing.T) {
	sets := map[string][]corpusRow{}
	for _, cells := range testenv.CorpusTable(t, "volumes.tsv") {
		sets[cells[0]] = append(sets[cells[0]], corpusRow{cells[0], cells[1], cells[2], cells[3], cells[4]})
	}
	for files, rows := range sets {
		t.Run(strings.Fields(files)[0], func(t *testing.T) {
			name := rows[0].kindOf(t)
			kind := slices.IndexFunc(Kinds, func(k *volume.Kind) bool { return strings.HasPrefix(k.Name, name) || strings.HasPrefix(k.Folder, name) })
			if kind < 0 {
				t.Fatalf("the table has no kind %q", name)
			}
			if testing.Short() && name != "lvm" && name != "md" {
				t.Skip("these images are large, or their keys slow to derive")
			}
			t.Parallel()
			disks := openCorpus(t, strings.Fields(files))
			for key := range strings.SplitSeq(rows[0].keys, " / ") {
				keys := volumetest.Keys(slices.DeleteFunc([]string{key}, func(key string) bool { return key == "" }))
				wantRows(t, Disks(volume.Options{Keyring: volume.NewKeyring(keys), Shadows: true}, disks...), Kinds[kind], rows)
			}
		})
	}
}

// wantRows finds another volume for each row.
func wantRows(t *testing.T, result *volume.Result, kind *volume.Kind, rows []corpusRow) {
	t.Helper()
	left := slices.DeleteFunc(slices.Clone(result.Volumes), func(v *volume.Volume) bool { return v.Kind != kind || v.Fault != nil })
	sums := map[*volume.Volume]string{}
	for _, row := range rows {
		i := slices.IndexFunc(left, func(v *volume.Volume) bool {
			if row.bytes != "-" && row.bytes != strconv.FormatInt(v.Size(), 10) {
				return false
			}
			if row.sha256 == "-" {
				return v.Probe().IsFileSystem()
			}
			if sums[v] == "" {
				sums[v] = volumetest.SHA256(t, v)
			}
			return sums[v] == row.sha256
		})
		if i < 0 {
			t.Errorf("no volume is %s; warnings %q", row.what, result.Warnings)
			continue
		}
		left = slices.Delete(left, i, i+1)
	}
}

// Each volume that Windows made redundant is the same without any one of its disks.
func TestDegradedDynamicVolumes(t *testing.T) {
	if testing.Short() {
		t.Skip("these images are large")
	}
	for _, cells := range testenv.CorpusTable(t, "volumes.tsv") {
		for word, file := range map[string]string{"mirror,": "-mirrored-", "RAID-5,": "-raid5-"} {
			if !strings.HasPrefix(cells[4], "LDM") || !strings.Contains(cells[4], word) {
				continue
			}
			disks := openCorpus(t, slices.DeleteFunc(strings.Fields(cells[0]), func(name string) bool { return !strings.Contains(name, file) }))
			kind := Kinds[slices.IndexFunc(Kinds, func(k *volume.Kind) bool { return k.Name == "ldm" })]
			for i := range disks {
				result := Disks(volume.Options{}, slices.Delete(slices.Clone(disks), i, i+1)...)
				wantRows(t, result, kind, []corpusRow{{bytes: cells[2], sha256: cells[3], what: cells[4]}})
			}
		}
	}
}
