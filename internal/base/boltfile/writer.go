package boltfile

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// Patience is how long a flush may stand still before the disk counts as hung.
	Patience = 3 * time.Second
	// longestWait bounds a start or a stop whose flush is slow, and does advance.
	longestWait = 20 * time.Second
	retryEvery  = 2 * time.Second
)

// ErrSlow is returned when the disk has not answered in time. The work goes on.
var ErrSlow = errors.New("the disk is not answering")

// errLate is ErrSlow for a flush that is not known to stand still.
var errLate = errors.New("the write has not ended yet; the host or its disk may be busy")

// A Writer does all writing to a File from one goroutine, so that a stuck disk
// holds up nobody else, and repeats what failed.
type Writer struct {
	kick chan struct{}
	jobs chan func()
	stop func()
	done chan struct{}
	// follow returns a function that reports whether the calling thread advances.
	follow func() func() bool

	mu      sync.Mutex
	next    *round          // guarded by mu; the flush that a caller now would wait for
	running <-chan struct{} // guarded by mu; ends with the flush that runs, if one does
	hung    bool            // guarded by mu; that has stood still for Patience
	err     error           // guarded by mu; from the last flush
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
		kick:   make(chan struct{}, 1),
		jobs:   make(chan func()),
		stop:   sync.OnceFunc(func() { close(stop) }),
		done:   make(chan struct{}),
		next:   &round{done: make(chan struct{})},
		follow: func() func() bool { return (&worker{thread: unix.Gettid(), file: f}).advances },
	}
	go func() {
		defer close(w.done)
		defer f.Close()
		var retry <-chan time.Time
		for stopping := false; !stopping; {
			work := flush
			select {
			case <-w.kick:
			case job := <-w.jobs:
				work = func() error { // A job can hang on the disk too.
					job()
					return flush()
				}
			case <-retry:
			case <-stop:
				stopping = true
			}
			retry = nil
			if w.run(work) != nil {
				retry = time.After(retryEvery)
			}
		}
	}()
	return w
}

func (w *Writer) run(flush func() error) error {
	w.mu.Lock()
	r := w.next
	w.next, w.running = &round{done: make(chan struct{})}, r.done
	w.mu.Unlock()
	runtime.LockOSThread()
	go w.watch(w.follow(), r.done)
	r.err = flush()
	runtime.UnlockOSThread()
	w.mu.Lock()
	w.running, w.hung, w.err = nil, false, r.err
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

// begin asks for a flush, and returns it.
func (w *Writer) begin() *round {
	w.mu.Lock()
	r := w.next
	w.mu.Unlock()
	w.Kick()
	return r
}

// Sync flushes, and waits for that no longer than ctx lasts.
func (w *Writer) Sync(ctx context.Context) error {
	r := w.begin()
	select {
	case <-r.done:
		return r.err
	case <-w.done:
		return errClosed
	case <-ctx.Done():
	}
	if w.isHung() {
		return ErrSlow
	}
	return errLate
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
	r := w.begin()
	if w.await(r.done) == nil && slices.ContainsFunc(fatal, func(f error) bool { return errors.Is(r.err, f) }) {
		_ = w.Close()
		return r.err
	}
	return nil
}

// Err says why writing is failing, if it is.
func (w *Writer) Err() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.hung {
		return ErrSlow
	}
	return w.err
}

// Close flushes once more, unless the disk hangs.
func (w *Writer) Close() error {
	w.stop()
	if err := w.await(w.done); err != nil {
		return err
	}
	return w.Err()
}
