package ewf

import (
	"bytes"
	"crypto"
	"crypto/md5"
	"crypto/sha1"
	_ "crypto/sha256" // for crypto.SHA256.New
	"encoding/hex"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

// A hash section begins with an MD5, and a digest section with an MD5 and a SHA-1.
const (
	hashSectionBytes   = 36
	digestSectionBytes = 80
	// maxDigests bounds the work of a check. Sections that agree give one of each kind.
	maxDigests = 6
)

var xhashElements = map[string]crypto.Hash{"MD5": crypto.MD5, "SHA1": crypto.SHA1, "SHA256": crypto.SHA256}

// addDigest passes over one that is known, or that the imager left zero.
func (d *description) addDigest(hash crypto.Hash, sum []byte) {
	known := slices.ContainsFunc(d.digests, func(other layer.Digest) bool { return bytes.Equal(other.Sum, sum) })
	if !known && !blockcache.AllZero(sum) && len(d.digests) < maxDigests {
		d.digests = append(d.digests, layer.Digest{Hash: hash, Sum: sum})
	}
}

func (d *description) readHash(s section) error {
	b, err := s.readSealed(0, hashSectionBytes)
	if err == nil {
		d.addDigest(crypto.MD5, b[:md5.Size])
	}
	return err
}

func (d *description) readDigest(s section) error {
	b, err := s.readSealed(0, digestSectionBytes)
	if err == nil {
		d.addDigest(crypto.MD5, b[:md5.Size])
		d.addDigest(crypto.SHA1, b[md5.Size:][:sha1.Size])
	}
	return err
}

func (d *description) readXHash(s section) error {
	elements, err := readElements(s)
	for _, e := range elements {
		hash, known := xhashElements[strings.ToUpper(e.XMLName.Local)]
		if sum, err := hex.DecodeString(strings.TrimSpace(e.Text)); known && err == nil && len(sum) == hash.Size() {
			d.addDigest(hash, sum)
		}
	}
	return err
}
