package fscheck

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/internal/filesystem"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

// The types of a list's rows that are no type of file.
const (
	streamRow     = "a"
	unreadableRow = "E"
)

// unknown stands in a list for a hash or a target that its maker did not give.
const unknown = "-"

var typeLetters = map[fs.FileMode]string{
	0: "f", fs.ModeDir: "d", fs.ModeSymlink: "l", fs.ModeDevice: "b",
	fs.ModeDevice | fs.ModeCharDevice: "c", fs.ModeNamedPipe: "p", fs.ModeSocket: "s",
}

// Corpus compares a reader with every list of the corpus that describes one of
// the types, other than those of shadow copies.
func Corpus(t *testing.T, open filesystem.Opener, types ...string) {
	t.Helper()
	found := false
	for _, row := range testenv.CorpusTable(t, "filesystems.tsv") {
		file, state, fsType, list := row[0], row[1], row[2], row[3]
		if !slices.Contains(types, fsType) || strings.HasPrefix(state, "shadow") {
			continue
		}
		found = true
		t.Run(path.Base(list), func(t *testing.T) {
			env := Env()
			env.NoReplay = state == "unreplayed"
			fsys, err := open(CorpusVolume(t, file), env)
			must(t, err)
			want := map[string]filesystem.Journal{"unreplayed": filesystem.JournalPending, "replayed": filesystem.JournalReplayed}
			if got := fsys.Summary(); state != "" && got.Journal != want[state] {
				t.Errorf("the journal is %q, not %q: %q", got.Journal, want[state], got.Warnings)
			}
			CompareList(t, fsys, list)
		})
	}
	if !found {
		t.Errorf("the corpus has none of %q", types)
	}
}

type listRow struct {
	kind  string
	size  int64
	value string
}

// CompareList compares a file system with a list of the corpus.
func CompareList(t testing.TB, fsys filesystem.FileSystem, list string) {
	t.Helper()
	text, err := os.ReadFile(testenv.Unpack(t, list)[0])
	must(t, err)
	CompareText(t, fsys, string(text))
}

// CompareText is [CompareList] for a list from anywhere else.
func CompareText(t testing.TB, fsys filesystem.FileSystem, text string) {
	t.Helper()
	unescape := strings.NewReplacer(`\\`, `\`, `\t`, "\t", `\n`, "\n").Replace
	c := listComparison{faults: faults{t: t}, fsys: fsys, rows: map[string]listRow{}}
	for line := range strings.Lines(text) {
		fields := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		size, err := strconv.ParseInt(fields[2], 10, 64)
		must(t, err)
		c.rows[unescape(fields[0])] = listRow{fields[1], size, unescape(fields[3])}
	}
	root, err := fsys.Inode(fsys.Root())
	must(t, err)
	c.folder("", root)
	for name, row := range c.rows {
		if row.kind != streamRow {
			c.add(name, errors.New("it is not listed"))
		} else if inode, err := Find(fsys, name); err != nil {
			c.add(name, err)
		} else {
			c.add(name, listRow{"f", row.size, row.value}.check(inode))
		}
	}
}

type listComparison struct {
	faults
	fsys filesystem.FileSystem
	rows map[string]listRow // those not yet met
}

func (c *listComparison) folder(dir string, folder filesystem.Inode) {
	entries, err := Entries(folder)
	c.add(dir, err)
	for _, entry := range entries {
		name := path.Join(dir, entry.Name)
		row, listed := c.rows[name]
		delete(c.rows, name)
		if !listed {
			c.add(name, errors.New("it should not be listed"))
			continue
		}
		c.add(name, checkLookup(folder, entry))
		inode, err := c.fsys.Inode(entry.ID)
		switch {
		case row.kind == unreadableRow:
			if err == nil && readsWhole(inode) {
				c.add(name, fmt.Errorf("it reads, but should fail: %s", row.value))
			}
		case err != nil:
			c.add(name, err)
		default:
			c.add(name, row.check(inode))
			if inode.Stat().Mode.IsDir() {
				c.folder(name, inode)
			}
		}
	}
}

func (r listRow) check(inode filesystem.Inode) (err error) {
	stat := inode.Stat()
	if kind := typeLetters[stat.Mode.Type()]; kind != r.kind {
		return fmt.Errorf("its type is %s, not %s", kind, r.kind)
	}
	if r.kind == "f" && stat.Size != r.size {
		return fmt.Errorf("its size is %d, not %d", stat.Size, r.size)
	}
	var value string
	switch {
	case r.value == unknown:
		return nil
	case r.kind == "f":
		value, err = hashContent(inode)
	case r.kind == "l":
		value, err = inode.Target()
	}
	if err == nil && value != r.value {
		err = fmt.Errorf("it holds %q, not %q", value, r.value)
	}
	return err
}

func hashContent(inode filesystem.Inode) (string, error) {
	content, err := Content(inode)
	if err != nil {
		return "", err
	}
	hash := sha256.New()
	buffer := make([]byte, min(content.Size()+1, chunkBytes))
	_, err = io.CopyBuffer(hash, io.NewSectionReader(content, 0, content.Size()), buffer)
	return hex.EncodeToString(hash.Sum(nil)), err
}

func readsWhole(inode filesystem.Inode) bool {
	var err error
	switch inode.Stat().Mode.Type() {
	case fs.ModeDir:
		_, err = Entries(inode)
	case fs.ModeSymlink:
		_, err = inode.Target()
	case 0:
		_, err = hashContent(inode)
	}
	return err == nil
}
