// Command diskfuse gets at what is in a virtual machine or an evidence image: the
// guest's files, or each disk as one raw file. Run diskfuse --help for its commands.
package main

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/diskfuse/diskfuse/internal/host/daemon"
	"github.com/diskfuse/diskfuse/internal/host/kernelfs"
)

// Exit statuses, on which scripts rely.
const (
	exitFailed = 1
	exitUsage  = 2
	exitFaults = 3
)

// version is set by the linker in a release.
var version string

var longFlag = regexp.MustCompile(` -(\w[\w-]+)`)

var errFaults = errors.New("the check found faults")

// usageError is a mistake in the command line.
type usageError struct{ command, problem string }

func (e usageError) Error() string {
	return fmt.Sprintf("%s; see %s --help", e.problem, strings.TrimSpace("diskfuse "+e.command))
}

func misuse(c *cli.Context, format string, args ...any) error {
	return usageError{strings.TrimPrefix(c.Command.Name, "diskfuse"), fmt.Sprintf(format, args...)}
}

func main() {
	var err error
	if isMountHelper(os.Args) {
		err = runMountHelper(os.Args[1:])
	} else if os.Args[0] == kernelfs.Role {
		err = kernelfs.Run(os.Args[1:])
	} else {
		err = run(os.Args[1:])
	}
	switch _, isUsage := errors.AsType[usageError](err); {
	case err == nil:
	case errors.Is(err, errFaults):
		os.Exit(exitFaults)
	case errors.Is(err, daemon.ErrReported), errors.Is(err, errReported):
		os.Exit(exitFailed)
	case isUsage:
		messages.fail(err)
		os.Exit(exitUsage)
	default:
		messages.fail(err)
		os.Exit(exitFailed)
	}
}

func asksForHelp(arg string) bool { return arg == "help" || arg == "--help" || arg == "-h" }

func run(args []string) error {
	app := newApp()
	if len(args) == 1 && args[0] == "version" {
		args = []string{"--version"}
	}
	if len(args) > 1 && asksForHelp(args[0]) && !asksForHelp(args[1]) && app.Command(args[1]) == nil {
		return usageError{problem: fmt.Sprintf("there is no command %q", args[1])}
	}
	return app.Run(append([]string{app.Name}, flagsFirst(app, args)...))
}

// The parser's help names a repeatable flag twice, which pushes every description far to the right.
var repetition, describeFlag = regexp.MustCompile(` \[ --.*? \]`), cli.FlagStringer

func newApp() *cli.App {
	cli.FlagStringer = func(f cli.Flag) string { return repetition.ReplaceAllString(describeFlag(f), "") }
	cli.VersionFlag = &cli.BoolFlag{Name: "version", Aliases: []string{"V"}, Usage: "print the build", DisableDefaultText: true}
	cli.HelpFlag = &cli.BoolFlag{Name: "help", Aliases: []string{"h"}, Usage: "show help", DisableDefaultText: true}
	onUsageError := func(c *cli.Context, err error, _ bool) error {
		// The parser gives every flag one dash.
		problem := longFlag.ReplaceAllString(err.Error(), " --$1")
		return misuse(c, "%s", strings.Replace(problem, "flag provided but not defined:", "unknown flag", 1))
	}
	app := &cli.App{
		Name:      "diskfuse",
		Usage:     "get at the files and disks in virtual machines and evidence images",
		UsageText: "diskfuse COMMAND [flags] ARGUMENTS",
		Description: "diskfuse ls vm.vmdk                  the volumes, and what is on them\n" +
			"diskfuse cp vm.vmdk /etc/hosts .     a file or folder out of the guest\n" +
			"diskfuse browse vm.vmdk mnt          the guest's files are in mnt/part1 and on\n" +
			"diskfuse mount vm.vmdk mnt           the disk is mnt/vm.raw, its partitions mnt/vm/part1.raw and on\n" +
			"diskfuse unmount mnt                 undo browse or mount\n\n" +
			"An IMAGE is a disk image, such as a VMDK, VHDX, qcow2 or E01, or a whole machine: its folder,\n" +
			".vmx, .vbox, .ovf, .ova or Vagrant box. Only browse and mount need FUSE.\n" +
			"Exit status: 0 done, 1 failed, 2 wrong usage, 3 check found faults.\n" +
			"For more, see diskfuse COMMAND --help, and man diskfuse.",
		Version: buildVersion(),
		Commands: []*cli.Command{
			lsCommand(), catCommand(), cpCommand(), browseCommand(), mountCommand(), unmountCommand(), infoCommand(), mapCommand(),
			checkCommand(), hashCommand(), exportCommand(), convertCommand(), commitCommand(), createCommand(),
		},
		DisableSliceFlagSeparator: true, // a path may hold a comma
		OnUsageError:              onUsageError,
		ExitErrHandler:            func(*cli.Context, error) {}, // main chooses the status
		Action: func(c *cli.Context) error {
			if c.Args().Present() {
				return misuse(c, "there is no command %q", c.Args().First())
			}
			c.App.Writer = os.Stderr
			_ = cli.ShowAppHelp(c)
			return misuse(c, "a command is needed")
		},
	}
	for _, command := range app.Commands {
		command.OnUsageError, command.HideHelpCommand = onUsageError, true
		command.UsageText = strings.TrimSpace(fmt.Sprintf("diskfuse %s [flags] %s", command.Name, command.ArgsUsage))
		command.Before = checkArguments
	}
	return app
}

func buildVersion() string {
	name := version
	if info, ok := debug.ReadBuildInfo(); ok && name == "" {
		name = info.Main.Version
	}
	return fmt.Sprintf("%s (%s, %s/%s)", name, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
