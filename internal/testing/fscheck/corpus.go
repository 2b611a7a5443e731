package fscheck

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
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

// ListRow is what a list of the corpus says of one path.
type ListRow struct {
	Kind  string
	Size  int64
	Value string
}

// TypeLetter returns a list's letter for a type of file.
func TypeLetter(mode fs.FileMode) string { return typeLetters[mode.Type()] }

// ReadList returns the rows of a list of the corpus, by their paths.
func ReadList(t testing.TB, list string) map[string]ListRow {
	t.Helper()
	text, err := os.ReadFile(testenv.Unpack(t, list)[0])
	must(t, err)
	rows := parseList(t, string(text))
	maps.DeleteFunc(rows, func(name string, _ ListRow) bool { return misdescribed(list, name) })
	return rows
}

// misdescribed reports whether a list has a path that its file system has not.
// "btrfs restore" fills a snapshot's empty stand-in for a nested subvolume with
// the files that the subvolume has now, which were never in the snapshot.
func misdescribed(list, name string) bool {
	return path.Base(list) == "ino-cache-enabled.list" && strings.HasPrefix(name, "snap/subvol2/")
}

func parseList(t testing.TB, text string) map[string]ListRow {
	t.Helper()
	unescape := strings.NewReplacer(`\\`, `\`, `\t`, "\t", `\n`, "\n").Replace
	rows := map[string]ListRow{}
	for line := range strings.Lines(text) {
		fields := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		size, err := strconv.ParseInt(fields[2], 10, 64)
		must(t, err)
		rows[unescape(fields[0])] = ListRow{fields[1], size, unescape(fields[3])}
	}
	return rows
}

// CompareList compares a file system with a list of the corpus.
func CompareList(t testing.TB, fsys filesystem.FileSystem, list string) {
	t.Helper()
	compareRows(t, fsys, ReadList(t, list))
}

// CompareText is [CompareList] for a list from anywhere else.
func CompareText(t testing.TB, fsys filesystem.FileSystem, text string) {
	t.Helper()
	compareRows(t, fsys, parseList(t, text))
}

func compareRows(t testing.TB, fsys filesystem.FileSystem, rows map[string]ListRow) {
	t.Helper()
	c := listComparison{faults: faults{t: t}, fsys: fsys, rows: rows}
	root, err := fsys.Inode(fsys.Root())
	must(t, err)
	c.folder("", root)
	for name, row := range c.rows {
		if row.Kind != streamRow {
			c.add(name, errors.New("it is not listed"))
		} else if inode, err := Find(fsys, name); err != nil {
			c.add(name, err)
		} else {
			c.add(name, ListRow{"f", row.Size, row.Value}.check(inode))
		}
	}
}

type listComparison struct {
	faults
	fsys filesystem.FileSystem
	rows map[string]ListRow // those not yet met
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
		case row.Kind == unreadableRow:
			if err == nil && readsWhole(inode) {
				c.add(name, fmt.Errorf("it reads, but should fail: %s", row.Value))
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

func (r ListRow) check(inode filesystem.Inode) (err error) {
	stat := inode.Stat()
	if kind := typeLetters[stat.Mode.Type()]; kind != r.Kind {
		return fmt.Errorf("its type is %s, not %s", kind, r.Kind)
	}
	if r.Kind == "f" && stat.Size != r.Size {
		return fmt.Errorf("its size is %d, not %d", stat.Size, r.Size)
	}
	var value string
	switch {
	case r.Value == unknown:
		return nil
	case r.Kind == "f":
		value, err = hashContent(inode)
	case r.Kind == "l":
		value, err = inode.Target()
	}
	if err == nil && value != r.Value {
		err = fmt.Errorf("it holds %q, not %q", value, r.Value)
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
