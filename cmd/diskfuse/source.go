package main

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/blockcache"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/volume"
	"github.com/diskfuse/diskfuse/internal/volume/scan"
)

// source is the bytes that a command copies: a whole disk, or one volume.
type source struct {
	rangemap.Source
	// name is for people, and disks are those that hold the bytes.
	name       string
	disks      []*imgfmt.Disk
	sectorSize int
}

// withSourceFlags adds the flags that say which bytes to read, for withSource.
func withSourceFlags(own ...cli.Flag) []cli.Flag {
	return withOpenFlags(append(own,
		&cli.StringFlag{Name: "volume", Usage: "take one partition or volume in place of the disk, by the `NAME` that diskfuse ls shows"},
		withFlag(), keyFileFlag(),
	)...)
}

// withSource returns the action of a command that reads one disk, or the volume that --volume names.
func withSource(use func(*cli.Context, source) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		image, name := c.Args().First(), c.String("volume")
		switch {
		case c.IsSet("volume") && name == "":
			return misuse(c, "--volume takes a name, not an empty string")
		case name == "" && c.IsSet("key-file"):
			return misuse(c, "--key-file goes with --volume: a whole disk is read as it is stored")
		case name == "":
			return withDisk(func(c *cli.Context, d *imgfmt.Disk) error {
				return use(c, source{d, image, []*imgfmt.Disk{d}, volume.Whole(d).SectorSize})
			})(c)
		}
		keys, err := openKeys(c)
		if err != nil {
			return err
		}
		return withMachine(c, func(_ *imgfmt.Machine, disks []*imgfmt.Disk, opts imgfmt.Options) error {
			v, err := findVolume(disks, opts.Cache, name, keys, c.IsSet("key-file"))
			if err != nil {
				return fmt.Errorf("%s: %w", image, err)
			}
			return use(c, source{v, image + ":" + name, v.Disks(), v.SectorSize})
		})
	}
}

// findVolume returns the volume of a name. An encrypted volume has the name of
// its container, and is meant only if a key was given.
func findVolume(disks []*imgfmt.Disk, cache *imgfmt.Cache, name string, keys volume.Keys, keyGiven bool) (*volume.Volume, error) {
	opts := volume.Options{Cache: (*blockcache.Cache)(cache), Shadows: true}
	var scanned *volume.Result
	var found []*volume.Volume
	if !keyGiven { // nobody is asked for a key that is not needed
		scanned = scan.Disks(opts, disks...)
		found = volumesNamed(scanned, name, false)
	}
	if len(found) == 0 || found[0].Fault != nil {
		opts.Keyring = volume.NewKeyring(keys)
		scanned = scan.Disks(opts, disks...)
		found = volumesNamed(scanned, name, keyGiven)
	}
	for _, warning := range scanned.Warnings {
		messages.warn(errors.New(warning))
	}
	switch len(found) {
	case 0:
		return nil, fmt.Errorf("it has no volume %q; there are %s", name, volumeNames(scanned.Volumes))
	case 1:
		if found[0].Fault != nil {
			return nil, fmt.Errorf("its volume %s cannot be read: %w", name, found[0].Fault)
		}
		return found[0], nil
	}
	return nil, fmt.Errorf("%q may be any of its volumes %s; give the whole name", name, volumeNames(found))
}

// volumesNamed goes by the names in the table of volumes, in a mount, and in the guest's /dev.
func volumesNamed(scanned *volume.Result, name string, unlocked bool) (found []*volume.Volume) {
	name = strings.TrimSuffix(strings.TrimSuffix(name, "/"), ".raw")
	for _, fits := range []func(*volume.Volume) bool{
		func(v *volume.Volume) bool { return name == v.BrowseName },
		func(v *volume.Volume) bool {
			return name == v.Path() || name == path.Join(path.Dir(v.BrowseName), v.Path())
		},
		func(v *volume.Volume) bool { return name == path.Base(v.BrowseName) },
		func(v *volume.Volume) bool {
			return v.Logical != nil && (strings.TrimPrefix(name, "/dev/") == v.Logical.Group+"/"+v.Logical.Volume || name == "/dev/mapper/"+v.Name)
		},
	} {
		if found = slices.DeleteFunc(slices.Clone(scanned.Volumes), func(v *volume.Volume) bool { return !fits(v) }); len(found) > 0 {
			break
		}
	}
	all := slices.Clone(found)
	return slices.DeleteFunc(found, func(v *volume.Volume) bool {
		return slices.ContainsFunc(all, func(other *volume.Volume) bool {
			switch {
			case slices.Contains(other.On, v):
				return unlocked
			case slices.Contains(v.On, other):
				return !unlocked
			}
			// A volume that could not be assembled may have the name of one that could.
			return v.Fault != nil && other.Fault == nil && v.BrowseName == other.BrowseName
		})
	})
}

func volumeNames(volumes []*volume.Volume) string {
	const maxListed = 40
	var names []string
	for _, v := range volumes {
		if len(names) == maxListed {
			return strings.Join(names, ", ") + " and more"
		} else if !slices.Contains(names, v.BrowseName) {
			names = append(names, v.BrowseName)
		}
	}
	return strings.Join(names, ", ")
}
