package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/state"
)

// The files of a state folder.
const (
	StateFile   = "state.db"
	HistoryFile = "ereports.db"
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

// Stores are the two files of a state folder.
type Stores struct {
	State   *state.Store
	History *ereports.Log
}

// OpenStores opens or creates them.
func OpenStores(dir string) (s Stores, err error) {
	if s.State, err = state.Open(filepath.Join(dir, StateFile)); err != nil {
		return s, err
	}
	if s.History, err = ereports.Open(filepath.Join(dir, HistoryFile)); err != nil {
		_ = s.State.Close() // Nothing has been put.
	}
	return s, err
}

// Close writes what is pending, and logs it if that fails.
func (s Stores) Close(log *slog.Logger) {
	if err := errors.Join(s.State.Close(), s.History.Close()); err != nil {
		log.Warn("not everything was stored", "error", err)
	}
}
