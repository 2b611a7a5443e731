package scan

import (
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

const (
	moduleRoot = "../../.."
	modulePath = "github.com/diskfuse/diskfuse/"
	tableFile  = "internal/volume/scan/scan.go"
)

// imports returns the folders of this module that a file imports.
func imports(t *testing.T, file string) (folders []string) {
	t.Helper()
	parsed, err := parser.ParseFile(token.NewFileSet(), filepath.Join(moduleRoot, file), nil, parser.ImportsOnly)
	if err != nil {
		t.Fatal(err)
	}
	for _, spec := range parsed.Imports {
		path, _ := strconv.Unquote(spec.Path.Value)
		if folder, ours := strings.CutPrefix(path, modulePath); ours {
			folders = append(folders, folder)
		}
	}
	return folders
}

func TestOnlyTheTableNamesAKind(t *testing.T) {
	isKind := map[string]bool{}
	for _, folder := range imports(t, tableFile) {
		if strings.HasPrefix(folder, "internal/volume/") {
			isKind[folder] = true
		}
	}
	if len(isKind) == 0 {
		t.Fatal("the table imports no kind")
	}
	err := filepath.WalkDir(moduleRoot, func(path string, _ fs.DirEntry, err error) error {
		file := strings.TrimPrefix(path, moduleRoot+"/")
		if err != nil || !strings.HasSuffix(file, ".go") || file == tableFile {
			return err
		}
		for _, folder := range imports(t, file) {
			if isKind[folder] && !strings.HasPrefix(file, folder+"/") {
				t.Errorf("%s imports %s", file, folder)
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}
