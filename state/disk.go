package state

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"

	bolt "go.etcd.io/bbolt"

	"github.com/nicwarden/nicwarden/internal/base/boltfile"
)

const format = 1

var recordBucket = []byte("nics")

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
	records, notes := take(s.records, s.dirty), take(s.notes, s.dirtyNotes)
	s.mu.Unlock()
	if len(records)+len(notes) == 0 {
		return s.file.Open()
	}
	err := s.file.Update(func(tx *bolt.Tx) error {
		return errors.Join(write(tx, recordBucket, records), write(tx, noteBucket, notes))
	})
	if err != nil { // The file may be replaced before the next try.
		s.rewrite()
		s.mu.Lock()
		defer s.mu.Unlock()
		for key := range notes {
			s.dirtyNotes[key] = true
		}
	}
	return err
}

// take returns the dirty items, with nil for those that are gone.
func take[T any](items map[string]T, dirty map[string]bool) map[string]*T {
	batch := make(map[string]*T, len(dirty))
	for key := range dirty {
		batch[key] = nil
		if item, ok := items[key]; ok {
			batch[key] = &item
		}
	}
	clear(dirty)
	return batch
}

func (s *Store) rewrite() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key := range s.records {
		s.dirty[key] = true
	}
	for key := range s.notes {
		s.dirtyNotes[key] = true
	}
}

func write[T any](tx *bolt.Tx, bucket []byte, batch map[string]*T) error {
	b, err := tx.CreateBucketIfNotExists(bucket)
	for key, item := range batch {
		var value []byte
		switch {
		case err != nil:
		case item == nil:
			err = b.Delete([]byte(key))
		default:
			if value, err = boltfile.Seal([]byte(key), item); err == nil {
				err = b.Put([]byte(key), value)
			}
		}
	}
	return err
}

// contents is what a file holds.
type contents struct {
	records map[string]Record
	notes   map[string]json.RawMessage
	damage  error
}

func (c *contents) read(tx *bolt.Tx) error {
	c.records, c.notes = map[string]Record{}, map[string]json.RawMessage{}
	c.damage = cmp.Or(read(tx, recordBucket, c.records), read(tx, noteBucket, c.notes))
	return nil
}

// read takes the sound items, and names a damaged one.
func read[T any](tx *bolt.Tx, bucket []byte, into map[string]T) (damage error) {
	if tx.Bucket(bucket) == nil {
		return nil
	}
	c := tx.Bucket(bucket).Cursor()
	for key, value := c.First(); key != nil; key, value = c.Next() {
		if item, err := boltfile.Unseal[T](key, value); err != nil {
			damage = fmt.Errorf("%w (the record of %q fails its checksum)", err, key)
		} else {
			into[string(key)] = item
		}
	}
	return damage
}

// load reads the file. If some records are damaged, the file is set aside and
// the sound ones move to its successor.
func (s *Store) load() error {
	openErr := s.file.Open()
	var stored contents
	if err := s.file.View(stored.read); errors.Is(err, boltfile.ErrDamaged) {
		stored.damage = boltfile.ErrDamaged
	} else if err != nil {
		return cmp.Or(openErr, err)
	}
	s.merge(stored)
	if stored.damage != nil {
		s.rewrite()
		return s.file.SetAside(stored.damage)
	}
	return nil
}

// merge adds what the disk held. If that comes late, records put in the
// meantime are newer, but know nothing of the pins.
func (s *Store) merge(stored contents) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, r := range stored.records {
		if newer, ok := s.records[key]; ok {
			s.unseen[key] = r.Pinned
			s.put(newer)
		} else {
			s.records[key] = r
		}
	}
	for key, note := range stored.notes {
		if !s.dirtyNotes[key] {
			s.notes[key] = note
		}
	}
	s.loaded = true
}

// ReadNotes returns the notes of a daemon that is not running.
func ReadNotes(path string) (map[string]json.RawMessage, error) {
	file := boltfile.New(path, format)
	defer file.Close()
	if err := file.OpenReadOnly(); err != nil {
		return nil, err
	}
	var stored contents
	err := file.View(stored.read)
	return stored.notes, err
}
