package boltfile

import (
	"errors"
	"fmt"

	bolt "go.etcd.io/bbolt"
)

// small is the start of a file, which is loaded as one. Most files are no longer.
const small = 256 << 10

// A Tx is a transaction whose pages are loaded as it comes to them. The function
// that is given one is abandoned at each page that is missing, and called again.
// So it must change nothing outside the transaction that a second call would not put right.
type Tx struct {
	*bolt.Tx
	pager     *pager
	impatient bool
	end       int64  // of the pages in use
	last      extent // that was loaded
}

// Step runs a part of the transaction that only reads. At a missing page only that
// part starts again, which keeps a loop over many pages from taking quadratic time.
func (tx *Tx) Step(read func()) error {
	if !tx.Writable() { // A commit comes back to the pages.
		defer tx.pager.letGo(tx, tx.pager.holding(tx))
	}
	return tx.repeat(func() error {
		read()
		return nil
	})
}

func (tx *Tx) repeat(fn func() error) error {
	for loaded := missingPage(-1); ; {
		err := tx.try(fn)
		missing, ok := errors.AsType[missingPage](err)
		if !ok {
			return err
		}
		if missing == loaded { // As with a hole in a file on a full tmpfs.
			return fmt.Errorf("offset %d can be read, but not mapped", int64(missing))
		}
		loaded = missing
		if err := tx.load(extent{int64(missing), int64(missing) + 1}); err != nil {
			return err
		}
	}
}

// A missingPage is an offset in the file.
type missingPage int64

func (m missingPage) Error() string { return fmt.Sprintf("offset %d is not loaded", int64(m)) }

// try turns a fault in the map into a missingPage. It needs guard above it.
func (tx *Tx) try(fn func() error) (err error) {
	defer func() {
		r := recover()
		if fault, ok := r.(interface{ Addr() uintptr }); ok && fault.Addr()-tx.pager.base < uintptr(tx.end) {
			err = missingPage(fault.Addr() - tx.pager.base)
		} else if r != nil {
			panic(r)
		}
	}()
	return fn()
}

// catch is try, and turns any other panic into ErrDamaged.
func (tx *Tx) catch(fn func() error) error {
	return guard(func() error { return tx.try(fn) })
}

// load takes twice as much each time while the reading is sequential, as in a large value.
func (tx *Tx) load(need extent) error {
	need = need.pages()
	wide := need
	if need.from < small {
		wide = extent{0, max(need.to, small)}
	} else if need.from == tx.last.to {
		wide.to = max(need.to, need.from+2*tx.last.size())
	}
	need.to, wide.to = min(need.to, tx.end), min(wide.to, tx.end)
	tx.last = wide
	err := tx.pager.load(tx, wide)
	if err != nil && wide != need && !errors.Is(err, ErrSlow) { // The trouble may be with a neighbour.
		tx.last = need
		err = tx.pager.load(tx, need)
	}
	return err
}
