package boltfile

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math/bits"
	"os"

	bolt "go.etcd.io/bbolt"
	berrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"
)

// leastMap is address space, not memory. It holds a history of the default size.
const leastMap = 512 << 20

// errUnsettled is for a database that must be opened again before it is written to.
var errUnsettled = errors.New("a write failed as it was being committed")

// A database is an open bbolt file, and the pager of its map.
type database struct {
	bolt     *bolt.DB
	pager    *pager
	pageSize int
}

func openBolt(path string, o bolt.Options) (*bolt.DB, error) {
	o.Timeout = lockWait
	db, err := bolt.Open(path, 0o600, &o)
	if errors.Is(err, berrors.ErrTimeout) {
		return nil, ErrLocked
	}
	return db, err
}

// openDatabase gives the file room to grow. bbolt would move a map that it outgrew
// from under the pager, so such a write fails with ErrMaxSizeReached instead.
func openDatabase(path string, readOnly bool, least int64) (*database, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if readOnly { // Its lock keeps the file from growing.
		least = small
	}
	size := 1 << bits.Len64(uint64(max(least, 2*info.Size())-1)) // bbolt takes a power of two as it is.
	var file *os.File
	db, err := openBolt(path, bolt.Options{ReadOnly: readOnly, InitialMmapSize: size, MaxSize: size - 1,
		OpenFile: func(path string, flag int, mode os.FileMode) (_ *os.File, err error) {
			file, err = openCached(path, flag, mode)
			return file, err
		}})
	if err != nil {
		return nil, err
	}
	p, err := newPager(file, db.Info().Data, int64(size), extent{0, 2 * int64(db.Info().PageSize)})
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &database{db, p, db.Info().PageSize}, nil
}

// openCached reads what bbolt touches before there is a pager.
func openCached(path string, flag int, mode os.FileMode) (*os.File, error) {
	// mmap would write the time of access with the lock of the address space held.
	file, err := os.OpenFile(path, flag|unix.O_NOATIME, mode)
	if errors.Is(err, unix.EPERM) { // Only its owner may ask for that.
		file, err = os.OpenFile(path, flag, mode)
	}
	if err != nil {
		return nil, err
	}
	if m, err := readMeta(file, os.Getpagesize()); err == nil { // bbolt tells what is wrong.
		_ = cache(file, m.freelist)
	}
	return file, nil
}

// These are bbolt's, at its format 2.
type (
	pageHeader struct {
		ID           uint64
		Flags, Count uint16
		Overflow     uint32
	}
	metaPage struct {
		pageHeader
		Magic, Version, PageSize, Flags             uint32
		Root, Sequence, Freelist, Pages, TxID, Hash uint64
	}
)

// A layout is where the last commit has left things.
type layout struct {
	end      int64
	freelist extent
}

func readAt[T pageHeader | metaPage](file io.ReaderAt, offset int64) (v T, raw []byte, err error) {
	raw = make([]byte, binary.Size(v))
	if _, err := file.ReadAt(raw, offset); err != nil {
		return v, nil, err
	}
	_, err = binary.Decode(raw, binary.NativeEndian, &v)
	return v, raw, err
}

// newestMeta takes the newer of the meta pages that are sound, as bbolt does.
func newestMeta(file io.ReaderAt, pageSize int) (newest metaPage, err error) {
	for i := range int64(2) {
		m, raw, err := readAt[metaPage](file, i*cmp.Or(int64(newest.PageSize), int64(pageSize)))
		if err != nil {
			return metaPage{}, err
		}
		hash := fnv.New64a()
		_, _ = hash.Write(raw[binary.Size(m.pageHeader) : len(raw)-binary.Size(m.Hash)])
		if hash.Sum64() == m.Hash && m.TxID >= newest.TxID {
			newest = m
		}
	}
	if newest.PageSize == 0 {
		return metaPage{}, fmt.Errorf("%w (neither meta page is sound)", ErrDamaged)
	}
	return newest, nil
}

func readMeta(file *os.File, pageSize int) (layout, error) {
	newest, err := newestMeta(file, pageSize)
	if err != nil {
		return layout{}, err
	}
	if newest.Freelist >= newest.Pages {
		return layout{}, fmt.Errorf("%w (it has no list of free pages)", ErrDamaged)
	}
	page := int64(newest.PageSize)
	end, from := int64(newest.Pages)*page, int64(newest.Freelist)*page
	header, _, err := readAt[pageHeader](file, from)
	return layout{end, extent{from, min(end, from+(1+int64(header.Overflow))*page)}}, err
}

func (d *database) view(impatient bool, fn func(*Tx) error) error {
	// If the file has been emptied or overwritten, bbolt would panic with its locks held.
	if err := d.pager.withMeta(func(pages []byte) error {
		_, err := newestMeta(bytes.NewReader(pages), d.pageSize)
		return err
	}); err != nil {
		return err
	}
	return d.bolt.View(func(inner *bolt.Tx) error {
		tx := &Tx{Tx: inner, pager: d.pager, impatient: impatient, end: min(inner.Size(), d.pager.size)}
		defer d.pager.letGo(tx, 0)
		return tx.repeat(func() error { return fn(tx) })
	})
}

// update rolls back at a missing page, and begins again.
func (d *database) update(fn func(*Tx) error) error {
	m, err := readMeta(d.pager.file, d.pageSize)
	if errors.Is(err, io.EOF) {
		return errCutShort
	} else if err != nil {
		return err
	}
	tx := &Tx{pager: d.pager, end: min(m.end, d.pager.size)}
	defer d.pager.letGo(tx, 0)
	if err := tx.load(m.freelist); err != nil { // A rollback reads it.
		return err
	}
	// The file doubles while it is small, as it would with a map that grew.
	d.bolt.AllocSize = int(min(m.end, 16<<20))
	return tx.repeat(func() error {
		err := tx.catch(func() error {
			return d.bolt.Update(func(inner *bolt.Tx) error {
				tx.Tx = inner
				// After an error bbolt need not read the list of free pages again, as it does after a panic.
				return tx.catch(func() error { return fn(tx) })
			})
		})
		// The rollback itself panics, and keeps the write lock, if that list is
		// damaged, or is a new one because only the sync of the meta page has failed.
		if tx.Tx != nil && tx.DB() != nil {
			return errors.Join(errUnsettled, tx.Rollback())
		}
		return err
	})
}

func (d *database) close() {
	d.pager.close(func() { _ = d.bolt.Close() }) // Every transaction was synced when it ended.
}
