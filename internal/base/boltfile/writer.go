package boltfile

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

const (
	// Patience is how long a start or a stop waits for the disk.
	Patience   = 3 * time.Second
	retryEvery = 2 * time.Second
)

// ErrSlow is returned when the disk has not answered in time. The work goes on.
var ErrSlow = errors.New("the disk is not answering")

// A Writer does all writing to a File from one goroutine, so that a stuck disk
// holds up nobody else, and repeats what failed.
type Writer struct {
	kick chan struct{}
	jobs chan func()
	stop func()
	done chan struct{}

	mu    sync.Mutex
	next  *round    // guarded by mu; the flush that a caller now would wait for
	since time.Time // guarded by mu; when the running flush began, if one runs
	err   error     // guarded by mu; from the last flush
}

type round struct {
	done chan struct{}
	err  error
}

// NewWriter returns a Writer that calls flush to write whatever is pending,
// and that closes f when it ends.
func NewWriter(f *File, flush func() error) *Writer {
	stop := make(chan struct{})
	w := &Writer{
		kick: make(chan struct{}, 1),
		jobs: make(chan func()),
		stop: sync.OnceFunc(func() { close(stop) }),
		done: make(chan struct{}),
		next: &round{done: make(chan struct{})},
	}
	go func() {
		defer close(w.done)
		defer f.Close()
		var retry <-chan time.Time
		for stopping := false; !stopping; {
			select {
			case <-w.kick:
			case job := <-w.jobs:
				job()
			case <-retry:
			case <-stop:
				stopping = true
			}
			retry = nil
			if w.run(flush) != nil {
				retry = time.After(retryEvery)
			}
		}
	}()
	return w
}

func (w *Writer) run(flush func() error) error {
	w.mu.Lock()
	r := w.next
	w.next, w.since = &round{done: make(chan struct{})}, time.Now()
	w.mu.Unlock()
	r.err = flush()
	w.mu.Lock()
	w.since, w.err = time.Time{}, r.err
	w.mu.Unlock()
	close(r.done)
	return r.err
}

// Kick asks for a flush, and never blocks.
func (w *Writer) Kick() {
	select {
	case w.kick <- struct{}{}:
	default:
	}
}

// Sync flushes, and waits for that no longer than ctx lasts.
func (w *Writer) Sync(ctx context.Context) error {
	w.mu.Lock()
	r := w.next
	w.mu.Unlock()
	w.Kick()
	select {
	case <-r.done:
		return r.err
	case <-w.done:
		return errClosed
	case <-ctx.Done():
		return ErrSlow
	}
}

// Do runs job between two flushes, and waits for it no longer than ctx lasts.
func (w *Writer) Do(ctx context.Context, job func() error) error {
	result := make(chan error, 1)
	for jobs := w.jobs; ; jobs = nil {
		select {
		case jobs <- func() { result <- job() }:
		case err := <-result:
			return err
		case <-w.done:
			return errClosed
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Start does the first flush. It fails only with one of the fatal errors, after
// which going on from memory would be wrong.
func (w *Writer) Start(fatal ...error) error {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	if err := w.Sync(ctx); slices.ContainsFunc(fatal, func(f error) bool { return errors.Is(err, f) }) {
		_ = w.Close()
		return err
	}
	return nil
}

// Err says why writing is failing, if it is.
func (w *Writer) Err() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.since.IsZero() && time.Since(w.since) >= Patience {
		return ErrSlow
	}
	return w.err
}

// Close flushes once more, waiting at most Patience.
func (w *Writer) Close() error {
	w.stop()
	select {
	case <-w.done:
		return w.Err()
	case <-time.After(Patience):
		return ErrSlow
	}
}
