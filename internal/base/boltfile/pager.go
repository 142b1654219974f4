package boltfile

import (
	"cmp"
	"io"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// mostLoaded is how much stays loaded while transactions go on, besides what each needs at once.
	mostLoaded = 2 << 20
	// keepFor is how long pages stay loaded. Queries come in bursts, and loading costs more than reading.
	keepFor = time.Second
	// mostReads bounds the threads that a hung disk can hold.
	mostReads = 8
)

// An extent is the bytes of a file from one offset up to, but not including, another.
type extent struct{ from, to int64 }

func (e extent) size() int64 { return e.to - e.from }

// pages widens e to whole pages of memory.
func (e extent) pages() extent {
	page := int64(os.Getpagesize())
	return extent{e.from / page * page, (e.to + page - 1) / page * page}
}

// A pager keeps bbolt's memory map from ever waiting for the disk.
//
// A goroutine that waits in a page fault keeps its processor, and holds up every
// stop of the world. One that waits in a system call does neither. So the map
// holds only pages that are locked in memory, and the rest of it is inaccessible.
// A touch there panics at once; Tx has the page loaded, and tries again.
//
// To lock the whole file would take as much memory as the history has bytes, and
// to read ahead without a lock would leave a race with the kernel's reclaim.
type pager struct {
	file    *os.File
	base    uintptr // of bbolt's map
	size    int64   // of that
	source  uintptr // a second map of the file, which is copied from and never touched
	meta    extent  // always loaded, since bbolt reads it while it holds its locks
	reads   chan struct{}
	overdue atomic.Int32 // reads that were given up on, and have not ended

	mu     sync.Mutex
	loaded int64            // guarded by mu; bytes since the last release
	held   map[*Tx][]extent // guarded by mu; what a release must spare
	timer  *time.Timer      // guarded by mu; set while a release is due
	closed bool             // guarded by mu
}

// newPager takes over a shared map of the file. Nothing may be using it.
func newPager(file *os.File, base uintptr, size int64, meta extent) (*pager, error) {
	source, err := duplicate(base, size)
	if err != nil {
		return nil, err
	}
	p := &pager{file: file, base: base, size: size, source: source, meta: meta.pages(),
		reads: make(chan struct{}, mostReads), held: map[*Tx][]extent{}}
	if err := cmp.Or(p.install(p.meta), p.forbid(extent{p.meta.to, size})); err != nil {
		unmap(source, size)
		return nil, err
	}
	return p, nil
}

// load makes e readable, at least until tx lets go of it.
func (p *pager) load(tx *Tx, e extent) error {
	read := p.read
	if tx.impatient {
		read = p.readInTime
	}
	if err := read(e); err != nil {
		return err
	}
	p.mu.Lock()
	p.held[tx] = append(p.held[tx], e.pages())
	p.loaded += e.pages().size()
	p.releaseSoon()
	p.mu.Unlock()
	return p.install(e.pages())
}

// read brings e into the page cache. mlock would too, but it can wait with the
// lock of the whole address space held, and does not say why it has failed.
func (p *pager) read(e extent) error {
	p.reads <- struct{}{}
	defer func() { <-p.reads }()
	return cache(p.file, e)
}

func cache(file *os.File, e extent) error {
	n, err := io.Copy(io.Discard, io.NewSectionReader(file, e.from, e.size()))
	if err == nil && n < e.size() {
		return errCutShort
	}
	return err
}

// readInTime gives up after Patience, and then at once until that read has ended.
func (p *pager) readInTime(e extent) error {
	if p.overdue.Load() > 0 {
		return ErrSlow
	}
	done := make(chan error, 1)
	go func() { done <- p.read(e) }()
	for range Patience / lookEvery { // A stretch in which the process did not run counts as one look.
		select {
		case err := <-done:
			return err
		case <-time.After(lookEvery):
		}
	}
	p.overdue.Add(1)
	go func() {
		<-done //nolint:errcheck // Its reader has gone, and the next reads again.
		p.overdue.Add(-1)
	}()
	return ErrSlow
}

// install locks the pages elsewhere and then moves them in, so that no other
// goroutine can touch one that is readable and not yet there.
func (p *pager) install(e extent) error {
	at, err := duplicate(p.source+uintptr(e.from), e.size())
	if err != nil {
		return err
	}
	// Without the right to lock them, they have at least just been read.
	_, _, _ = unix.Syscall(unix.SYS_MLOCK, at, uintptr(e.size()), 0)
	_, _, errno := unix.Syscall6(unix.SYS_MREMAP, at, uintptr(e.size()), uintptr(e.size()),
		unix.MREMAP_MAYMOVE|unix.MREMAP_FIXED, p.base+uintptr(e.from), 0)
	if errno != 0 {
		unmap(at, e.size())
		return os.NewSyscallError("mremap", errno)
	}
	return nil
}

func (p *pager) forbid(e extent) error {
	if e.size() <= 0 {
		return nil
	}
	_, _, errno := unix.Syscall6(unix.SYS_MMAP, p.base+uintptr(e.from), uintptr(e.size()), unix.PROT_NONE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_FIXED, ^uintptr(0), 0)
	if errno != 0 {
		return os.NewSyscallError("mmap", errno)
	}
	return nil
}

// duplicate maps the same pages once more. Unlike mmap it asks nothing of the file
// system, which may wait for its server with the lock of the address space held.
func duplicate(at uintptr, size int64) (uintptr, error) {
	second, _, errno := unix.Syscall6(unix.SYS_MREMAP, at, 0, uintptr(size), unix.MREMAP_MAYMOVE, 0, 0)
	if errno != 0 {
		return 0, os.NewSyscallError("mremap", errno)
	}
	return second, nil
}

func unmap(at uintptr, size int64) { _, _, _ = unix.Syscall(unix.SYS_MUNMAP, at, uintptr(size), 0) }

// holding returns how many extents tx holds, for letGo.
func (p *pager) holding(tx *Tx) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.held[tx])
}

// letGo leaves tx only the first extents that it holds, and releases pages if too many are loaded.
func (p *pager) letGo(tx *Tx, but int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if but == 0 {
		delete(p.held, tx)
	} else {
		p.held[tx] = p.held[tx][:but]
	}
	if p.loaded > mostLoaded {
		p.releaseLocked()
	}
}

// releaseSoon is called with mu held.
func (p *pager) releaseSoon() {
	if p.timer == nil {
		p.timer = time.AfterFunc(keepFor, p.release)
	}
}

// release takes the pages that nobody holds out of the process's memory. They stay in the page cache.
func (p *pager) release() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.releaseLocked()
}

func (p *pager) releaseLocked() {
	if p.timer != nil {
		p.timer.Stop()
	}
	p.loaded, p.timer = 0, nil
	if p.closed {
		return
	}
	spared := []extent{{p.size, p.size}}
	for _, extents := range p.held {
		spared = append(spared, extents...)
		p.releaseSoon()
	}
	slices.SortFunc(spared, func(a, b extent) int { return cmp.Compare(a.from, b.from) })
	from := p.meta.to
	for _, e := range spared {
		_ = p.forbid(extent{from, e.from}) // If it fails, they stay until the next time.
		from = max(from, e.to)
	}
}

// close calls unmapBase, which must first wait for the transactions.
func (p *pager) close(unmapBase func()) {
	p.mu.Lock()
	p.closed = true
	p.releaseLocked()
	p.mu.Unlock()
	unmapBase()
	unmap(p.source, p.size)
}
