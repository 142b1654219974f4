package ereports

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/nicwarden/nicwarden/internal/base/boltfile"
)

// Read yields what q picks, oldest first, including what waits for the disk.
// If some of it is unreadable, it yields the rest and then one error.
func (l *Log) Read(q Query) iter.Seq2[Ereport, error] {
	return func(yield func(Ereport, error) bool) { l.read(q, l.snapshot(), yield) }
}

// Follow is Read, and then yields ereports as they are posted until ctx ends.
// It goes on after an error, and always waits for the disk.
func (l *Log) Follow(ctx context.Context, q Query) iter.Seq2[Ereport, error] {
	l = &Log{store: l.store}
	return func(yield func(Ereport, error) bool) {
		for q := q; ; {
			now := l.snapshot()
			if q.After > now.last() { // The file was replaced.
				q.After = 0
			}
			if !l.read(q, now, yield) {
				return
			}
			q.After, q.Newest = now.last(), 0
			select {
			case <-now.posted:
			case <-ctx.Done():
				return
			}
		}
	}
}

// Impatient returns the same log for those who would rather have part of an answer
// than wait for a disk that hangs. What it has not given in 3 s counts as unreadable.
func (l *Log) Impatient() *Log { return &Log{store: l.store, impatient: true} }

func (l *Log) view(fn func(*boltfile.Tx) error) error {
	if l.impatient {
		return l.file.ViewInTime(fn)
	}
	return l.file.View(fn)
}

// A snapshot is the extent of the log at one moment.
type snapshot struct {
	stored  uint64
	pending []Ereport
	posted  <-chan struct{}
}

func (s snapshot) last() uint64 { return s.stored + uint64(len(s.pending)) }

func (l *Log) snapshot() snapshot {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.posted == nil {
		l.posted = make(chan struct{})
	}
	return snapshot{l.stored, slices.Clip(l.pending), l.posted}
}

// read reports whether the caller wants more.
func (l *Log) read(q Query, now snapshot, yield func(Ereport, error) bool) bool {
	if q.Newest > 0 { // Find where they begin, so that memory does not grow with their number.
		left := q.Newest
		_ = l.walk(q, now, true, func(e Ereport) bool { // The second pass meets any error again.
			left--
			if left == 0 {
				q.After = e.Seq - 1
			}
			return left > 0
		})
	}
	more := true
	err := l.walk(q, now, false, func(e Ereport) bool {
		more = yield(e, nil)
		return more
	})
	return more && (err == nil || yield(Ereport{}, err))
}

func (l *Log) walk(q Query, now snapshot, backward bool, visit func(Ereport) bool) error {
	waiting := func() bool {
		for i := range now.pending {
			if backward {
				i = len(now.pending) - 1 - i
			}
			e := now.pending[i]
			e.Seq = now.stored + 1 + uint64(i)
			if q.picks(e) && !visit(e) {
				return false
			}
		}
		return true
	}
	if backward && !waiting() {
		return nil
	}
	s := scan{q: q, backward: backward, size: min(readBatch, cmp.Or(q.Newest, readBatch))}
	var err error
	if q.After < now.stored {
		err = l.view(func(tx *boltfile.Tx) error { return s.plan(tx, span{q.After + 1, now.stored}) })
	}
	for err == nil && len(s.spans) > 0 {
		if err = l.view(s.fill); slices.ContainsFunc(s.batch, func(e Ereport) bool { return !visit(e) }) {
			return nil
		}
		s.batch = s.batch[:0]
	}
	if !backward && !waiting() {
		return nil
	}
	if err == nil && s.damaged > 0 {
		err = fmt.Errorf("%d damaged ereports were left out", s.damaged)
	}
	return err
}
