package driver

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

// script starts a shell script as a driver process.
func script(t *testing.T, text string) process {
	if os.Getuid() != 0 {
		t.Skip("only root can start a driver process")
	}
	dir, err := os.MkdirTemp("", "driver") // Its user must be able to reach it.
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	program := filepath.Join(dir, "driver")
	if err := errors.Join(os.Chmod(dir, 0o755), os.WriteFile(program, []byte("#!/bin/sh\n"+text), 0o755)); err != nil {
		t.Fatal(err)
	}
	p, err := spawn(Options{Program: program}, firstUser)
	if errors.Is(err, os.ErrPermission) || errors.Is(err, syscall.EINVAL) {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { p.Signal(syscall.SIGKILL); <-p.Exited() })
	return p
}

func shows(t *testing.T, p process, what string, holds func(activity) bool) {
	t.Helper()
	for late := time.Now().Add(20 * time.Second); !holds(p.Activity()); time.Sleep(time.Millisecond) {
		if time.Now().After(late) {
			t.Fatalf("it is not %s: %+v", what, p.Activity())
		}
	}
}

func TestWhatTheKernelSaysOfAProcess(t *testing.T) {
	p := script(t, "echo hello >&3; read line <&3; while :; do :; done")
	shows(t, p, "asleep", func(a activity) bool { return a.asleep && !a.runnable && a.unread })
	if _, err := p.Receive(make([]byte, 64)); err != nil {
		t.Fatal(err)
	}
	before := p.Activity().used
	if err := p.Send([]byte("\n"), nil); err != nil {
		t.Fatal(err)
	}
	shows(t, p, "spinning", func(a activity) bool {
		return a.runnable && !a.asleep && !a.unread && a.used > before+10*time.Millisecond
	})
	p.Signal(syscall.SIGSTOP)
	<-p.Stopped()
	p.Signal(syscall.SIGKILL)
	<-p.Exited()
	if e := p.ExitReport(); !e.killed {
		t.Errorf("after a kill: %+v", e)
	}

	p = script(t, "kill -SEGV $$")
	<-p.Exited()
	if e := p.ExitReport(); e.killed {
		t.Errorf("after a crash: %+v", e)
	}
}
