package lab

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

// A namespace is a thread in a network namespace of its own. Sockets opened
// and processes started on it belong to that namespace.
type namespace chan func()

func newNamespace(t testing.TB) namespace {
	ns, ready := make(namespace), make(chan error)
	go func() {
		// Never unlocked: the thread must die rather than return to the pool.
		runtime.LockOSThread()
		err := unix.Unshare(unix.CLONE_NEWNET)
		ready <- err
		if err != nil {
			return
		}
		for f := range ns {
			f()
		}
	}()
	if err := <-ready; err != nil {
		t.Fatalf("making a network namespace: %v", err)
	}
	t.Cleanup(func() { close(ns) })
	return ns
}

func (ns namespace) do(f func() error) error {
	done := make(chan error)
	ns <- func() { done <- f() }
	return <-done
}

func (ns namespace) sh(script string) error {
	return ns.do(func() error {
		cmd := exec.Command("sh", "-ec", script)
		cmd.Env = append(os.Environ(), "PATH="+os.Getenv("PATH")+":/usr/sbin:/sbin")
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w\n%s", script, err, out)
		}
		return nil
	})
}
