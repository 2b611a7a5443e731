package main

import (
	"errors"
	"fmt"
	"log/syslog"
	"os"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/diskfuse/diskfuse/internal/printable"
)

// messages is where warnings and errors go: to stderr, or from a daemon to syslog.
var messages messageLog

type messageLog struct {
	mu       sync.Mutex
	detached bool
	syslog   *syslog.Writer
	bar      *progressbar.ProgressBar
	total    int64 // of bar
}

func (m *messageLog) warn(err error) { m.write("warning: ", err, (*syslog.Writer).Warning) }

func (m *messageLog) note(text string) { m.write("", errors.New(text), (*syslog.Writer).Info) }

func (m *messageLog) fail(err error) {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, part := range joined.Unwrap() {
			m.fail(part)
		}
		return
	}
	m.write("", err, (*syslog.Writer).Err)
}

func (m *messageLog) write(prefix string, err error, send func(*syslog.Writer, string) error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	text := printable.Line(err.Error())
	if !m.detached {
		if m.bar != nil {
			_ = m.bar.Clear()
		}
		fmt.Fprintf(os.Stderr, "diskfuse: %s%s\n", prefix, text)
		return
	}
	// Without syslog there is nobody to tell.
	if m.syslog == nil {
		m.syslog, _ = syslog.New(syslog.LOG_DAEMON, "diskfuse")
	}
	if m.syslog != nil {
		_ = send(m.syslog, text)
	}
}

func (m *messageLog) detach() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.detached = true
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

// unknownTotal is the total of work whose size is not known beforehand.
const unknownTotal = -1

// progress shows a bar with the rate and the time left, on a terminal only.
func (m *messageLog) progress(what string, done, total int64) {
	if !stderrIsTerminal() || total == 0 {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.bar == nil || m.total != total || m.bar.IsFinished() && done < total {
		m.total = total
		m.bar = progressbar.NewOptions64(total,
			progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(what),
			progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount(),
			progressbar.OptionSetWidth(20), progressbar.OptionThrottle(100*time.Millisecond),
			progressbar.OptionSetRenderBlankState(true), progressbar.OptionClearOnFinish())
	}
	_ = m.bar.Set64(done)
}

var stderrIsTerminal = sync.OnceValue(func() bool { return isTerminal(os.Stderr) })

func (m *messageLog) endProgress() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.bar != nil {
		_ = m.bar.Clear()
		m.bar = nil
	}
}
