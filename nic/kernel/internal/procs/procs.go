// Package procs lists the host's processes.
package procs

import (
	"os"
	"strconv"
	"strings"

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

// Holders returns, by path, a process that has each file open whose path starts with prefix.
func Holders(prefix string) map[string]PID {
	holders := map[string]PID{}
	for _, pid := range All() {
		for _, fd := range sysfs.List(pid.Path("fd"), "") {
			if path, _ := os.Readlink(pid.Path("fd/" + fd)); strings.HasPrefix(path, prefix) {
				holders[path] = pid
			}
		}
	}
	return holders
}
