package boltfile

import (
	"time"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// Release takes the pages that were read out of the process's resident memory,
// which would otherwise grow to the size of the file. They stay in the page cache.
func (f *File) Release() {
	// The transaction keeps the map where it is.
	_ = f.View(func(tx *bolt.Tx) error {
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED)
		return nil
	})
}

// ReleaseSoon waits a second, since queries come in bursts, and mapping a page
// again costs more than reading it.
func (f *File) ReleaseSoon() {
	if f.releasing.CompareAndSwap(false, true) {
		time.AfterFunc(time.Second, func() {
			f.releasing.Store(false)
			f.Release()
		})
	}
}
