package notifier

import (
	"encoding/binary"
	"os"
	"os/signal"
	"syscall"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	roleVariable = "_DISKFUSE_NOTIFIER"
	processName  = "fuse-notifier"
	socketFD     = 3
	deviceFD     = 4

	messageBytes = 256
	// The kernel refuses a buffer that could not hold the largest WRITE.
	requestBytes = 2 << 20
)

// The program's main function is not ours to change, so the role is taken here.
func init() {
	if os.Getenv(roleVariable) != "" {
		relay()
		syscall.Exit(0)
	}
}

// relay is the life of the notifier process, which ends with the server's.
func relay() {
	// These reach every process of a login, while the server still has writes to take.
	signal.Ignore(syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	_ = os.WriteFile("/proc/self/comm", []byte(processName), 0)
	go failRequestsOnceAlone()
	socket, message := os.NewFile(socketFD, "server"), make([]byte, messageBytes)
	for {
		n, err := socket.Read(message)
		if err == nil {
			notify(deviceFD, message[:n])
			_, err = socket.Write(message[:1])
		}
		if err != nil {
			return
		}
	}
}

// notify fails only if the kernel has forgotten the node or the whole mount,
// and then nothing is cached.
func notify(device int, message []byte) { _, _ = unix.Write(device, message) }

// failRequestsOnceAlone stands in for a server that has died, so that a
// notification under way can end.
func failRequestsOnceAlone() {
	for hangUp := []unix.PollFd{{Fd: socketFD}}; hangUp[0].Revents == 0; {
		_, _ = unix.Poll(hangUp, -1)
	}
	request := make([]byte, requestBytes)
	for {
		switch _, err := unix.Read(deviceFD, request); err {
		case nil:
			reply := fuse.OutHeader{Status: -int32(unix.ENOTCONN), Unique: (*fuse.InHeader)(unsafe.Pointer(&request[0])).Unique}
			reply.Length = uint32(unsafe.Sizeof(reply))
			encoded, _ := binary.Append(nil, binary.NativeEndian, reply)
			_, _ = unix.Write(deviceFD, encoded)
		case unix.EINTR, unix.ENOENT: // the request was withdrawn
		default:
			return
		}
	}
}
