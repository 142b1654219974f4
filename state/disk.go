package state

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"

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
	sealedRecords, recordErr := seal(records)
	sealedNotes, noteErr := seal(notes)
	err := errors.Join(recordErr, noteErr)
	if err == nil {
		err = s.file.Update(func(tx *boltfile.Tx) error {
			return errors.Join(write(tx, recordBucket, sealedRecords), write(tx, noteBucket, sealedNotes))
		})
	}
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

// seal encodes a batch once, since its transaction may begin several times.
func seal[T any](batch map[string]*T) (values map[string][]byte, err error) {
	values = make(map[string][]byte, len(batch))
	for key, item := range batch {
		values[key] = nil
		if item != nil && err == nil {
			values[key], err = boltfile.Seal([]byte(key), item)
		}
	}
	return values, err
}

func write(tx *boltfile.Tx, bucket []byte, values map[string][]byte) error {
	b, err := tx.CreateBucketIfNotExists(bucket)
	for key, value := range values {
		switch {
		case err != nil:
		case value == nil:
			err = b.Delete([]byte(key))
		default:
			err = b.Put([]byte(key), value)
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

// read goes on where an earlier call was abandoned.
func (c *contents) read(tx *boltfile.Tx) error {
	c.damage = cmp.Or(read(tx, recordBucket, c.records), read(tx, noteBucket, c.notes))
	return nil
}

func newContents() *contents {
	return &contents{records: map[string]Record{}, notes: map[string]json.RawMessage{}}
}

// read takes the sound items that it has not taken yet, and names a damaged one.
func read[T any](tx *boltfile.Tx, bucket []byte, into map[string]T) (damage error) {
	if tx.Bucket(bucket) == nil {
		return nil
	}
	c := tx.Bucket(bucket).Cursor()
	for key, value := c.First(); key != nil; key, value = c.Next() {
		if _, taken := into[string(key)]; taken {
			continue
		}
		if item, err := boltfile.Unseal[T](key, value); err != nil {
			damage = fmt.Errorf("%w (the record of %q fails its checksum)", err, string(key))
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
	stored := newContents()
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
func (s *Store) merge(stored *contents) {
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
	stored := newContents()
	err := file.View(stored.read)
	return stored.notes, err
}
