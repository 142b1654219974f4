package supervisor

import (
	"time"

	"github.com/nicwarden/nicwarden/ereports"
)

const (
	// foldBurst ereports of a kind are posted as they come, and then one every foldEvery.
	foldBurst = 10
	foldEvery = 10 * time.Second
)

// A folder turns a storm of errors into a few counted ereports.
type folder map[foldKey]*fold

type foldKey struct {
	class  ereports.Class
	source string
}

type fold struct {
	busyUntil time.Time // when the whole burst will have been earned back
	held      ereports.Ereport
}

func (f *fold) admits(now time.Time) bool {
	if f.busyUntil.Sub(now) > (foldBurst-1)*foldEvery {
		return false
	}
	f.busyUntil = now.Add(max(0, f.busyUntil.Sub(now)) + foldEvery)
	return true
}

// add reports whether e is to be posted now. If not, due will return it.
func (fs folder) add(e ereports.Ereport, source string) bool {
	key := foldKey{e.Class, source}
	if fs[key] == nil {
		fs[key] = new(fold)
	}
	f := fs[key]
	if f.held.Count == 0 && f.admits(time.Now()) {
		return true
	}
	e.Count = max(1, e.Count) + f.held.Count
	f.held = e
	return false
}

// due returns the folded ereports whose turn has come, or all of them.
func (fs folder) due(all bool) (due []ereports.Ereport) {
	for key, f := range fs {
		switch now := time.Now(); {
		case f.held.Count > 0 && (all || f.admits(now)):
			due, f.held = append(due, f.held), ereports.Ereport{}
		case f.held.Count == 0 && now.After(f.busyUntil):
			delete(fs, key)
		}
	}
	return due
}
