package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// measure does one run of a job and checks its bytes.
func (b *bench) measure(ctx context.Context, j job) (sample, error) {
	if j.mode == cold {
		if err := setCache(cold, j.img.files); err != nil {
			return sample{}, err
		}
	}
	var s sample
	err := b.withMount(ctx, j, func(ctx context.Context, m *mount, dir string) (blocks int64, err error) {
		if j.work.isTar() {
			s, err = measureTar(ctx, m, filepath.Join(dir, "guest"))
			return 0, err
		}
		s, blocks, err = b.measureFio(ctx, m, j.work)
		if err != nil || j.work.writes || j.who == rawFile {
			return blocks, err
		}
		return blocks, asUser(j.mode, func() error { return checkRead(m.path, j.img.source, b.sizeBytes, j.checkAll) })
	})
	return s, err
}

// during returns what the daemon used while f ran, with CPU still as a total.
func (m *mount) during(f func() error) (sample, error) {
	before, _, err := m.usage()
	if err != nil {
		return sample{}, err
	}
	if err := f(); err != nil {
		return sample{}, err
	}
	after, peakBytes, err := m.usage()
	return sample{CPU: float64((after - before).Microseconds()), PeakBytes: peakBytes}, err
}

// over completes a sample from during with the amount of work and its time.
func (s sample) over(units float64, elapsed time.Duration) sample {
	s.Speed, s.CPU = units/elapsed.Seconds(), s.CPU/units
	return s
}

func (b *bench) measureFio(ctx context.Context, m *mount, w workload) (s sample, blocks int64, err error) {
	args := []string{
		"--name=bench", "--output-format=json", "--thread", "--disk_util=0", "--eta=never", "--clocksource=clock_gettime",
		"--ioengine=psync", "--rw=" + w.pattern, fmt.Sprint("--bs=", w.blockBytes),
		fmt.Sprintf("--runtime=%dms", m.job.limit.Milliseconds()),
		// The default would empty the host's cache of a raw or passed-through file.
		"--invalidate=0",
		"--fallocate=none", "--allow_file_create=0", "--filename=" + filepath.Base(m.path), "--directory=.",
	}
	if w.writes {
		args = append(args, fmt.Sprint("--io_size=", w.writeBytes(b.sizeBytes)), "--end_fsync=1",
			"--verify=pattern", `--verify_pattern=%o"`+filler+`"`, "--do_verify=0", "--verify_state_save=0")
	} else {
		args = append(args, "--readonly")
	}
	if w.syncEach {
		args = append(args, "--fsync=1")
	}
	cmd := command(ctx, m.job.mode, "fio", args...)
	cmd.Dir = filepath.Dir(m.path) // fio would split a path at each colon
	var out []byte
	s, err = m.during(func() (err error) {
		out, err = output(cmd)
		return err
	})
	if err != nil {
		return s, 0, err
	}
	doneBytes, elapsed, err := parseFio(out, w.writes)
	if err != nil {
		return s, 0, err
	}
	// A block is 1 MiB or one operation: the unit of either kind of row.
	blocks = doneBytes / w.blockBytes
	return s.over(float64(blocks), elapsed), blocks, nil
}

// parseFio returns the bytes that fio moved and its time, the last fsync included.
func parseFio(out []byte, writes bool) (int64, time.Duration, error) {
	type direction struct {
		Bytes  int64 `json:"io_bytes"`
		Millis int64 `json:"runtime"`
	}
	var report struct {
		Jobs []struct{ Read, Write direction }
	}
	// Notes may come before the JSON.
	if err := json.Unmarshal(out[max(0, bytes.IndexByte(out, '{')):], &report); err != nil || len(report.Jobs) != 1 {
		return 0, 0, fmt.Errorf("fio gave no report of one job: %s", oneLine(string(out)))
	}
	d := report.Jobs[0].Read
	if writes {
		d = report.Jobs[0].Write
	}
	if d.Bytes == 0 {
		return 0, 0, errors.New("fio moved no bytes")
	}
	return d.Bytes, time.Duration(max(d.Millis, 1)) * time.Millisecond, nil
}

func measureTar(ctx context.Context, m *mount, guest string) (sample, error) {
	if err := os.Mkdir(guest, 0o755); err != nil {
		return sample{}, err
	}
	defer func() { _ = unix.Unmount(guest, unix.MNT_DETACH) }()
	start := time.Now()
	s, err := m.during(func() error {
		if err := loopMount(ctx, m, guest); err != nil {
			return err
		}
		argv := tarAll(guest)
		return tool(ctx, argv[0], argv[1:]...)
	})
	elapsed := time.Since(start)
	if err != nil {
		return s, err
	}
	// The guest's page cache still holds the very bytes that tar was given.
	totalBytes, err := checkTree(guest, m.job.img)
	if err != nil {
		return s, err
	}
	// The loop device lets go of the raw file in the background.
	if err := unix.Unmount(guest, 0); err != nil {
		return s, err
	}
	for ctx.Err() == nil && backsLoopDevice(m.path) {
		time.Sleep(time.Millisecond)
	}
	return s.over(float64(totalBytes)/float64(mib), elapsed), ctx.Err()
}

// loopMount mounts the guest read-only, on a loop device that clears itself at the unmount.
func loopMount(ctx context.Context, m *mount, guest string) error {
	if !m.job.work.writable {
		return tool(ctx, "mount", "--no-mtab", "-t", "ext4", "-o", "ro,loop", m.path, guest)
	}
	out, err := output(command(ctx, warm, "losetup", "--find", "--show", m.path))
	if err != nil {
		return err
	}
	device := string(bytes.TrimSpace(out))
	return errors.Join(tool(ctx, "mount", "--no-mtab", "-t", "ext4", "-o", "ro", device, guest), tool(ctx, "losetup", "--detach", device))
}

func backsLoopDevice(path string) bool {
	names, _ := filepath.Glob("/sys/block/loop*/loop/backing_file")
	for _, name := range names {
		if backing, err := os.ReadFile(name); err == nil && string(backing) == path+"\n" {
			return true
		}
	}
	return false
}
