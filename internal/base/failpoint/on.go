//go:build failpoints

package failpoint

import (
	"os"
	"syscall"
)

// At kills the process, as kill -9 would, if NICWARDEN_FAILPOINT is name.
func At(name string) {
	if os.Getenv("NICWARDEN_FAILPOINT") == name {
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		select {}
	}
}
