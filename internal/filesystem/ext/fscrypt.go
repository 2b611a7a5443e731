package ext

import (
	"crypto/sha256"
	"encoding/base64"
	"io/fs"

	"github.com/diskfuse/diskfuse/internal/filesystem"
)

// Without the key, Linux shows an encrypted name as the base64url of:
//
//	| major hash 4 | minor hash 4 | up to 149 bytes of it | SHA-256 of any more |
const (
	noKeyHashBytes = 8
	noKeyNameBytes = 149
)

// noKeyNamer returns what names the entries of an encrypted folder as Linux does.
func (in *inode) noKeyNamer() func(dirent) string {
	version := in.fs.DefaultHashVersion
	hashed := in.fs.Compat&compatDirIndex != 0 && in.size == in.fs.blockBytes
	if in.isIndexed() {
		if root, err := in.indexBlock(0, rootTable); err == nil {
			version, hashed = root[rootHashVersion], true
		}
	}
	return func(entry dirent) string {
		name := entry.name()
		var hash nameHash
		// A casefolded name's hash needs the key, and so is stored after it.
		if stored := entry[direntName+align4(len(name)):]; in.has(flagCasefold) && len(stored) >= noKeyHashBytes {
			hash = nameHash{le.Uint32(stored), le.Uint32(stored[4:])}
		} else if hashed {
			hash, _ = in.fs.hashName(version, string(name))
		}
		shown := le.AppendUint32(le.AppendUint32(nil, hash.major), hash.minor)
		shown = append(shown, name[:min(len(name), noKeyNameBytes)]...)
		if len(name) > noKeyNameBytes {
			sum := sha256.Sum256(name[noKeyNameBytes:])
			shown = append(shown, sum[:]...)
		}
		return base64.RawURLEncoding.EncodeToString(shown)
	}
}

func (in *inode) listEncrypted(yield func(filesystem.Entry) bool) error {
	nameOf := in.noKeyNamer()
	return in.scanAll(func(entry dirent) bool { return yield(filesystem.Entry{Name: nameOf(entry), ID: entry.id()}) })
}

func (in *inode) lookupEncrypted(name string) (filesystem.ID, error) {
	decoded, err := base64.RawURLEncoding.DecodeString(name)
	if err != nil || len(decoded) <= noKeyHashBytes {
		return filesystem.ID{}, fs.ErrNotExist
	}
	nameOf := in.noKeyNamer()
	return in.find(
		func(uint8) (uint32, bool) { return le.Uint32(decoded) &^ 1, true },
		func(entry dirent) bool { return entry.name()[0] == decoded[noKeyHashBytes] && nameOf(entry) == name },
	)
}
