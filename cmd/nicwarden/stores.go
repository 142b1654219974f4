package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/state"
)

const (
	stateFile   = "state.db"
	historyFile = "ereports.db"
)

// lockState makes the state folder and claims it for this process.
func lockState(dir string, log *slog.Logger) (unlock func(), err error) {
	err = os.MkdirAll(dir, 0o700)
	if errors.Is(err, unix.EROFS) || errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EIO) {
		log.Warn("going on without a state folder", "error", err)
		return func() {}, nil
	}
	var f *os.File
	if err == nil {
		f, err = os.Open(dir)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; choose another folder with --state-dir", err)
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		_ = f.Close()
		return nil, fmt.Errorf("another daemon is using %s; stop it, or choose another folder with --state-dir", dir)
	}
	return func() { _ = f.Close() }, nil
}

type stores struct {
	state   *state.Store
	history *ereports.Log
}

func openStores(dir string) (s stores, err error) {
	if s.state, err = state.Open(filepath.Join(dir, stateFile)); err != nil {
		return s, err
	}
	if s.history, err = ereports.Open(filepath.Join(dir, historyFile)); err != nil {
		_ = s.state.Close() // Nothing has been put.
	}
	return s, err
}

func (s stores) trouble() []string { return append(s.state.Trouble(), s.history.Trouble()...) }

// logTrouble logs each problem with the disk when it appears, and when all have passed.
func (s stores) logTrouble(ctx context.Context, log *slog.Logger) {
	var told []string
	for tick := time.Tick(5 * time.Second); ; {
		now := s.trouble()
		for _, text := range now {
			if !slices.Contains(told, text) {
				log.Warn(text)
			}
		}
		if len(now) == 0 && len(told) > 0 {
			log.Info("the disk works again")
		}
		told = now
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
	}
}

func (s stores) close(log *slog.Logger) {
	if err := errors.Join(s.state.Close(), s.history.Close()); err != nil {
		log.Warn("not everything was stored", "error", err)
	}
}
