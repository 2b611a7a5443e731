package fscheck

import (
	"os/exec"
	"testing"

	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func TestMountsAndNewNamespacesTakeTurns(t *testing.T) {
	testenv.Tools(t, "flock")
	mount := MountWith(t, "mount", "-t", "tmpfs", "tmpfs")
	if exec.Command("flock", "--nonblock", "--exclusive", testenv.Checkout(), "true").Run() == nil {
		t.Error("another process may copy the mount")
	}
	// This process's own mount must not make it wait.
	testenv.Run(t, "unshare", "--mount", "sh", "-c", `! flock --nonblock --shared "$0" true`, testenv.Checkout())
	mount.Unmount()
}
