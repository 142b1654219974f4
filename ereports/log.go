package ereports

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/boltfile"
)

const (
	format = 1
	// bufferSize bounds the ereports that wait for the disk.
	bufferSize = 4096
	// beganMark is the time from which the history is whole, in nanoseconds.
	beganMark = "began"
)

// A Log is the history of ereports. It is safe for concurrent use.
type Log struct {
	*store
	impatient bool
}

// A store is what a Log shares with its Impatient one.
type store struct {
	file   *boltfile.File
	writer *boltfile.Writer // nil if read-only

	mu       sync.Mutex
	pending  []Ereport         // guarded by mu
	stored   uint64            // guarded by mu; the last sequence number on disk
	doubtful uint64            // guarded by mu; the last one of a write that failed, and may be in the file all the same
	posted   chan struct{}     // guarded by mu; closed by the next Post
	overflow int               // guarded by mu; dropped and not yet accounted for in the log
	dropped  int               // guarded by mu; since Open
	marks    map[string]uint64 // guarded by mu
	moved    bool              // guarded by mu; marks are not all on disk
	watching map[string]string // guarded by mu; by NIC, the mark of its ongoing Watch
}

func newLog(path string) *Log {
	return &Log{store: &store{file: boltfile.New(path, format), marks: map[string]uint64{}}}
}

// Open opens or creates a log. It fails only if the file belongs to a newer
// release; Trouble tells of anything else, such as a reader that holds its lock.
func Open(path string) (*Log, error) {
	l := newLog(path)
	l.writer = boltfile.NewWriter(l.file, l.flush)
	if err := l.writer.Start(boltfile.ErrNewer); err != nil {
		return nil, err
	}
	return l, nil
}

// OpenReadOnly opens the log of a daemon that is not running. Only Read,
// Standing, Summarise, Watches and Close may be called on it.
func OpenReadOnly(path string) (*Log, error) {
	l := newLog(path)
	if err := l.file.OpenReadOnly(); err != nil {
		return nil, err
	}
	if err := l.load(); err != nil {
		l.file.Close()
		return nil, err
	}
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
	l.add(e)
	l.writer.Kick()
}

func (l *Log) add(e Ereport) {
	e.Seq = 0 // Its place gives it one.
	l.pending = append(l.pending, e)
	if l.posted != nil {
		close(l.posted)
		l.posted = nil
	}
}

// Last returns the Seq of the newest ereport, which is known once the file has opened.
func (l *Log) Last() (seq uint64, known bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stored + uint64(len(l.pending)), l.marks[beganMark] != 0
}

// Mark returns what SetMark last stored under a name, or 0.
func (l *Log) Mark(name string) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.marks[name]
}

// SetMark keeps a reader's place in the same file as the history, so that
// neither outlives the other. It never blocks.
func (l *Log) SetMark(name string, seq uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.marks[name] != seq {
		l.marks[name], l.moved = seq, true
		l.writer.Kick()
	}
}

func (l *Log) began() time.Time {
	if nanos := l.Mark(beganMark); nanos != 0 {
		return time.Unix(0, int64(nanos))
	}
	return time.Time{}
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
	l.mu.Lock()
	l.moved = l.moved || len(l.watching) > 0
	l.mu.Unlock()
	return l.writer.Close()
}

// load finds the end of the file and its marks. A damaged file has neither.
func (l *Log) load() error {
	var end uint64
	marks := map[string]uint64{}
	err := l.file.View(func(tx *boltfile.Tx) error {
		if tx.Bucket(recordBucket) == nil || tx.Bucket(markBucket) == nil {
			return nil
		}
		end = tx.Bucket(recordBucket).Sequence()
		return tx.Bucket(markBucket).ForEach(func(name, value []byte) error {
			marks[string(name)] = tail(value)
			return nil
		})
	})
	if err != nil && !errors.Is(err, boltfile.ErrDamaged) {
		return err // To write without knowing the end would overwrite the history.
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	// Numbering goes on in a file that replaces a damaged one, and
	// what a failed write has left is written again under the same numbers.
	if end > max(l.stored, l.doubtful) {
		l.stored = end
	}
	for name, n := range l.marks {
		if n != 0 || marks[name] != 0 { // A zero stays until the file has lost the mark.
			marks[name] = n
		}
	}
	l.marks = marks
	return nil
}

func (l *Log) flush() error {
	err := cmp.Or(l.file.Open(), l.load())
	if err == nil && l.Mark(beganMark) == 0 {
		l.SetMark(beganMark, uint64(time.Now().UnixNano()))
	}
	for err == nil {
		l.mu.Lock()
		batch, after, marks, moved := slices.Clip(l.pending), l.stored, maps.Clone(l.marks), l.moved
		l.moved = false
		l.mu.Unlock()
		if len(batch) == 0 && !moved {
			break
		}
		err = l.file.Update(func(tx *boltfile.Tx) error { return write(tx, batch, after, marks) })
		l.written(len(batch), err)
	}
	return err
}

func (l *Log) written(n int, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		l.moved, l.doubtful = true, l.stored+uint64(n)
		return
	}
	l.pending, l.stored = slices.Clone(l.pending[n:]), l.stored+uint64(n)
	if l.overflow > 0 {
		l.add(Ereport{
			Time: time.Now(), Class: LogOverflow, ENA: NewENA(),
			Detail: fmt.Sprintf("%d ereports were dropped because they could not be written", l.overflow),
		})
		l.overflow = 0
	}
}

func write(tx *boltfile.Tx, batch []Ereport, after uint64, marks map[string]uint64) error {
	t, err := openTables(tx)
	for i := 0; i < len(batch) && err == nil; i++ {
		err = t.add(after+1+uint64(i), batch[i])
	}
	if err != nil {
		return err
	}
	for name, n := range marks {
		switch key := []byte(name); {
		case n == 0:
			err = errors.Join(err, t.marks.Delete(key))
		case n != tail(t.marks.Get(key)):
			err = errors.Join(err, t.marks.Put(key, numbers(n)))
		}
	}
	return errors.Join(err, t.records.SetSequence(after+uint64(len(batch))))
}
