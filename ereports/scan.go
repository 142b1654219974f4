package ereports

import (
	"cmp"
	"math"
	"slices"

	bolt "go.etcd.io/bbolt"
)

// readBatch bounds a read transaction, so that a slow reader holds none open.
const readBatch = 512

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
