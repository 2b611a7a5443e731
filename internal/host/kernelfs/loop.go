package kernelfs

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// loopAttempts bounds the race with other programs for the first free device.
const loopAttempts = 64

// attachLoop returns a read-only loop device over path. The device clears
// itself once the returned file, and any mount made from it, are gone.
func attachLoop(path string, sectorSize int) (*os.File, error) {
	return attachLoopWith(configureLoop, path, sectorSize)
}

func attachLoopWith(configure func(int, *unix.LoopConfig) error, path string, sectorSize int) (*os.File, error) {
	backing, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = backing.Close() }()
	control, err := os.OpenFile("/dev/loop-control", os.O_RDWR, 0)
	if err != nil {
		return nil, fmt.Errorf("no loop devices: %w", err)
	}
	defer func() { _ = control.Close() }()

	config := unix.LoopConfig{Fd: uint32(backing.Fd()), Size: uint32(max(sectorSize, 512))}
	config.Info.Flags = unix.LO_FLAGS_READ_ONLY | unix.LO_FLAGS_AUTOCLEAR
	copy(config.Info.File_name[:unix.LO_NAME_SIZE-1], path)
	for range loopAttempts {
		number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		if err != nil {
			return nil, fmt.Errorf("no free loop device: %w", err)
		}
		loop, err := os.Open("/dev/loop" + strconv.Itoa(number))
		if errors.Is(err, unix.ENXIO) {
			continue // still being cleared
		} else if err != nil {
			return nil, err
		}
		if err = configure(int(loop.Fd()), &config); err == nil {
			return loop, nil
		}
		_ = loop.Close()
		if !errors.Is(err, unix.EBUSY) {
			return nil, fmt.Errorf("setting up %s: %w", loop.Name(), err)
		}
	}
	return nil, errors.New("other programs took every free loop device first; try again")
}

func configureLoop(loop int, config *unix.LoopConfig) error {
	err := unix.IoctlLoopConfigure(loop, config)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOTTY) {
		return configureLoopInSteps(loop, config)
	}
	return err
}

// configureLoopInSteps is for kernels before 5.8. The device is read-only
// because its file was opened so.
func configureLoopInSteps(loop int, config *unix.LoopConfig) error {
	if err := unix.IoctlSetInt(loop, unix.LOOP_SET_FD, int(config.Fd)); err != nil {
		return err
	}
	err := unix.IoctlLoopSetStatus64(loop, &config.Info)
	if err == nil && config.Size != 512 {
		err = unix.IoctlSetInt(loop, unix.LOOP_SET_BLOCK_SIZE, int(config.Size))
	}
	if err != nil {
		_ = unix.IoctlSetInt(loop, unix.LOOP_CLR_FD, 0)
	}
	return err
}

// loopBacking returns the file behind a loop device, or "" for any other mount
// source. Unlike the status ioctl, sysfs answers when the file's daemon is dead.
func loopBacking(source string) string {
	number, ok := strings.CutPrefix(source, "/dev/loop")
	if _, err := strconv.ParseUint(number, 10, 32); !ok || err != nil {
		return ""
	}
	path, _ := os.ReadFile("/sys/block/loop" + number + "/loop/backing_file")
	return strings.TrimSuffix(string(path), "\n")
}
