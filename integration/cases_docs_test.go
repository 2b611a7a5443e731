package integration

import (
	"go/scanner"
	"go/token"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// productStrings returns the string literals of the code that makes up the binary.
func productStrings(t *testing.T) (literals []string) {
	err := filepath.WalkDir(testenv.Checkout(), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && slices.Contains([]string{".git", "bench", "testenv", "testimg", "layertest", "crashsim"}, entry.Name()) {
			return fs.SkipDir
		}
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		source := readFile(t, path)
		var s scanner.Scanner
		s.Init(token.NewFileSet().AddFile(path, -1, len(source)), source, nil, 0)
		for _, kind, text := s.Scan(); kind != token.EOF; _, kind, text = s.Scan() {
			if literal, err := strconv.Unquote(text); kind == token.STRING && err == nil {
				literals = append(literals, literal)
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return literals
}

// TestTroubleshootingQuotesRealMessages holds each quotation in a message
// column against the source. An ellipsis stands for a name.
func TestTroubleshootingQuotesRealMessages(t *testing.T) {
	literals := productStrings(t)
	page := string(readFile(t, filepath.Join(testenv.Checkout(), "docs", "troubleshooting.md")))
	rows := regexp.MustCompile("(?m)^\\| (`[^|]*`) \\|").FindAllStringSubmatch(page, -1)
	if len(rows) == 0 {
		t.Fatal("the page has no table of messages")
	}
	for _, row := range rows {
		for quoted := range strings.SplitSeq(strings.Trim(row[1], "`"), "`, `") {
			quoted = strings.ReplaceAll(quoted, "…", "%s")
			if !slices.ContainsFunc(literals, func(literal string) bool { return strings.Contains(literal, quoted) }) {
				t.Errorf("no message has %q", quoted)
			}
		}
	}
}
