// Package state keeps each NIC's settings and unfinished recovery in bbolt.
// Memory is the master copy: a failing disk costs durability, never a replay.
package state

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nicwarden/nicwarden/internal/boltfile"
	"github.com/nicwarden/nicwarden/nic"
)

const format = 1

var bucket = []byte("nics")

// A Record is all that is kept about one NIC. Its maps must not be
// changed once it has been stored or returned.
type Record struct {
	Identity nic.Identity      `json:"identity"`
	Pinned   map[string]string `json:"pinned,omitempty"`
	// Boot names the boot in which the rest holds.
	Boot    string       `json:"boot"`
	Learned nic.Settings `json:"learned,omitempty"`
	// Owed are settings that would not come back after a reset.
	Owed     nic.Settings `json:"owed,omitempty"`
	Recovery Recovery     `json:"recovery,omitzero"`
}

// A Recovery is one that has begun and not ended. The zero value is none.
type Recovery struct {
	ENA     uint64    `json:"ena"`
	Began   time.Time `json:"began"`
	Cause   string    `json:"cause"`
	Rung    nic.Rung  `json:"rung"`    // the first rung that has not failed
	Carrier bool      `json:"carrier"` // the link was up, so it must come back
	Receive bool      `json:"receive"` // frames must arrive, too
	Hearsay bool      `json:"hearsay"` // the network may be to blame
	// Whole says that no reset has cost the host a setting since the last replay.
	Whole bool `json:"whole"`
}

// A Store holds the records. It is safe for concurrent use.
type Store struct {
	file   *boltfile.File
	writer *boltfile.Writer

	mu      sync.Mutex
	records map[string]Record // guarded by mu
	dirty   map[string]bool   // guarded by mu
	// unseen are pins that came from the disk after their record had been put.
	unseen map[string]map[string]string // guarded by mu
	loaded bool                         // guarded by mu
}

// Open opens or creates the store. It fails only if the file belongs to another
// process or a newer release; Trouble tells of anything else.
func Open(path string) (*Store, error) {
	s := &Store{file: boltfile.New(path, format), records: map[string]Record{}, dirty: map[string]bool{},
		unseen: map[string]map[string]string{}}
	s.writer = boltfile.NewWriter(s.file, s.flush)
	if err := s.writer.Start(); err != nil {
		return nil, err
	}
	return s, nil
}

// Records returns all records, in no particular order.
func (s *Store) Records() []Record {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.records))
}

// Get returns the record of a device, or an empty one.
func (s *Store) Get(id nic.Identity) Record {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.records[id.Key()]
}

// Put stores a record. It reaches the disk in the background.
func (s *Store) Put(r Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.put(r)
	s.writer.Kick()
}

func (s *Store) put(r Record) {
	key := r.Identity.Key()
	if unseen := s.unseen[key]; len(unseen) > 0 {
		maps.DeleteFunc(unseen, func(pin, _ string) bool { return r.Pinned[pin] != "" })
		pinned := maps.Clone(unseen)
		maps.Copy(pinned, r.Pinned)
		r.Pinned = pinned
	}
	s.records[key], s.dirty[key] = r, true
}

// Sync waits until all that was put is on the disk, or ctx ends.
func (s *Store) Sync(ctx context.Context) error { return s.writer.Sync(ctx) }

// Trouble lists what an operator should know about the file.
func (s *Store) Trouble() []string {
	var trouble []string
	if notice := s.file.Notice(); notice != "" {
		trouble = append(trouble, notice)
	}
	if err := s.writer.Err(); err != nil {
		trouble = append(trouble, fmt.Sprintf("settings are kept in memory only: %v", err))
	}
	return trouble
}

// Close writes what is pending, waiting a bounded time.
func (s *Store) Close() error { return s.writer.Close() }

func (s *Store) flush() error {
	s.mu.Lock()
	loaded := s.loaded
	s.mu.Unlock()
	if !loaded {
		if err := s.load(); err != nil {
			return err
		}
	}
	s.mu.Lock()
	batch := make(map[string]Record, len(s.dirty))
	for key := range s.dirty {
		batch[key] = s.records[key]
	}
	clear(s.dirty)
	s.mu.Unlock()
	if len(batch) == 0 {
		return s.file.Open()
	}
	err := s.file.Update(func(tx *bolt.Tx) error { return write(tx, batch) })
	if err != nil {
		s.rewrite() // The file may be replaced before the next try.
	}
	return err
}

func (s *Store) rewrite() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key := range s.records {
		s.dirty[key] = true
	}
}

func write(tx *bolt.Tx, batch map[string]Record) error {
	b, err := tx.CreateBucketIfNotExists(bucket)
	if err != nil {
		return err
	}
	for key, r := range batch {
		value, err := boltfile.Seal([]byte(key), r)
		if err != nil {
			return err
		}
		if err := b.Put([]byte(key), value); err != nil {
			return err
		}
	}
	return nil
}

// load reads the file. If some records are damaged, the file is set aside and
// the sound ones move to its successor.
func (s *Store) load() error {
	openErr := s.file.Open()
	var stored []Record
	var damage error
	err := s.file.View(func(tx *bolt.Tx) error {
		b := tx.Bucket(bucket)
		if b == nil {
			return nil
		}
		return b.ForEach(func(key, value []byte) error {
			if r, err := boltfile.Unseal[Record](key, value); err != nil {
				damage = fmt.Errorf("%w (the record of %q fails its checksum)", err, key)
			} else {
				stored = append(stored, r)
			}
			return nil
		})
	})
	if errors.Is(err, boltfile.ErrDamaged) {
		damage = boltfile.ErrDamaged
	} else if err != nil {
		if openErr != nil {
			return openErr
		}
		return err
	}
	s.merge(stored)
	if damage != nil {
		s.rewrite()
		return s.file.SetAside(damage)
	}
	return nil
}

// merge adds what the disk held. If that comes late, records put in the
// meantime are newer, but know nothing of the pins.
func (s *Store) merge(stored []Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range stored {
		key := r.Identity.Key()
		if newer, ok := s.records[key]; ok {
			s.unseen[key] = r.Pinned
			s.put(newer)
		} else {
			s.records[key] = r
		}
	}
	s.loaded = true
}
