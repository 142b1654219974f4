// Package boltfile makes a bbolt file safe to depend on from a daemon that
// must outlive its disk: it has a format version, it is verified before use,
// trouble with it comes back as an error, never as a panic, and a disk that
// hangs holds up only those who use the file.
package boltfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	bolt "go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"
)

var (
	// ErrNewer is returned for a file that a later release wrote.
	ErrNewer = errors.New("was written by a newer nicwarden; upgrade, or move the file away")
	// ErrLocked is returned for a file that another process has open.
	ErrLocked = errors.New("is in use by another process")
	// ErrDamaged is returned for a file or record that cannot be trusted.
	ErrDamaged = errors.New("is damaged")

	errClosed   = errors.New("is closed")
	errNotOpen  = errors.New("is not open")
	errCutShort = fmt.Errorf("%w (it is cut short)", ErrDamaged)
)

const lockWait = 200 * time.Millisecond

var metaBucket, formatKey = []byte("meta"), []byte("format")

// A File is a bbolt database that is opened when it can be. The views and Release
// may be called from anywhere; the other methods from one goroutine at a time.
type File struct {
	verifier atomic.Int64 // the child that checks the file, while one does

	path     string
	format   int
	leastMap int64

	mu     sync.Mutex
	db     *database // guarded by mu; nil until opened
	notice string    // guarded by mu
	closed bool      // guarded by mu
	// upgrade is set while db is traded for a writable or a wider one, and then closed.
	upgrade chan struct{} // guarded by mu
}

// New returns a File for the given format version. It does not touch the disk.
func New(path string, format int) *File { return &File{path: path, format: format, leastMap: leastMap} }

// Notice says where a damaged file was moved, if one was.
func (f *File) Notice() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.notice
}

// Open verifies and opens the file, or creates it. A damaged file is set aside.
// If writing is impossible, Open says why, but View may still work.
func (f *File) Open() error {
	if db := f.current(); db != nil && !db.bolt.IsReadOnly() {
		return nil
	} else if db != nil { // Its own lock is in the way, so it is closed meanwhile.
		defer f.beginUpgrade()()
	}
	err := f.openWritable()
	if err != nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewer) {
		_ = f.open(true) // err is the one to tell.
	}
	return f.named(err)
}

func (f *File) beginUpgrade() (end func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.upgrade = make(chan struct{})
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		close(f.upgrade)
		f.upgrade = nil
	}
}

// OpenReadOnly opens an existing file, and never changes it. Only its size and
// format are verified, so that a query does not cost a walk of the whole file,
// and what is sound in a damaged one can be read.
func (f *File) OpenReadOnly() error {
	if _, err := os.Stat(f.path); err != nil {
		return err
	}
	if err := f.verify(outline); err != nil {
		return f.named(err)
	}
	return f.named(f.open(true))
}

func (f *File) openWritable() error {
	if db := f.current(); db == nil {
		if err := f.verify(thorough); errors.Is(err, ErrDamaged) {
			return f.SetAside(err)
		} else if err != nil {
			return err
		}
	}
	err := f.open(false)
	if errors.Is(err, syscall.ENOMEM) { // Address space is limited, so the map grows with the file.
		f.leastMap = small
		err = f.open(false)
	}
	return err
}

// SetAside renames the file, never over another, and starts an empty one.
func (f *File) SetAside(why error) error {
	f.swap(nil)
	base := f.path + ".damaged-" + time.Now().UTC().Format("20060102T150405Z")
	aside := base
	for n := 2; exists(aside); n++ {
		aside = base + "-" + strconv.Itoa(n)
	}
	if err := os.Rename(f.path, aside); err != nil {
		return fmt.Errorf("%w, and cannot be set aside: %w", why, err)
	}
	f.mu.Lock()
	f.notice = fmt.Sprintf("%v; it was set aside as %s", f.named(why), aside)
	f.mu.Unlock()
	return f.open(false)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func (f *File) open(readOnly bool) error {
	f.swap(nil)
	if info, err := os.Stat(f.path); !readOnly && (errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0) {
		if err := f.create(); err != nil {
			return err
		}
	}
	return guard(func() error {
		db, err := openDatabase(f.path, readOnly, f.leastMap)
		if err == nil && !f.swap(db) {
			return errClosed
		}
		return err
	})
}

// create makes the file under another name first, so that a full disk or a
// crash leaves no half-written file to be taken for a damaged one.
func (f *File) create() error {
	fresh := f.path + ".new"
	_ = os.Remove(fresh)
	defer os.Remove(fresh) //nolint:errcheck // It is gone after the rename.
	db, err := openBolt(fresh, bolt.Options{})
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bolt.Tx) error {
		meta, err := tx.CreateBucket(metaBucket)
		if err != nil {
			return err
		}
		return meta.Put(formatKey, []byte(strconv.Itoa(f.format)))
	})
	if err := errors.Join(err, db.Close()); err != nil {
		return err
	}
	return os.Rename(fresh, f.path)
}

func (f *File) current() *database {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.db
}

// swap installs db and closes its predecessor. It reports false after Close.
func (f *File) swap(db *database) bool {
	f.mu.Lock()
	old, closed := f.db, f.closed
	f.db = db
	if closed && db != nil {
		f.db, old = nil, db
	}
	f.mu.Unlock()
	if old != nil {
		old.close()
	}
	return !closed
}

// Update runs a write transaction, first opening the file if need be. See Tx for what fn may do.
func (f *File) Update(fn func(*Tx) error) error {
	if err := f.Open(); err != nil {
		return err
	}
	update := func() error { return f.current().update(fn) }
	err := guard(update)
	for errors.Is(err, berrors.ErrMaxSizeReached) {
		if err = f.widen(); err == nil {
			err = guard(update)
		}
	}
	if errors.Is(err, ErrDamaged) || errors.Is(err, errUnsettled) {
		f.swap(nil) // The next Open verifies it.
	}
	return f.named(err)
}

// widen opens the file again with a larger map.
func (f *File) widen() error {
	defer f.beginUpgrade()()
	f.leastMap = 2 * f.current().pager.size
	return f.open(false)
}

// View runs a read transaction, and waits for the disk as long as that takes.
// It also waits out a try to open the file for writing. See Tx for what fn may do.
func (f *File) View(fn func(*Tx) error) error { return f.view(false, fn) }

// ViewInTime is View, but returns ErrSlow if a page has not come within Patience.
func (f *File) ViewInTime(fn func(*Tx) error) error { return f.view(true, fn) }

// Release gives up the loaded pages now, and not a second after their use.
func (f *File) Release() {
	if db := f.current(); db != nil {
		db.pager.release()
	}
}

func (f *File) view(impatient bool, fn func(*Tx) error) error {
	for {
		f.mu.Lock()
		db, upgrade := f.db, f.upgrade
		f.mu.Unlock()
		if db == nil {
			if !ends(upgrade, impatient) {
				return f.named(errNotOpen)
			}
			continue
		}
		if err := guard(func() error { return db.view(impatient, fn) }); !errors.Is(err, berrors.ErrDatabaseNotOpen) {
			return f.named(err)
		}
	}
}

// ends reports whether work is under way, and then ends, for the impatient in time.
func ends(done <-chan struct{}, impatient bool) bool {
	if done == nil {
		return false
	}
	var late <-chan time.Time
	if impatient {
		late = time.After(Patience)
	}
	select {
	case <-done:
		return true
	case <-late:
		return false
	}
}

// Close closes the file for good.
func (f *File) Close() {
	f.mu.Lock()
	f.closed = true
	f.mu.Unlock()
	f.swap(nil)
}

func (f *File) named(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, ErrDamaged), errors.Is(err, ErrNewer), errors.Is(err, ErrLocked), errors.Is(err, errNotOpen):
		return fmt.Errorf("%s %w", f.path, err)
	}
	return fmt.Errorf("%s: %w", f.path, err)
}

// guard turns bbolt's panics, and faults in its memory map, into ErrDamaged.
func guard(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%w (%v)", ErrDamaged, r)
		}
	}()
	return fn()
}
