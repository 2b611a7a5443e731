package formats

import (
	"go/parser"
	"go/token"
	"io/fs"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// A format's package is one that the table imports, other than the contract.
func TestOnlyTheTableImportsAFormat(t *testing.T) {
	const module, table = "github.com/diskfuse/diskfuse/", "imgfmt/internal/formats/formats.go"
	root := testenv.Checkout()
	imports := func(file string) (packages []string) {
		parsed, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, file), nil, parser.ImportsOnly)
		if err != nil {
			t.Fatal(err)
		}
		for _, spec := range parsed.Imports {
			if dir, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module); ours {
				packages = append(packages, dir)
			}
		}
		return packages
	}
	isFormat := make(map[string]bool)
	for _, dir := range imports(table) {
		if name := path.Base(dir); name != "layer" && name != "hostfs" {
			isFormat[dir] = true
		}
	}
	if len(isFormat) != len(All)-1 {
		t.Fatalf("the table imports %v, which is not one package for each format but raw", isFormat)
	}
	err := filepath.WalkDir(root, func(file string, _ fs.DirEntry, err error) error {
		file = strings.TrimPrefix(file, root+"/")
		if err != nil || path.Ext(file) != ".go" || file == table {
			return err
		}
		for _, dir := range imports(file) {
			if isFormat[dir] && !strings.HasPrefix(file, dir+"/") {
				t.Errorf("%s imports %s, and should ask the table", file, dir)
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestEveryDriverIsWhole(t *testing.T) {
	for _, d := range All {
		if Named(d.Name) != d || d.Title == "" || d.Detect == nil || (d.Open == nil) == (d.OpenArchive == nil) {
			t.Errorf("%q needs a name of its own, a title, detection and one opener", d.Name)
		}
		if d.HasChains && d.Identify == nil || (d.Create == nil) != (len(d.Types) == 0) || (d.CreateChild == nil) != (d.ChildNoun == "") {
			t.Errorf("%s has only half of what chains, Create or CreateChild need", d.Name)
		}
		for _, extension := range d.Extensions {
			if ByExtension("disk"+strings.ToUpper(extension)) != d {
				t.Errorf("%s does not lead to %s", extension, d.Name)
			}
		}
	}
}
