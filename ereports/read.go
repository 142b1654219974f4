package ereports

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"math"
	"slices"

	bolt "go.etcd.io/bbolt"
)

// readBatch bounds a read transaction, so that a slow reader holds none open.
const readBatch = 512

// Read yields what q picks, oldest first, including what waits for the disk.
// If some of it is unreadable, it yields the rest and then one error.
func (l *Log) Read(q Query) iter.Seq2[Ereport, error] {
	return func(yield func(Ereport, error) bool) { l.read(q, l.snapshot(), yield) }
}

// Follow is Read, and then yields ereports as they are posted until ctx ends.
// It goes on after an error.
func (l *Log) Follow(ctx context.Context, q Query) iter.Seq2[Ereport, error] {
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
		defer l.file.ReleaseSoon()
		err = l.file.View(func(tx *bolt.Tx) error { return s.plan(tx, span{q.After + 1, now.stored}) })
	}
	for batches := 1; err == nil && len(s.spans) > 0; batches++ {
		if err = l.file.View(s.fill); slices.ContainsFunc(s.batch, func(e Ereport) bool { return !visit(e) }) {
			return nil
		}
		s.batch = s.batch[:0]
		if batches%8 == 0 {
			l.file.Release()
		}
	}
	if !backward && !waiting() {
		return nil
	}
	if err == nil && s.damaged > 0 {
		err = fmt.Errorf("%d damaged ereports were left out", s.damaged)
	}
	return err
}

// A span is a run of sequence numbers, ends included.
type span struct{ lo, hi uint64 }

// A scan reads stored ereports a batch at a time.
type scan struct {
	q        Query
	backward bool
	size     int

	spans   []span   // still to read, in the order of reading
	series  [][]byte // to look in; nil for all
	batch   []Ereport
	damaged int
}

// plan narrows the search by the indexes.
func (s *scan) plan(tx *bolt.Tx, within span) error {
	if tx.Bucket(recordBucket) == nil {
		return nil
	}
	var found []span
	switch q := s.q; {
	case len(q.ENAs) > 0:
		for _, ena := range q.ENAs {
			found = lookUp(found, tx.Bucket(enaBucket), uint64(ena), uint64(ena))
		}
	case q.Since.IsZero() && q.Until.IsZero(), within.hi-within.lo < readBatch:
		found = []span{within}
	case q.Until.IsZero():
		found = lookUp(nil, tx.Bucket(timeBucket), second(q.Since), math.MaxUint64)
	default:
		found = lookUp(nil, tx.Bucket(timeBucket), second(q.Since), second(q.Until))
	}
	slices.SortFunc(found, func(a, b span) int { return cmp.Compare(a.lo, b.lo) })
	for _, sp := range found {
		sp = (span{max(sp.lo, within.lo), min(sp.hi, within.hi)})
		if sp.lo <= sp.hi {
			s.spans, within.lo = append(s.spans, sp), sp.hi+1
		}
	}
	if s.backward {
		slices.Reverse(s.spans)
	}
	if len(s.q.ENAs) > 0 || len(s.q.NICs)+len(s.q.Classes) == 0 {
		return nil
	}
	err := tx.Bucket(seriesBucket).ForEachBucket(func(name []byte) error {
		if e := seriesSubject(name); s.q.picksNIC(e) && s.q.picksClass(e.Class) {
			s.series = append(s.series, slices.Clone(name))
		}
		return nil
	})
	if s.series == nil {
		s.spans = nil
	}
	return err
}

// lookUp adds spans that cover an index's entries in a range. They may cover
// others too, which keeps them few.
func lookUp(spans []span, index *bolt.Bucket, from, to uint64) []span {
	const near, most = 16, 4096
	c := index.Cursor()
	for key, _ := c.Seek(numbers(from)); key != nil && head(key) <= to; key, _ = c.Next() {
		seq, last := tail(key), len(spans)-1
		if last >= most || last >= 0 && seq+near >= spans[last].lo && seq <= spans[last].hi+near {
			spans[last] = span{min(seq, spans[last].lo), max(seq, spans[last].hi)}
		} else {
			spans = append(spans, span{seq, seq})
		}
	}
	return spans
}

func (s *scan) fill(tx *bolt.Tx) error {
	records := tx.Bucket(recordBucket)
	if records == nil {
		s.spans = nil
		return nil
	}
	sources := []*bolt.Bucket{records}
	if s.series != nil {
		sources = nil
		for _, name := range s.series {
			if b := tx.Bucket(seriesBucket).Bucket(name); b != nil {
				sources = append(sources, b)
			}
		}
	}
	for _, seq := range s.next(sources) {
		switch e, found, err := fetch(records, seq); {
		case err != nil:
			s.damaged++
		case found && s.q.picks(e):
			s.batch = append(s.batch, e)
		}
	}
	return nil
}

// next merges a batch of sequence numbers from the sources, and uses up as much
// of the first span.
func (s *scan) next(sources []*bolt.Bucket) (seqs []uint64) {
	rest, reach := &s.spans[0], s.spans[0]
	for _, b := range sources {
		seqs = s.collect(seqs, b.Cursor(), reach)
		slices.Sort(seqs)
		if len(seqs) < s.size {
			continue
		}
		if s.backward {
			seqs = seqs[len(seqs)-s.size:]
			reach.lo = seqs[0]
		} else {
			seqs = seqs[:s.size]
			reach.hi = seqs[s.size-1]
		}
	}
	if s.backward {
		rest.hi = reach.lo - 1
		slices.Reverse(seqs)
	} else {
		rest.lo = reach.hi + 1
	}
	if rest.lo > rest.hi {
		s.spans = s.spans[1:]
	}
	return seqs
}

func (s *scan) collect(seqs []uint64, c *bolt.Cursor, reach span) []uint64 {
	var key []byte
	step := c.Next
	if s.backward {
		step = c.Prev
	}
	switch {
	case !s.backward:
		key, _ = c.Seek(numbers(reach.lo))
	case firstOf(c.Seek(numbers(reach.hi+1))) == nil:
		key, _ = c.Last()
	default:
		key, _ = c.Prev()
	}
	for n := 0; n < s.size && key != nil && reach.lo <= tail(key) && tail(key) <= reach.hi; key, _ = step() {
		seqs, n = append(seqs, tail(key)), n+1
	}
	return seqs
}

func firstOf(key, _ []byte) []byte { return key }
