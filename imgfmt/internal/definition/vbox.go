package definition

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/diskfuse/diskfuse/imgfmt/internal/charset"
)

// maxVBoxElements bounds the memory of a decoded file. A snapshot has about a hundred.
const maxVBoxElements = 1 << 18

type vboxFile struct {
	XMLName xml.Name `xml:"VirtualBox"`
	Machine *struct {
		Name            string     `xml:"name,attr"`
		CurrentSnapshot string     `xml:"currentSnapshot,attr"`
		SnapshotFolder  string     `xml:"snapshotFolder,attr"`
		StateFile       string     `xml:"stateFile,attr"`
		Media           []vboxDisk `xml:"MediaRegistry>HardDisks>HardDisk"`
		vboxHardware
		Snapshots []vboxSnapshot `xml:"Snapshot"`
	}
	MachineEncrypted *struct{}
}

type vboxDisk struct {
	UUID       string         `xml:"uuid,attr"`
	Location   string         `xml:"location,attr"`
	Format     string         `xml:"format,attr"`
	Properties []vboxProperty `xml:"Property"`
	Children   []vboxDisk     `xml:"HardDisk"`
}

type vboxProperty struct {
	Name string `xml:"name,attr"`
}

type vboxSnapshot struct {
	UUID      string `xml:"uuid,attr"`
	Name      string `xml:"name,attr"`
	TimeStamp string `xml:"timeStamp,attr"`
	vboxHardware
	Children []vboxSnapshot `xml:"Snapshots>Snapshot"`
}

// vboxHardware has the controllers in either place that versions of the format have had them.
type vboxHardware struct {
	Inside []vboxController `xml:"Hardware>StorageControllers>StorageController"`
	Beside []vboxController `xml:"StorageControllers>StorageController"`
}

type vboxController struct {
	Name    string       `xml:"name,attr"`
	Devices []vboxDevice `xml:"AttachedDevice"`
}

type vboxDevice struct {
	Type   string `xml:"type,attr"`
	Port   string `xml:"port,attr"`
	Device string `xml:"device,attr"`
	Image  struct {
		UUID string `xml:"uuid,attr"`
	}
}

// vboxReader makes a Machine of a decoded file.
type vboxReader struct {
	machine                 Machine
	snapshotFolder, current string
}

// ParseVBox reads a VirtualBox machine's settings.
func ParseVBox(raw []byte) (*Machine, error) {
	if bytes.Count(raw, []byte("<")) > maxVBoxElements {
		return nil, fmt.Errorf("it is past the limit of %d tags", maxVBoxElements)
	}
	// VirtualBox declares no encoding, so an editor may have saved it in a code page.
	if _, isUnicode := charset.ToUTF8(raw); !isUnicode && !bytes.Contains(raw[:min(len(raw), 100)], []byte("encoding")) {
		raw = []byte(charset.AsUTF8(string(raw)))
	}
	var file vboxFile
	switch err := charset.NewXMLDecoder(raw).Decode(&file); {
	case err != nil:
		return nil, fmt.Errorf("it is not valid as VirtualBox's settings: %.200s", err.Error())
	case file.MachineEncrypted != nil:
		return nil, fmt.Errorf("it is an %w VirtualBox machine, which diskfuse does not read", ErrEncrypted)
	case file.Machine == nil:
		return nil, errors.New("it describes no machine")
	}
	stored := file.Machine
	r := vboxReader{
		machine:        Machine{Name: clip(stored.Name), Suspended: stored.StateFile != "", Registered: make(map[string]Disk)},
		snapshotFolder: clip(cmp.Or(stored.SnapshotFolder, "Snapshots")), current: plainUUID(stored.CurrentSnapshot),
	}
	r.addMedia(stored.Media, nil)
	var err error
	if r.machine.Disks, err = r.attached(stored.vboxHardware); err != nil {
		return nil, err
	}
	if err := r.addSnapshots(stored.Snapshots, ""); err != nil {
		return nil, err
	}
	return &r.machine, nil
}

func plainUUID(text string) string { return strings.ToLower(clip(strings.Trim(text, "{} "))) }

func (r *vboxReader) addMedia(media []vboxDisk, parent *Disk) {
	for _, m := range media {
		disk := Disk{File: File{Spellings: []string{clip(m.Location)}, Raw: strings.EqualFold(m.Format, "raw")}}
		if parent != nil {
			disk.Parent, disk.Fault = &parent.File, parent.Fault
		}
		switch {
		// Nothing in the image says that its blocks are encrypted.
		case slices.Contains(m.Properties, vboxProperty{"CRYPT/KeyStore"}):
			disk.Fault = fmt.Errorf("%s is %w by VirtualBox, which diskfuse does not read", clip(m.Location), ErrEncrypted)
		case strings.EqualFold(m.Format, "iSCSI"):
			disk.Fault = errors.New("it is an iSCSI target, and no file")
		case m.Location == "":
			disk.Fault = errors.New("no file is named for it")
		}
		r.machine.Registered[plainUUID(m.UUID)] = disk
		r.addMedia(m.Children, &disk)
	}
}

func (r *vboxReader) attached(hardware vboxHardware) (disks []Disk, err error) {
	for _, controller := range slices.Concat(hardware.Inside, hardware.Beside) {
		slices.SortStableFunc(controller.Devices, func(a, b vboxDevice) int { return cmp.Or(byNumber(a.Port, b.Port), byNumber(a.Device, b.Device)) })
		for _, device := range controller.Devices {
			id := plainUUID(device.Image.UUID)
			if !strings.EqualFold(device.Type, "HardDisk") || id == "" {
				continue
			}
			disk, registered := r.machine.Registered[id]
			if !registered {
				// A linked clone's disks are registered with the machine that it was made from.
				disk.File = File{ID: id, Spellings: []string{r.snapshotFolder}}
			}
			disk.Slot = fmt.Sprintf("%.100s-%d-%d", controller.Name, number(device.Port), number(device.Device))
			if disks = append(disks, disk); len(disks) > maxDisks {
				return nil, errTooManyDisks
			}
		}
	}
	return disks, nil
}

func (r *vboxReader) addSnapshots(snapshots []vboxSnapshot, parentID string) error {
	for _, s := range snapshots {
		if len(r.machine.Snapshots) == maxSnapshots {
			return errTooManySnapshots
		}
		disks, err := r.attached(s.vboxHardware)
		if err != nil {
			return err
		}
		id := plainUUID(s.UUID)
		created, _ := time.Parse(time.RFC3339, s.TimeStamp) // a snapshot can do without
		r.machine.Snapshots = append(r.machine.Snapshots, Snapshot{
			ID: id, ParentID: parentID, Name: clip(s.Name), Created: asTime(created), Current: id == r.current, Disks: disks,
		})
		if err := r.addSnapshots(s.Children, id); err != nil {
			return err
		}
	}
	return nil
}
