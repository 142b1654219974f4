// Package procs lists the host's processes.
package procs

import (
	"strconv"

	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// A PID is a process, which may have ended.
type PID int

// All returns the running processes, lowest first by their digits.
func All() []PID {
	var all []PID
	for _, name := range sysfs.List("/proc", "") {
		if pid, err := strconv.Atoi(name); err == nil {
			all = append(all, PID(pid))
		}
	}
	return all
}

// Path returns that of a file in the process's folder.
func (p PID) Path(name string) string { return "/proc/" + strconv.Itoa(int(p)) + "/" + name }

// Name returns the process's short name, or "" if it has ended. The process chooses it.
func (p PID) Name() string { return sysfs.Text(p.Path("comm")) }
