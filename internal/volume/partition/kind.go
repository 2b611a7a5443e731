package partition

import (
	"fmt"

	"github.com/diskfuse/diskfuse/internal/volume"
)

// Kind is the partition tables' line in the table of kinds.
var Kind = &volume.Kind{Name: "partition", Title: "partition", Start: volume.Each(examine)}

// examine does not look inside a partition, just as Linux does not.
func examine(s *volume.Scan, v *volume.Volume) {
	if v.Partition != nil {
		return
	}
	statedSectorBytes := 0
	if v.SectorSize > smallSector {
		statedSectorBytes = v.SectorSize
	}
	table := Read(v, v.Size(), statedSectorBytes)
	if table.Scheme != "gpt" && len(table.Partitions) == 0 && v.Salvaged {
		if backup, found := readLoneBackup(v, v.Size(), statedSectorBytes); found {
			table = backup
		}
	}
	for _, warning := range table.Warnings {
		s.WarnAbout(v, "%s", warning)
	}
	if table.Scheme == "" {
		return
	}
	v.Table = &volume.Table{Scheme: table.Scheme, SectorSize: table.SectorSize, ID: table.ID}
	for _, p := range table.Partitions {
		s.Add(volume.Spec{
			// No logical volume can have an @ in its name.
			Suffix: fmt.Sprint("@part", p.Number),
			On:     []*volume.Volume{v}, Size: p.Size, Map: volume.Slice(v, p.Offset, p.Size), Identity: fmt.Sprint(p.Offset),
			SectorSize: table.SectorSize, UUID: p.UUID, Partition: &p,
		})
	}
}
