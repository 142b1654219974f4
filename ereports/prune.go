package ereports

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/boltfile"
)

// pruneBatch keeps a deletion small: it needs free space itself, and posted
// ereports wait for it.
const pruneBatch = 1000

// Retention says what Prune removes. A field that is zero sets no limit.
type Retention struct {
	// Before is the time of the oldest ereport to keep.
	Before time.Time
	// Bytes bounds the space in use. The file reuses it, and never shrinks.
	Bytes int64
	// Keep lists incidents that stay, whatever their age.
	Keep []ENA
}

// Prune removes the oldest ereports, and returns their number. It writes
// nothing if there are none to remove.
func (l *Log) Prune(ctx context.Context, r Retention) (int, error) {
	removed := 0
	for _, byAge := range []bool{true, false} {
		for p := (&pruning{Retention: r, byAge: byAge}); !p.done; {
			if err := l.writer.Do(ctx, func() error { return l.pruneSome(p) }); err != nil {
				return removed, err
			}
			removed += len(p.victims)
		}
	}
	return removed, nil
}

// A pruning is one pass, by age or by size.
type pruning struct {
	Retention
	byAge bool

	from    []byte // the key at which to go on
	victims []Ereport
	done    bool
}

func (l *Log) pruneSome(p *pruning) error {
	if err := l.file.View(p.choose); err != nil || len(p.victims) == 0 {
		return err
	}
	err := l.file.Update(func(tx *boltfile.Tx) error {
		t, err := openTables(tx)
		if err != nil {
			return err
		}
		return t.removeAll(p.victims)
	})
	if newest := p.victims[len(p.victims)-1].Time; err == nil && newest.After(l.began()) && newest.Before(time.Now()) {
		l.SetMark(beganMark, uint64(newest.UnixNano()))
	}
	return err
}

func (p *pruning) choose(tx *boltfile.Tx) error {
	p.victims, p.done = nil, true
	records, order := tx.Bucket(recordBucket), tx.Bucket(recordBucket)
	if p.byAge {
		order = tx.Bucket(timeBucket)
	}
	most := pruneBatch
	switch stats := tx.DB().Stats(); {
	case records == nil, p.byAge && p.Before.IsZero(), !p.byAge && p.Bytes == 0:
		return nil
	case order == nil:
		return errors.New("its index is missing")
	case !p.byAge:
		const ample = 1024 // bytes for an ereport, so that the last batch does not overshoot much
		excess := tx.Size() - int64((stats.FreePageN+stats.PendingPageN)*tx.DB().Info().PageSize) - p.Bytes
		if excess <= 0 {
			return nil
		}
		most = int(min(pruneBatch, 16+excess/ample))
	}
	var seqs []uint64
	next := p.from
	for more := true; more; {
		var after []byte
		err := tx.Step(func() {
			seqs, after = seqs[:0], nil
			c := order.Cursor()
			for key, _ := c.Seek(next); key != nil && (!p.byAge || head(key) < second(p.Before)); key, _ = c.Next() {
				if len(p.victims)+len(seqs) == most {
					after = slices.Clone(key)
					break
				}
				seqs = append(seqs, tail(key))
			}
		})
		for i := 0; i < len(seqs) && err == nil; i++ {
			err = tx.Step(func() {
				// A damaged one goes too, though its entries in the indexes stay.
				if e, found, _ := fetch(records, seqs[i]); found && !slices.Contains(p.Keep, e.ENA) {
					p.victims = append(p.victims, e)
				}
			})
		}
		if err != nil {
			return err
		}
		next, more = after, after != nil && len(p.victims) < most
	}
	p.from, p.done = next, next == nil
	return nil
}
