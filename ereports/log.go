package ereports

import (
	"encoding/binary"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nicwarden/nicwarden/internal/boltfile"
)

const (
	format = 1
	// bufferSize bounds the ereports that wait for the disk.
	bufferSize = 4096
	// readBatch bounds a read transaction, so that a slow reader holds none open.
	readBatch = 512
)

// Keys are sequence numbers, so order does not depend on the clock.
var bucket = []byte("ereports")

// A Log is the history of ereports. It is safe for concurrent use.
type Log struct {
	file   *boltfile.File
	writer *boltfile.Writer // nil if read-only

	mu       sync.Mutex
	pending  []Ereport // guarded by mu
	stored   uint64    // guarded by mu; the last sequence number on disk
	overflow int       // guarded by mu; dropped and not yet accounted for in the log
	dropped  int       // guarded by mu; since Open
}

// Open opens or creates a log. It fails only if the file belongs to another
// process or a newer release; Trouble tells of anything else.
func Open(path string) (*Log, error) {
	l := &Log{file: boltfile.New(path, format)}
	l.writer = boltfile.NewWriter(l.file, l.flush)
	if err := l.writer.Start(); err != nil {
		return nil, err
	}
	return l, nil
}

// OpenReadOnly opens the log of a daemon that is not running. Only Read and
// Close may be called on it.
func OpenReadOnly(path string) (*Log, error) {
	l := &Log{file: boltfile.New(path, format)}
	if err := l.file.OpenReadOnly(); err != nil {
		return nil, err
	}
	l.findEnd()
	return l, nil
}

// Post adds an ereport, and never blocks. While the disk fails, ereports wait
// in a bounded buffer; past that the newest are dropped and counted, since the
// first ones hold the cause.
func (l *Log) Post(e Ereport) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.pending) >= bufferSize {
		l.overflow++
		l.dropped++
		return
	}
	l.pending = append(l.pending, e)
	l.writer.Kick()
}

// Trouble lists what an operator should know about the file.
func (l *Log) Trouble() []string {
	var trouble []string
	if notice := l.file.Notice(); notice != "" {
		trouble = append(trouble, notice)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.writer.Err(); err != nil {
		trouble = append(trouble, fmt.Sprintf("%d ereports wait in memory: %v", len(l.pending), err))
	}
	if l.dropped > 0 {
		trouble = append(trouble, fmt.Sprintf("%d ereports were dropped while the buffer was full", l.dropped))
	}
	return trouble
}

// Close writes what is pending, waiting a bounded time.
func (l *Log) Close() error {
	if l.writer == nil {
		l.file.Close()
		return nil
	}
	return l.writer.Close()
}

func (l *Log) findEnd() {
	_ = l.file.View(func(tx *bolt.Tx) error { // An unreadable file shows no ereports.
		if b := tx.Bucket(bucket); b != nil {
			end := b.Sequence()
			l.mu.Lock()
			defer l.mu.Unlock()
			l.stored = end
		}
		return nil
	})
}

func (l *Log) flush() error {
	err := l.file.Open()
	l.findEnd()
	for err == nil {
		l.mu.Lock()
		batch := slices.Clip(l.pending)
		l.mu.Unlock()
		if len(batch) == 0 {
			break
		}
		var end uint64
		if err = l.file.Update(func(tx *bolt.Tx) (err error) {
			end, err = write(tx, batch)
			return err
		}); err == nil {
			l.written(len(batch), end)
		}
	}
	return err
}

func (l *Log) written(n int, end uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pending, l.stored = slices.Clone(l.pending[n:]), end
	if l.overflow > 0 {
		l.pending = append(l.pending, Ereport{
			Time: time.Now(), Class: LogOverflow, ENA: NewENA(),
			Detail: fmt.Sprintf("%d ereports were dropped because they could not be written", l.overflow),
		})
		l.overflow = 0
	}
}

func sequenceKey(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func write(tx *bolt.Tx, batch []Ereport) (end uint64, err error) {
	b, err := tx.CreateBucketIfNotExists(bucket)
	if err != nil {
		return 0, err
	}
	b.FillPercent = 1 // Keys only ever grow.
	for _, e := range batch {
		if end, err = b.NextSequence(); err != nil {
			return 0, err
		}
		key := sequenceKey(end)
		value, err := boltfile.Seal(key, e)
		if err != nil {
			return 0, err
		}
		if err := b.Put(key, value); err != nil {
			return 0, err
		}
	}
	return end, nil
}

// Read yields the history, oldest first, including what waits for the disk.
// If some of it is unreadable, it yields the rest and then one error.
func (l *Log) Read() iter.Seq2[Ereport, error] {
	return func(yield func(Ereport, error) bool) {
		l.mu.Lock()
		pending, end := slices.Clip(l.pending), l.stored
		l.mu.Unlock()
		r := reader{next: 1, end: end}
		var err error
		for err == nil && r.next <= end {
			err = l.file.View(r.fill)
			for _, e := range r.batch {
				if !yield(e, nil) {
					return
				}
			}
			r.batch = r.batch[:0]
		}
		for _, e := range pending {
			if !yield(e, nil) {
				return
			}
		}
		if err == nil && r.damaged > 0 {
			err = fmt.Errorf("%d damaged ereports were left out", r.damaged)
		}
		if err != nil {
			yield(Ereport{}, err)
		}
	}
}

// A reader walks the stored ereports a batch at a time.
type reader struct {
	next, end uint64
	batch     []Ereport
	damaged   int
}

func (r *reader) fill(tx *bolt.Tx) error {
	b := tx.Bucket(bucket)
	if b == nil {
		r.next = r.end + 1
		return nil
	}
	for ; r.next <= r.end && len(r.batch) < readBatch; r.next++ {
		key := sequenceKey(r.next)
		if e, err := boltfile.Unseal[Ereport](key, b.Get(key)); err != nil {
			r.damaged++
		} else {
			r.batch = append(r.batch, e)
		}
	}
	return nil
}
