package ewf

import (
	"encoding/hex"
	"slices"
	"strings"

	"github.com/diskfuse/diskfuse/imgfmt/internal/layer"
)

// description is what an image records of its acquisition.
type description struct {
	caseData map[string]string // by the keys of a header section
	digests  []layer.Digest
	// unreadRanges lists, as text, the first of the unreadSectors.
	unreadRanges  []string
	unreadSectors int64
}

// describe fills in the Info. Damage to what only describes the image does not stop its reading.
func (m *image) describe(sections map[string][]section) error {
	v := m.volume
	m.info = layer.Info{Identity: v.identity(), Type: "EnCase", UnitSize: v.chunkBytes(), ReadOnly: "it is an evidence file"}
	if v.smart {
		m.info.Type = "SMART"
	}
	if v.sectorBytes == layer.SectorSize || v.sectorBytes == 4096 {
		m.info.SectorSize = int(v.sectorBytes)
	}
	d := description{caseData: make(map[string]string)}
	for _, reader := range []struct {
		kind string
		read func(section) error
	}{
		{"header2", d.readHeader}, {"header", d.readHeader}, {"xheader", d.readXHeader},
		{"digest", d.readDigest}, {"hash", d.readHash}, {"xhash", d.readXHash}, {"error2", d.readErrors},
	} {
		for _, s := range sections[reader.kind] {
			if err := reader.read(s); layer.FromHost(err) {
				return err
			} else if err != nil {
				m.report(layer.Checksum, err)
			}
		}
	}
	m.info.Creator, m.info.Created, m.info.Digests = d.caseData[keySoftware], d.acquired(), d.digests
	m.info.Properties = d.properties(v.media())
	if d.unreadSectors > 0 {
		m.warn(layer.Errorf(v.file.Name(), "%d sectors could not be read when it was acquired, and hold what the imager put in their place", d.unreadSectors).
			Advise("diskfuse info lists them"))
	}
	return nil
}

func (d *description) properties(media string) []layer.Property {
	properties := append(d.caseProperties(), layer.Property{Name: "media", Value: media})
	for _, digest := range d.digests {
		properties = append(properties, layer.Property{Name: "stored " + digest.Hash.String(), Value: hex.EncodeToString(digest.Sum)})
	}
	properties = append(properties, layer.Property{Name: "acquisition errors (sector+count)", Value: strings.Join(d.unreadRanges, ", ")})
	return slices.DeleteFunc(properties, func(p layer.Property) bool { return p.Value == "" })
}
