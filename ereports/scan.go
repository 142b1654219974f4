package ereports

import (
	"cmp"
	"math"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/nicwarden/nicwarden/internal/base/boltfile"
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
func (s *scan) plan(tx *boltfile.Tx, within span) (err error) {
	s.spans, s.series = nil, nil
	if tx.Bucket(recordBucket) == nil {
		return nil
	}
	if len(s.q.ENAs) == 0 && len(s.q.NICs)+len(s.q.Classes) > 0 {
		err = tx.Bucket(seriesBucket).ForEachBucket(func(name []byte) error {
			if e := seriesSubject(name); s.q.picksNIC(e) && s.q.picksClass(e.Class) {
				s.series = append(s.series, slices.Clone(name))
			}
			return nil
		})
		if err != nil || s.series == nil {
			return err
		}
	}
	var found []span
	switch q := s.q; {
	case len(q.ENAs) > 0:
		index := tx.Bucket(enaBucket)
		for i := 0; i < len(q.ENAs) && err == nil; i++ {
			found, err = lookUp(tx, found, index, uint64(q.ENAs[i]), uint64(q.ENAs[i]))
		}
	case q.Since.IsZero() && q.Until.IsZero(), within.hi-within.lo < readBatch:
		found = []span{within}
	case q.Until.IsZero():
		found, err = lookUp(tx, nil, tx.Bucket(timeBucket), second(q.Since), math.MaxUint64)
	default:
		found, err = lookUp(tx, nil, tx.Bucket(timeBucket), second(q.Since), second(q.Until))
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
	return err
}

// lookUp adds spans that cover an index's entries in a range. They may cover
// others too, which keeps them few.
func lookUp(tx *boltfile.Tx, spans []span, index *bolt.Bucket, from, to uint64) (_ []span, err error) {
	const near, most, perStep = 16, 4096, 8192
	var seq uint64 // With from, it is the key at which to go on.
	for more := true; more && err == nil; {
		err = tx.Step(func() {
			c := index.Cursor()
			key, _ := c.Seek(numbers(from, seq))
			for n := 0; n < perStep && key != nil && head(key) <= to; n++ {
				from, seq = head(key), tail(key)
				if last := len(spans) - 1; last >= most || last >= 0 && seq+near >= spans[last].lo && seq <= spans[last].hi+near {
					spans[last] = span{min(seq, spans[last].lo), max(seq, spans[last].hi)}
				} else {
					spans = append(spans, span{seq, seq})
				}
				key, _ = c.Next()
			}
			more = key != nil && head(key) <= to
		})
	}
	return spans, err
}

func (s *scan) fill(tx *boltfile.Tx) error {
	records := tx.Bucket(recordBucket)
	if records == nil {
		s.spans = nil
		return nil
	}
	// From here on every page is read in a step, so nothing is done twice.
	seqs, err := s.next(tx, records)
	for i := 0; i < len(seqs) && err == nil; i++ {
		err = tx.Step(func() {
			switch e, found, err := fetch(records, seqs[i]); {
			case err != nil:
				s.damaged++
			case found && s.q.picks(e):
				s.batch = append(s.batch, e)
			}
		})
	}
	return err
}

// next merges a batch of sequence numbers from the series, or takes them from the
// records, and uses up as much of the first span.
func (s *scan) next(tx *boltfile.Tx, records *bolt.Bucket) (seqs []uint64, err error) {
	rest, reach := &s.spans[0], s.spans[0]
	for i := range max(1, len(s.series)) {
		err := tx.Step(func() {
			source := records
			if s.series != nil {
				source = tx.Bucket(seriesBucket).Bucket(s.series[i])
			}
			if source != nil {
				seqs = s.collect(seqs, source.Cursor(), reach)
			}
		})
		if err != nil {
			return nil, err
		}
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
	return seqs, nil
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
