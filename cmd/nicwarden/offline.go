package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path/filepath"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/daemon/control"
)

// ask yields the daemon's reply, or if none is running what offline makes of a
// file in the state folder.
func ask[T any](ctx context.Context, a *app, command string, req control.Request, file string,
	offline func(path string, yield func(T, error) bool) error) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		// A daemon that happens to run knows nothing of what the demo has staged.
		if isDemo(a.stateDir) && offline(filepath.Join(a.stateDir, file), yield) == nil {
			return
		}
		for item, err := range call[T](ctx, a, command, req) {
			if errors.Is(err, control.ErrNoDaemon) {
				if err = a.unreadable(offline(filepath.Join(a.stateDir, file), yield), err); err == nil {
					return
				}
			}
			if !yield(item, err) {
				return
			}
		}
	}
}

func (a *app) unreadable(err, noDaemon error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s holds no history, and %w", a.stateDir, noDaemon)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("no permission to read %s; run the command with sudo", a.stateDir)
	}
	return fmt.Errorf("%w, and %w", err, noDaemon)
}

func fromLog[T any](read func(*ereports.Log) iter.Seq2[T, error]) func(string, func(T, error) bool) error {
	return func(path string, yield func(T, error) bool) error {
		log, err := ereports.OpenReadOnly(path)
		if err != nil {
			return err
		}
		read(log)(yield)
		return log.Close()
	}
}
