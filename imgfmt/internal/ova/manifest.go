package ova

import (
	"bytes"
	"crypto"
	_ "crypto/sha1" // the algorithms that a manifest may name
	_ "crypto/sha256"
	_ "crypto/sha512"
	"encoding/hex"
	"hash"
	"path"
	"regexp"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
	"github.com/diskfuse/diskfuse/imgfmt/internal/hostfs"
	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
	"github.com/diskfuse/diskfuse/internal/blockcache"
)

const (
	maxManifestBytes = 16 << 20
	hashBufferBytes  = 1 << 20
)

// manifestLine allows for VirtualBox's spaces and for OpenSSL 3's "SHA2-256".
var manifestLine = regexp.MustCompile(`^(?i:SHA(?:2?-)?(1|256|512))\s*\((.+)\)\s*=\s*([0-9A-Fa-f]+)$`)

var algorithms = map[string]crypto.Hash{"1": crypto.SHA1, "256": crypto.SHA256, "512": crypto.SHA512}

// digest is all that the manifest says of one file, which is then read only once.
type digest struct {
	name string
	sums []sum
}

type sum struct {
	algorithm crypto.Hash
	value     []byte
}

func manifestOf(descriptor string) string {
	return strings.TrimSuffix(descriptor, path.Ext(descriptor)) + ".mf"
}

// readManifest fails only if the host does: the disks can do without a manifest.
func (a *Archive) readManifest(descriptors []string) error {
	manifests := a.named(".mf")
	if len(manifests) == 0 {
		return nil
	}
	name := manifests[0]
	if len(descriptors) > 0 {
		if own := a.resolve(manifestOf(descriptors[0])); a.has(own) {
			name = own
		}
	}
	text, err := a.readAll(name, maxManifestBytes)
	if layer.FromHost(err) {
		return err
	}
	if err != nil {
		a.damaged(err)
		return nil
	}
	text, _ = charset.ToUTF8(text)
	places := make(map[string]int) // in a.digests
	number, complained := 0, false
	for line := range strings.Lines(string(text)) {
		number++
		if line = strings.Trim(line, " \t\r\n\x00"); line == "" {
			continue
		}
		file, s, ok := parseManifestLine(line)
		if !ok {
			if !complained {
				a.damaged(a.errorf("line %d of the manifest %q is no SHA1, SHA256 or SHA512 digest", number, name).Advise(layer.AdviceCopy))
			}
			complained = true
			continue
		}
		if len(a.digests) == maxMembers {
			a.damaged(a.errorf("the manifest %q is past the limit of %d files", name, maxMembers).Advise(layer.AdviceCopy))
			break
		}
		file = a.locate(name, file)
		if _, known := places[file]; !known {
			places[file], a.digests = len(a.digests), append(a.digests, digest{name: file})
		}
		d := &a.digests[places[file]]
		d.sums = append(d.sums, s)
	}
	for _, disk := range a.disks {
		_, whole := places[disk]
		_, inChunks := places[chunkName(disk, 0)]
		if !whole && !inChunks {
			a.warn("the manifest has no digest for %q, so it cannot be verified", disk)
		}
	}
	return nil
}

func parseManifestLine(line string) (file string, s sum, ok bool) {
	if len(line) > 2*maxNameBytes {
		return "", s, false
	}
	fields := manifestLine.FindStringSubmatch(line)
	if fields == nil {
		return "", s, false
	}
	value, err := hex.DecodeString(fields[3])
	s = sum{algorithms[fields[1]], value}
	return fields[2], s, err == nil && len(value) == s.algorithm.Size()
}

// DigestBytes returns how many bytes Verify will read. It is 0 with no manifest.
func (a *Archive) DigestBytes() int64 {
	var total int64
	for _, d := range a.digests {
		if f, err := a.stored(d.name); err == nil {
			total += f.Size()
		}
	}
	return total
}

// Verify reports damage to the archive, files that it should have but lacks, and
// files that differ from their digests in the manifest. It tells progress, which
// may be nil, how many bytes it has read since the last call.
func (a *Archive) Verify(c *layer.Checker, progress func(bytes int64)) {
	for _, fault := range a.faults {
		c.Add(fault)
	}
	for _, disk := range a.disks {
		if _, err := a.stored(disk); err != nil {
			c.Report(layer.Damage, err)
		}
	}
	buffer := blockcache.NewBuffer(hashBufferBytes)
	defer buffer.Free()
	for _, d := range a.digests {
		if c.Stopped() {
			return
		}
		// A digest is of the bytes as stored, so those of a compressed file can be checked.
		f, err := a.stored(d.name)
		if err == nil {
			err = a.compare(c, d, f, buffer.B, progress)
		}
		if err != nil {
			c.Report(layer.Damage, err)
		}
	}
}

func (a *Archive) compare(c *layer.Checker, d digest, f hostfs.File, buffer []byte, progress func(int64)) error {
	hashes := make(map[crypto.Hash]hash.Hash)
	for _, s := range d.sums {
		hashes[s.algorithm] = s.algorithm.New()
	}
	for off := int64(0); off < f.Size(); {
		if c.Stopped() {
			return nil
		}
		part := buffer[:min(int64(len(buffer)), f.Size()-off)]
		if err := layer.Read(f, part, off); err != nil {
			return err
		}
		for _, h := range hashes {
			h.Write(part)
		}
		if off += int64(len(part)); progress != nil {
			progress(int64(len(part)))
		}
	}
	for _, s := range d.sums {
		if got := hashes[s.algorithm].Sum(nil); !bytes.Equal(got, s.value) {
			c.Report(layer.Checksum, a.errorf("%q has the %v digest %x, but the manifest says %x", d.name, s.algorithm, got, s.value).Advise(layer.AdviceCopy))
		}
	}
	return nil
}
