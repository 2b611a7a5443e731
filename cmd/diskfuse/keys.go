package main

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"sync"
	"syscall"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/diskfuse/diskfuse/internal/host/daemon"
	"github.com/diskfuse/diskfuse/internal/printable"
)

const (
	// maxKeyFileBytes is also the most that cryptsetup reads of one.
	maxKeyFileBytes = 8 << 20
	// maxLineBytes is the longest line that a terminal passes on.
	maxLineBytes = 4096
	// promptPauseMilliseconds is how often a prompt looks for signals.
	promptPauseMilliseconds = 50
)

func keyFileFlag() cli.Flag {
	return &cli.StringSliceFlag{
		Name: "key-file", KeepSpace: true,
		Usage: "unlock LUKS and BitLocker with the passphrase, recovery password or key in `FILE` (- is stdin); repeatable",
	}
}

// keySource is a command's volume.Keys. A daemon has neither the caller's
// terminal nor its open files, so it gets all keys from its parent, over a socket.
type keySource struct {
	given [][]byte

	mu sync.Mutex
	// prompt is nil while there is nobody to ask. An empty answer declines.
	prompt      func(what string) ([]byte, error)
	interrupted bool
}

// openKeys reads the key files. With none, it arranges to ask on the terminal.
func openKeys(c *cli.Context) (*keySource, error) {
	if daemon.IsChild() {
		return keysFromParent(daemon.Parent())
	}
	k, names := &keySource{}, c.StringSlice("key-file")
	if slices.Contains(names, "") {
		return nil, misuse(c, "--key-file takes a file name, not an empty string")
	}
	// Scripts run info --json on locked disks too, and must not stop for a key.
	ask := len(names) == 0 && (c.Command.Name != "info" || !c.Bool("json"))
	for _, name := range names {
		if name == "-" && isTerminal(os.Stdin) { // where reading it as a file would show the key
			ask = true
			continue
		}
		forbidCoreFiles()
		key, err := readKeyFile(name)
		if err != nil {
			return nil, fmt.Errorf("--key-file: %w", err)
		}
		// Each try may take seconds, and a final newline is seldom a part of the key.
		if line, cut := bytes.CutSuffix(key, []byte("\n")); cut {
			k.add(bytes.TrimSuffix(line, []byte("\r")))
			k.add(line)
		}
		k.add(key)
	}
	if ask {
		k.prompt = new(terminalPrompt).ask
	}
	return k, nil
}

func (k *keySource) add(key []byte) {
	if !slices.ContainsFunc(k.given, func(known []byte) bool { return bytes.Equal(known, key) }) {
		k.given = append(k.given, key)
	}
}

func readKeyFile(name string) (key []byte, err error) {
	file := os.Stdin
	if name != "-" {
		if file, err = os.Open(name); err != nil {
			return nil, err
		}
		defer func() { _ = file.Close() }() // it was only read
	}
	if key, err = io.ReadAll(io.LimitReader(file, maxKeyFileBytes+1)); len(key) > maxKeyFileBytes {
		return nil, fmt.Errorf("%s: it is larger than the limit of %d MiB for a key", name, maxKeyFileBytes>>20)
	}
	return key, err
}

// forbidCoreFiles must come before a key does. The limit alone would not stop a
// dump that is piped to a crash reporter.
func forbidCoreFiles() {
	// Neither can fail with these arguments.
	_ = unix.Setrlimit(unix.RLIMIT_CORE, &unix.Rlimit{})
	_ = unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0)
}

// Given implements volume.Keys.
func (k *keySource) Given() [][]byte { return k.given }

// Ask implements volume.Keys.
func (k *keySource) Ask(what string) (key []byte, ok bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.prompt == nil {
		return nil, false
	}
	key, err := k.prompt(what)
	if err != nil {
		k.prompt, k.interrupted = nil, errors.Is(err, errInterrupted)
	}
	return key, len(key) > 0
}

// stopAsking ends the prompts before a mount is served, as a volume that appears
// later must not hold up a request. It reports whether one was interrupted.
func (k *keySource) stopAsking() (interrupted bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.prompt = nil
	return k.interrupted
}

// keyMessage is what a parent sends: first the given keys, then one for each question.
type keyMessage struct{ Keys [][]byte }

// serve answers a daemon until it is ready, or a prompt is interrupted.
func (k *keySource) serve(child io.ReadWriter) {
	questions, answers := gob.NewDecoder(child), gob.NewEncoder(child)
	for keys := k.given; !k.interrupted && answers.Encode(keyMessage{keys}) == nil; {
		var what string
		if questions.Decode(&what) != nil {
			return
		}
		keys = nil
		if key, ok := k.Ask(what); ok {
			keys = [][]byte{key}
		}
	}
}

func keysFromParent(parent io.ReadWriter) (*keySource, error) {
	questions, answers := gob.NewEncoder(parent), gob.NewDecoder(parent)
	receive := func() ([][]byte, error) {
		var message keyMessage
		if answers.Decode(&message) != nil {
			return nil, errInterrupted
		}
		if len(message.Keys) > 0 {
			forbidCoreFiles()
		}
		return message.Keys, nil
	}
	given, err := receive()
	return &keySource{given: given, prompt: func(what string) ([]byte, error) {
		if questions.Encode(what) != nil {
			return nil, errInterrupted
		}
		keys, err := receive()
		return bytes.Join(keys, nil), err
	}}, err
}

// terminalPrompt asks on the terminal that is stdin.
type terminalPrompt struct{ last string }

func (p *terminalPrompt) ask(what string) ([]byte, error) {
	settings, err := unix.IoctlGetTermios(unix.Stdin, unix.TCGETS)
	if err != nil {
		return nil, err
	}
	// A job in the background would be stopped until someone noticed.
	if group, err := unix.IoctlGetUint32(unix.Stdin, unix.TIOCGPGRP); err == nil && int(group) != unix.Getpgrp() {
		return nil, errors.New("not in the foreground")
	}
	question := fmt.Sprintf("Key for %s, or Enter to leave it locked: ", printable.Line(what))
	if what == p.last {
		question = "That key does not open it.\n" + question
	}
	p.last = what
	forbidCoreFiles()

	signals := make(chan os.Signal, 4)
	for _, s := range []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGCONT} {
		if !signal.Ignored(s) {
			signal.Notify(signals, s)
		}
	}
	key, received, err := readUnseen(question, *settings, signals)
	// This also drops a half-typed key, which the shell would read next.
	if received != nil {
		_ = unix.IoctlSetInt(unix.Stdin, unix.TCFLSH, unix.TCIFLUSH)
	}
	_ = unix.IoctlSetTermios(unix.Stdin, unix.TCSETS, settings)
	writeToTerminal("\n")
	signal.Stop(signals)
	if received != nil {
		// The signal now does what it would have done without the prompt.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		_ = unix.Tgkill(os.Getpid(), unix.Gettid(), received.(syscall.Signal))
	}
	return key, err
}

// readUnseen turns echo off, and reads one line unless a signal comes first.
// term.ReadPassword cannot be stopped, and so would leave echo off.
func readUnseen(question string, settings unix.Termios, signals chan os.Signal) (line []byte, received os.Signal, err error) {
	settings.Lflag = settings.Lflag&^(unix.ECHO|unix.ECHONL) | unix.ICANON | unix.ISIG
	settings.Iflag |= unix.ICRNL
	for show := true; ; {
		if show {
			if err := unix.IoctlSetTermios(unix.Stdin, unix.TCSETS, &settings); err != nil {
				return nil, nil, err
			}
			writeToTerminal(question)
		}
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(unix.Stdin), Events: unix.POLLIN}}, promptPauseMilliseconds)
		// After Ctrl-Z the shell has had the terminal, and has turned echo on.
		if show = len(signals) > 0; show {
			if received = <-signals; received != syscall.SIGCONT {
				return nil, received, errInterrupted
			}
		} else if ready > 0 {
			line = make([]byte, maxLineBytes)
			n, err := os.Stdin.Read(line)
			return bytes.TrimSuffix(line[:n], []byte("\n")), nil, err
		}
	}
}

// writeToTerminal reaches the person even where stderr is redirected.
func writeToTerminal(text string) {
	if _, err := os.Stdin.WriteString(text); err != nil {
		fmt.Fprint(os.Stderr, text)
	}
}
