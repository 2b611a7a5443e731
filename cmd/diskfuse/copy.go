package main

import (
	"context"
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/host/daemon"
	"github.com/diskfuse/diskfuse/internal/host/newfile"
	"github.com/diskfuse/diskfuse/internal/printable"
	"github.com/diskfuse/diskfuse/internal/rangemap"
	"github.com/diskfuse/diskfuse/internal/transfer"
)

func hashCommand() *cli.Command {
	return &cli.Command{
		Name: "hash", ArgsUsage: "IMAGE", Usage: "print the SHA-256 of the virtual disk, or of a volume",
		Description: "The hash equals that of the mounted or exported raw file. It is not the hash of the image's own\n" +
			"file, so sha256sum -c does not apply. One hash is printed as \"HASH  IMAGE\", and several as\n" +
			"\"SHA256 (IMAGE) = HASH\".",
		Flags: withSourceFlags(
			boolFlag("md5", "also compute the MD5, in the same pass"), boolFlag("sha1", "also compute the SHA-1, in the same pass"),
			boolFlag("sha256", "compute the SHA-256, as is always done"),
		),
		Action: withSource(runHash),
	}
}

func runHash(c *cli.Context, d source) error {
	names, hashes := []string{"SHA256"}, transfer.Hashes{sha256.New()}
	if c.Bool("sha1") {
		names, hashes = append(names, "SHA1"), append(hashes, sha1.New())
	}
	if c.Bool("md5") {
		names, hashes = append(names, "MD5"), append(hashes, md5.New())
	}
	err := transfer.Stream(c.Context, d, hashes, progressOf("hashing", d))
	if messages.endProgress(); err != nil {
		return err
	}
	image := printable.Line(d.name)
	var out strings.Builder
	for i, h := range hashes {
		if len(hashes) == 1 {
			fmt.Fprintf(&out, "%x  %s\n", h.Sum(nil), image)
		} else {
			fmt.Fprintf(&out, "%s (%s) = %x\n", names[i], image, h.Sum(nil))
		}
	}
	_, err = fmt.Print(out.String())
	return err
}

func progressOf(what string, d rangemap.Source) transfer.Progress {
	return func(done int64) { messages.progress(what, done, d.Size()) }
}

func exportCommand() *cli.Command {
	return &cli.Command{
		Name: "export", ArgsUsage: "IMAGE FILE|-", Usage: "make a sparse raw copy",
		Description: "FILE appears only once it is whole, and never replaces a file. With -, the disk goes to stdout.",
		Flags:       withSourceFlags(),
		Action:      withSource(runExport),
	}
}

func runExport(c *cli.Context, d source) error {
	defer messages.endProgress()
	target, progress := c.Args().Get(1), progressOf("exporting", d)
	if target == "-" {
		if isTerminal(os.Stdout) {
			return misuse(c, "a raw disk is not for a terminal: redirect stdout, or name a file")
		}
		widenPipe(os.Stdout)
		return transfer.Stream(c.Context, d, os.Stdout, progress)
	}
	if info, err := os.Stat(target); err == nil && info.Mode()&(fs.ModeDevice|fs.ModeNamedPipe) != 0 {
		return fmt.Errorf("%s: it is a device or a pipe, and export only makes new files; to write the disk to it, over all that it holds, give - in its place and redirect stdout to it", target)
	}
	if err := newfile.Vacant(target); err != nil {
		return err
	}
	warnOfMisleadingName(target)
	return interruptibly(c.Context, func(ctx context.Context) error {
		return transfer.NewContent(ctx, d, progress).Export(target, filesOf(d.disks...))
	})
}

// filesOf returns the host files that disks are read from. A copy may be no more open than they are.
func filesOf(disks ...*imgfmt.Disk) (paths []string) {
	for _, d := range disks {
		for _, l := range d.Layers() {
			for _, f := range l.Files {
				paths = append(paths, f.Path)
			}
		}
	}
	return paths
}

// warnOfMisleadingName says that a name does not choose a format.
func warnOfMisleadingName(target string) {
	switch format := imgfmt.FormatByExtension(target); {
	case format == imgfmt.E01 || slices.Contains([]string{".ex01", ".aff", ".aff4"}, strings.ToLower(filepath.Ext(target))):
		messages.warn(fmt.Errorf("%s: despite its name this copy is a raw disk, with no case data, checksums or compression; ewfacquire makes an E01 of it", target))
	case format != "" && format != imgfmt.Raw && format != imgfmt.SplitRaw:
		messages.warn(fmt.Errorf("%s: despite its name this copy is a raw disk; diskfuse convert makes a VMDK, VHD or VHDX", target))
	}
}

// interruptibly lets a signal cancel work, which then has time to remove its partial files.
func interruptibly(ctx context.Context, work func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	signals := daemon.Signals()
	defer signal.Stop(signals)
	go func() {
		<-signals
		cancel(errInterrupted)
	}()
	return work(ctx)
}
