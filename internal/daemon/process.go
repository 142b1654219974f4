package daemon

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/base/when"
)

func checkPrivileges(observe bool) error {
	var caps [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &caps[0]); err != nil {
		return err
	}
	var lacking []string
	for _, c := range []struct {
		bit    uint
		name   string
		needed bool
	}{
		{unix.CAP_SYS_ADMIN, "CAP_SYS_ADMIN", true}, // for PCI config space
		{unix.CAP_NET_ADMIN, "CAP_NET_ADMIN", true},
		{unix.CAP_NET_RAW, "CAP_NET_RAW", !observe},
	} {
		if c.needed && caps[0].Effective&(1<<c.bit) == 0 {
			lacking = append(lacking, c.name)
		}
	}
	if len(lacking) > 0 {
		return fmt.Errorf("the daemon needs root (it lacks %s); run it with sudo, or try 'nicwarden demo'", strings.Join(lacking, ", "))
	}
	// Else the first rebind would be the first to find out.
	if !observe && errors.Is(unix.Access("/sys/bus", unix.W_OK), unix.EROFS) {
		return errors.New("/sys is read-only, so no NIC could be reset; mount it writable, or add --observe")
	}
	return nil
}

// beFrugal trades speed that the daemon does not need for memory and idle time.
// A second processor would be woken, to no purpose, for every sample.
func beFrugal() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(1)
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(30)
	}
	// Else the runtime wakes twice for each timer, and its monitor every 20 µs
	// during a sample. New threads inherit it. It needs CAP_SYS_NICE, so the unit sets it itself.
	const slack = "2000000" // ns
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		_ = os.WriteFile("/proc/"+thread.Name()+"/timerslack_ns", []byte(slack), 0)
	}
}

// onTheBeat is time.After for chores, which then share a wake-up with the samples.
func onTheBeat(every time.Duration) <-chan time.Time { return time.After(when.UntilBeat(every)) }

// stayResident locks the program's own file into memory. After months the
// recovery code would have been evicted, and the disk may sit behind the dead NIC.
func stayResident() error {
	exe, err := os.Readlink("/proc/self/exe")
	if err != nil {
		return err
	}
	mappings, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		return err
	}
	for line := range strings.Lines(string(mappings)) {
		var from, to uintptr
		if _, err := fmt.Sscanf(line, "%x-%x", &from, &to); err != nil || !strings.HasSuffix(line, " "+exe+"\n") {
			continue
		}
		if _, _, errno := unix.Syscall(unix.SYS_MLOCK, from, to-from, 0); errno != 0 {
			return errno
		}
	}
	return nil
}
