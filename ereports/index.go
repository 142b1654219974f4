package ereports

import (
	"encoding/binary"
	"errors"
	"strings"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nicwarden/nicwarden/internal/base/boltfile"
)

// Every key ends in a sequence number, so order does not depend on the clock.
// The indexes have no values, and only say where to look.
var (
	recordBucket = []byte("ereports")
	timeBucket   = []byte("by-time")
	enaBucket    = []byte("by-ena")
	// seriesBucket has a bucket for each pair of NIC and class.
	seriesBucket = []byte("by-series")
	markBucket   = []byte("marks")
)

func numbers(ns ...uint64) (key []byte) {
	for _, n := range ns {
		key = binary.BigEndian.AppendUint64(key, n)
	}
	return key
}

// head and tail return a key's first and last number.
func head(key []byte) uint64 { return tail(key[:min(8, len(key))]) }

func tail(key []byte) uint64 {
	if len(key) < 8 {
		return 0
	}
	return binary.BigEndian.Uint64(key[len(key)-8:])
}

// second sorts as times do, also before 1970.
func second(t time.Time) uint64 { return uint64(t.Unix()) ^ 1<<63 }

func seriesName(e Ereport) []byte {
	return []byte(strings.Join([]string{string(e.Class), e.Address, e.MAC, e.NIC}, "\x00"))
}

func seriesSubject(name []byte) Ereport {
	parts := append(strings.SplitN(string(name), "\x00", 4), "", "", "")
	return Ereport{Class: Class(parts[0]), Address: parts[1], MAC: parts[2], NIC: parts[3]}
}

// tables are the buckets of a write transaction.
type tables struct {
	tx                                  *boltfile.Tx
	records, times, enas, series, marks *bolt.Bucket
}

func openTables(tx *boltfile.Tx) (t tables, err error) {
	open := func(name []byte) *bolt.Bucket {
		b, bucketErr := tx.CreateBucketIfNotExists(name)
		if err = errors.Join(err, bucketErr); b != nil {
			b.FillPercent = 1 // Keys nearly always grow.
		}
		return b
	}
	t = tables{tx, open(recordBucket), open(timeBucket), open(enaBucket), open(seriesBucket), open(markBucket)}
	return t, err
}

// visit loads the pages that an ereport belongs on, and those of as many entries after it.
// A page that a change found missing would have the whole transaction begin again.
func (t tables) visit(seq uint64, e Ereport, after int) error {
	look := func(b *bolt.Bucket, key []byte) {
		c := b.Cursor()
		key, _ = c.Seek(key)
		for n := 0; n < after && key != nil; n++ {
			key, _ = c.Next()
		}
	}
	return t.tx.Step(func() {
		look(t.records, numbers(seq))
		look(t.times, numbers(second(e.Time), seq))
		look(t.enas, numbers(uint64(e.ENA), seq))
		if series := t.series.Bucket(seriesName(e)); series != nil {
			look(series, numbers(seq))
		}
	})
}

func (t tables) add(seq uint64, e Ereport) error {
	key := numbers(seq)
	value, err := boltfile.Seal(key, e)
	if err != nil {
		return err
	}
	if err := t.visit(seq, e, 0); err != nil {
		return err
	}
	series, err := t.series.CreateBucketIfNotExists(seriesName(e))
	if err != nil {
		return err
	}
	series.FillPercent = 1
	return errors.Join(t.records.Put(key, value), series.Put(key, nil),
		t.times.Put(numbers(second(e.Time), seq), nil), t.enas.Put(numbers(uint64(e.ENA), seq), nil))
}

// removeAll also loads the page after each series' last victim, which the commit may merge with.
func (t tables) removeAll(victims []Ereport) error {
	const smallestEntry = 24 // bytes
	last := map[string]Ereport{}
	for _, e := range victims {
		last[string(seriesName(e))] = e
		if err := t.remove(e); err != nil {
			return err
		}
	}
	for _, e := range last {
		if err := t.visit(e.Seq, e, t.tx.DB().Info().PageSize/smallestEntry); err != nil {
			return err
		}
	}
	return t.sweep()
}

func (t tables) remove(e Ereport) error {
	if err := t.visit(e.Seq, e, 0); err != nil {
		return err
	}
	key := numbers(e.Seq)
	err := errors.Join(t.records.Delete(key), t.times.Delete(numbers(second(e.Time), e.Seq)), t.enas.Delete(numbers(uint64(e.ENA), e.Seq)))
	if series := t.series.Bucket(seriesName(e)); series != nil {
		return errors.Join(err, series.Delete(key))
	}
	return err
}

// sweep removes the series that have become empty.
func (t tables) sweep() error {
	var empty [][]byte
	err := t.series.ForEachBucket(func(name []byte) error {
		return t.tx.Step(func() {
			if firstOf(t.series.Bucket(name).Cursor().First()) == nil {
				empty = append(empty, name)
			}
		})
	})
	for _, name := range empty {
		err = errors.Join(err, t.series.DeleteBucket(name))
	}
	return err
}

// fetch returns found unset for an ereport that has been pruned.
func fetch(records *bolt.Bucket, seq uint64) (e Ereport, found bool, err error) {
	key := numbers(seq)
	value := records.Get(key)
	if value != nil {
		e, err = boltfile.Unseal[Ereport](key, value)
	}
	e.Seq = seq
	return e, value != nil, err
}
