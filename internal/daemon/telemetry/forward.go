package telemetry

import (
	"context"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
)

const (
	mostInBatch = 64
	// gather lets the ereports of one moment go together.
	gather                = 200 * time.Millisecond
	firstRetry, lastRetry = time.Second, 30 * time.Second
)

// A sender exports ereports as one signal.
type sender interface {
	send(ctx context.Context, batch []ereports.Ereport) error
	Shutdown(ctx context.Context) error
}

// A forwarder takes the history to a sender, in order and at least once.
type forwarder struct {
	history *ereports.Log
	to      sender
	status  *exportStatus
	mark    string // in the history: the Seq to send next
	started time.Time
	hurried chan struct{}
}

// newForwarder begins at the end of a history that has never been exported.
func newForwarder(history *ereports.Log, to sender, o *exportStatus) *forwarder {
	f := &forwarder{history: history, to: to, status: o, mark: "otlp/" + string(o.signal), started: time.Now(), hurried: make(chan struct{}, 1)}
	if last, known := history.Last(); known && history.Mark(f.mark) == 0 {
		history.SetMark(f.mark, last+1)
	}
	return f
}

func (f *forwarder) unsent() ereports.Query {
	if next := f.history.Mark(f.mark); next != 0 {
		return ereports.Query{After: next - 1}
	}
	return ereports.Query{Since: f.started} // The file has yet to open.
}

func (f *forwarder) backlog() uint64 {
	last, _ := f.history.Last()
	if next := f.history.Mark(f.mark); next != 0 && next <= last {
		return last + 1 - next
	}
	return 0
}

// hurry ends a wait between two tries, because the network may be back.
func (f *forwarder) hurry() {
	select {
	case f.hurried <- struct{}{}:
	default:
	}
}

func (f *forwarder) run(ctx context.Context) {
	for wait := gather; f.await(ctx); {
		select {
		case <-ctx.Done():
			return
		case <-f.hurried:
			wait = gather
		case <-time.After(wait):
		}
		if f.drain(ctx) {
			wait = gather
		} else {
			wait = min(max(2*wait, firstRetry), lastRetry)
		}
	}
}

// await returns when there is something to send, or false when ctx ends.
func (f *forwarder) await(ctx context.Context) bool {
	for e, err := range f.history.Follow(ctx, f.unsent()) {
		if err == nil {
			f.history.SetMark(f.mark, e.Seq) // It may be past the end of a file that was replaced.
			return true
		}
	}
	return false
}

// drain reports whether all was sent.
func (f *forwarder) drain(ctx context.Context) bool {
	for {
		var batch []ereports.Ereport
		for e, err := range f.history.Read(f.unsent()) {
			if err != nil { // What is damaged cannot be sent.
				continue
			}
			batch = append(batch, e)
			if len(batch) == mostInBatch {
				break
			}
		}
		if len(batch) == 0 {
			return true
		}
		if !f.deliver(ctx, batch) {
			return false
		}
	}
}

// deliver splits a refused batch, so that only what cannot be sent is left out.
func (f *forwarder) deliver(ctx context.Context, batch []ereports.Ereport) bool {
	err := f.to.send(ctx, batch)
	if err != nil && ctx.Err() != nil {
		return false
	}
	switch f.status.note(err); {
	case err == nil, partlyTaken(err):
	case !refused(err):
		return false
	case len(batch) > 1:
		return f.deliver(ctx, batch[:len(batch)/2]) && f.deliver(ctx, batch[len(batch)/2:])
	default:
		f.status.log.Warn("the collector refuses an ereport, which stays in the history", "seq", batch[0].Seq, "error", err)
	}
	f.history.SetMark(f.mark, batch[len(batch)-1].Seq+1)
	return true
}

func (f *forwarder) close(ctx context.Context) {
	f.drain(ctx)
	_ = f.to.Shutdown(ctx) // What is unsent waits for the next start.
}
