//go:build failpoints

package failpoint

import (
	"os"
	"syscall"
)

// At kills the process, as kill -9 would, if NICWARDEN_FAILPOINT is name.
// If that is "hang:" and name, only the caller stops, for good.
func At(name string) {
	switch os.Getenv("NICWARDEN_FAILPOINT") {
	case name:
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		select {}
	case "hang:" + name:
		select {}
	}
}
