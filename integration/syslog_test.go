package integration

import (
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
	"github.com/diskfuse/diskfuse/internal/testing/testimg"
)

func TestDaemonLogsToSyslog(t *testing.T) {
	testenv.Root(t)
	testenv.FUSE(t)
	image, dev := filepath.Join(t.TempDir(), "vm.vmdk"), t.TempDir()
	testimg.Convert(t, image, testimg.Content(1, 4*mebibyte), "vmdk", "")
	noError(t, os.Truncate(image, mebibyte))
	log, err := net.ListenPacket("unixgram", filepath.Join(dev, "log"))
	noError(t, err)
	defer func() { _ = log.Close() }()

	// The daemon gets a /dev of its own, in which the log is this test's socket.
	const script = `
		for node in fuse null; do touch "$1/$node"; mount --bind "/dev/$node" "$1/$node"; done
		mount --rbind "$1" /dev
		raw=$("$2" mount "$3" "$4")
		cat "$raw" >/dev/null || true
		"$2" unmount "$4"`
	testenv.Run(t, "unshare", "--mount", "sh", "-ec", script, "sh", dev, binary, image, t.TempDir())

	message := make([]byte, 4096)
	noError(t, log.SetReadDeadline(time.Now().Add(hangLimit)))
	n, _, err := log.ReadFrom(message)
	noError(t, err)
	wantText(t, string(message[:n]), "diskfuse[", image, "--salvage")
}
