package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/guest"
	"github.com/diskfuse/diskfuse/internal/host/daemon"
	"github.com/diskfuse/diskfuse/internal/host/mounts"
	"github.com/diskfuse/diskfuse/internal/printable"
	"github.com/diskfuse/diskfuse/internal/report"
)

func browseCommand() *cli.Command {
	return &cli.Command{
		Name: "browse", ArgsUsage: "IMAGE DIR", Usage: "mount the guest's file systems, read-only",
		Description: "Each goes on DIR/partN, DIR/VG-LV, or DIR/disk where there is no partition table, with nosuid,\n" +
			"nodev and noexec, and with no journal replayed. Root gets the kernel's drivers where there are\n" +
			"any; otherwise fuse2fs, ntfs-3g, exfat-fuse or a built-in FAT reader is used.",
		Flags: withOpenFlags(append([]cli.Flag{
			boolFlag("userspace", "use no kernel driver, which is safer with a hostile guest file system"),
		}, daemonFlags()...)...),
		Action: runBrowse,
	}
}

// runBrowse serves the raw files from a child, and mounts the guests itself: a
// daemon that waited on its own mount could not be killed.
func runBrowse(c *cli.Context) (err error) {
	opts, err := openOptions(c)
	if err != nil {
		return err
	}
	dir := c.Args().Get(1)
	if daemon.IsChild() {
		return serveForBrowse(c, dir, opts)
	}
	// A kernel driver shows the guest's files to whomever their modes allow.
	mode := os.FileMode(0o700)
	if c.Bool("allow-other") {
		mode = 0o755
	}
	signals := daemon.Signals()
	made, err := makeMountPoint(dir, mode)
	defer func() { removeAll(made) }()
	if err != nil {
		return err
	}
	child, err := daemon.Start()
	if err != nil {
		return err
	}
	if err = mountGuests(c, dir); err == nil && len(signals) > 0 && !c.Bool("foreground") {
		err = errInterrupted
	}
	if err != nil {
		return errors.Join(err, unmount(dir))
	}
	if made = nil; !c.Bool("foreground") {
		return nil
	}
	return child.Wait(signals)
}

func serveForBrowse(c *cli.Context, dir string, opts imgfmt.Options) error {
	resolved, err := mounts.Resolve(dir)
	if err != nil {
		return err
	}
	s := &service{dir: filepath.Join(dir, guest.RawDir), browsed: resolved, foreground: c.Bool("foreground"), allowOther: c.Bool("allow-other")}
	s.announce = func([]string) error { return nil }
	s.open = func() error {
		d, err := imgfmt.Open(c.Args().First(), opts)
		if err == nil {
			s.disks = append(s.disks, d)
		}
		return err
	}
	return s.run()
}

// guestVolume is a volume with what the table shows of it.
type guestVolume struct {
	guest.Volume
	size  int64
	holds *report.FileSystem
}

// guestVolumes lists what may hold a file system in the one disk mounted at raw.
func guestVolumes(raw string) (volumes []guestVolume, err error) {
	entries, err := os.ReadDir(raw)
	if err != nil || len(entries) == 0 {
		return nil, fmt.Errorf("%s: the daemon serves no disk: %w", raw, err)
	}
	folder := filepath.Join(raw, entries[0].Name()) // NAME sorts before NAME.raw
	text, err := os.ReadFile(filepath.Join(folder, "info.json"))
	if err != nil {
		return nil, err
	}
	var info report.Info
	if err := json.Unmarshal(text, &info); err != nil {
		return nil, err
	}
	sectorSize := int(info.Layers[0].SectorSize)
	if info.PartitionTable != nil {
		sectorSize = info.PartitionTable.SectorSize
	}
	add := func(name, file string, size int64, holds *report.FileSystem) {
		v := guestVolume{guest.Volume{Name: name, File: file + ".raw", SectorSize: sectorSize}, size, holds}
		if holds != nil {
			v.FSType = holds.Type
		}
		volumes = append(volumes, v)
	}
	if len(info.Partitions) == 0 {
		add("disk", folder, info.Size, info.FileSystem)
	}
	for _, p := range info.Partitions {
		name := fmt.Sprintf("part%d", p.Number)
		add(name, filepath.Join(folder, name), p.Size, p.FileSystem)
	}
	for _, v := range info.LogicalVolumes {
		add(v.Name, filepath.Join(folder, "lvm", v.Name), v.Size, v.FileSystem)
	}
	return volumes, nil
}

func mountGuests(c *cli.Context, dir string) error {
	resolved, err := mounts.Resolve(dir)
	if err != nil {
		return err
	}
	found, err := guestVolumes(filepath.Join(resolved, guest.RawDir))
	if err != nil {
		return err
	}
	var volumes []guest.Volume
	for _, v := range found {
		volumes = append(volumes, v.Volume)
	}
	results, err := guest.Mount(resolved, volumes, guest.Options{Userspace: c.Bool("userspace"), AllowOther: c.Bool("allow-other")})
	if err != nil {
		return err
	}
	table, mounted := report.NewColumns(os.Stdout, ""), 0
	table.Row("VOLUME", "SIZE", "FILE SYSTEM", "DRIVER", "MOUNTED ON")
	for i, r := range results {
		where := "skipped: " + r.Skipped
		if r.Skipped == "" {
			where = filepath.Join(dir, r.Volume.Name)
			mounted++
		}
		table.Row(r.Volume.Name, printable.Size(found[i].size), found[i].holds.String(), r.Driver, where)
	}
	if err := table.Flush(); err != nil || mounted > 0 {
		return err
	}
	return fmt.Errorf("%s: none of its file systems could be mounted; diskfuse mount gives the raw volumes", c.Args().First())
}
