// Package deadline puts a deadline on calls that may never return.
package deadline

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

var (
	// ErrTimeout is returned for a call that missed its deadline. It may still be running.
	ErrTimeout = errors.New("no answer")
	// ErrStuck is returned, without a call, while an earlier one has not returned.
	ErrStuck = errors.New("an earlier request has still not returned")
)

// A Slot runs one call at a time, so that calls which never return cannot pile up.
type Slot struct{ busy atomic.Bool }

// A Result is what a call returned.
type Result[T any] struct {
	Value T
	Err   error
}

// Start runs call in the background. The channel gets one result, if it returns.
func Start[T any](ctx context.Context, slot *Slot, call func(context.Context) (T, error)) <-chan Result[T] {
	done := make(chan Result[T], 1)
	if !slot.busy.CompareAndSwap(false, true) {
		done <- Result[T]{Err: ErrStuck}
		return done
	}
	go func() {
		value, err := call(ctx)
		slot.busy.Store(false)
		done <- Result[T]{value, err}
	}()
	return done
}

// Call runs call and waits for it, for at most limit; then its context ends.
// The limit is counted in slices, so that time in which this process was
// stopped uses up only one.
func Call[T any](ctx context.Context, slot *Slot, limit time.Duration, call func(context.Context) (T, error)) (T, error) {
	const slices = 10
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	done := Start(ctx, slot, call)
	slice := time.NewTimer(limit / slices)
	defer slice.Stop()
	var zero T
	for range slices {
		select {
		case r := <-done:
			return r.Value, r.Err
		case <-ctx.Done():
			return zero, ctx.Err()
		case <-slice.C:
			slice.Reset(limit / slices)
		}
	}
	return zero, fmt.Errorf("%w within %v", ErrTimeout, limit)
}
