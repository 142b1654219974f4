package state

import (
	"encoding/json"
	"maps"
)

var noteBucket = []byte("notes")

// PutNote stores a JSON value for another package, or with nil deletes it. It
// reaches the disk in the background.
func (s *Store) PutNote(key string, value json.RawMessage) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.notes[key], s.dirtyNotes[key] = value, true
	if value == nil {
		delete(s.notes, key)
	}
	s.writer.Kick()
}

// Notes returns all notes. If whole is false, the disk has yet to give its own.
func (s *Store) Notes() (notes map[string]json.RawMessage, whole bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.notes), s.loaded
}
