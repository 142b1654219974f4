package boltfile

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// filled returns the bytes of a file with a few levels of pages.
func filled(t *testing.T, format int) []byte {
	path := filepath.Join(t.TempDir(), "db")
	f := New(path, format)
	must(t, f.Update(func(tx *Tx) error {
		b, err := tx.CreateBucket([]byte("b"))
		for i := 0; i < 500 && err == nil; i++ {
			err = b.Put(fmt.Appendf(nil, "%04d", i), make([]byte, 100))
		}
		return err
	}))
	f.Close()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

func place(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "db")
	must(t, os.WriteFile(path, data, 0o600))
	return path
}

func TestDamageIsSetAsideWhole(t *testing.T) {
	sound := filled(t, 1)
	page := os.Getpagesize()
	noise := func(from int) []byte {
		data := bytes.Clone(sound)
		_, _ = rand.NewChaCha8([32]byte{1}).Read(data[from:])
		return data
	}
	for name, data := range map[string][]byte{
		"text": []byte("not a database"), "cut short": sound[:5*page], "all noise": noise(0), "noise after the header": noise(2 * page),
	} {
		t.Run(name, func(t *testing.T) {
			path := place(t, data)
			if err := New(path, 1).OpenReadOnly(); !errors.Is(err, ErrDamaged) {
				t.Errorf("a reader got %v", err)
			}
			f := New(path, 1)
			defer f.Close()
			must(t, f.Update(func(*Tx) error { return nil }))
			aside, _ := filepath.Glob(path + ".damaged-*")
			if len(aside) != 1 || !strings.Contains(f.Notice(), aside[0]) {
				t.Fatalf("set aside as %v, with notice %q", aside, f.Notice())
			}
			if kept, _ := os.ReadFile(aside[0]); !bytes.Equal(kept, data) {
				t.Error("the damaged file was changed")
			}
		})
	}
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	data := filled(t, 2)
	path := place(t, data)
	if err := New(path, 1).Open(); !errors.Is(err, ErrNewer) {
		t.Errorf("got %v", err)
	}
	if after, _ := os.ReadFile(path); !bytes.Equal(after, data) {
		t.Error("the file was changed")
	}
}

func TestSecondProcessIsRefused(t *testing.T) {
	path := place(t, filled(t, 1))
	f := New(path, 1)
	defer f.Close()
	must(t, f.Open())
	if err := New(path, 1).Open(); !errors.Is(err, ErrLocked) {
		t.Errorf("got %v", err)
	}
}

func TestEveryFlippedBitIsSeen(t *testing.T) {
	value, err := Seal([]byte("key"), map[string]int{"mtu": 9000})
	must(t, err)
	for bit := range 8 * len(value) {
		flipped := bytes.Clone(value)
		flipped[bit/8] ^= 1 << (bit % 8)
		if _, err := Unseal[map[string]int]([]byte("key"), flipped); !errors.Is(err, ErrDamaged) {
			t.Fatalf("bit %d: got %v", bit, err)
		}
	}
	if _, err := Unseal[map[string]int]([]byte("other"), value); !errors.Is(err, ErrDamaged) {
		t.Errorf("under another key: got %v", err)
	}
}

func TestAStarvedFlushIsNoHungDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := NewWriter(New("", 1), func() error { time.Sleep(4 * Patience); return ErrNewer })
		w.follow = func() func() bool { return func() bool { return true } }
		ctx, cancel := context.WithTimeout(t.Context(), 2*Patience)
		defer cancel()
		if err := w.Sync(ctx); !errors.Is(err, errLate) || w.Err() != nil {
			t.Errorf("got %v and %v", err, w.Err())
		}
		if err := w.Start(ErrNewer); !errors.Is(err, ErrNewer) {
			t.Errorf("Start did not wait for its flush: %v", err)
		}
	})
}

func TestTheKernelTellsABusyThreadFromABlockedOne(t *testing.T) {
	var pipe [2]int
	must(t, unix.Pipe(pipe[:]))
	defer unix.Close(pipe[1]) //nolint:errcheck // It only ends the read.
	var spin atomic.Bool
	spin.Store(true)
	thread := make(chan int, 1)
	go func() {
		runtime.LockOSThread()
		thread <- unix.Gettid()
		for spin.Load() {
			_ = unix.Getpid()
		}
		_, _ = unix.Read(pipe[0], make([]byte, 1))
		_ = unix.Close(pipe[0])
	}()
	w := worker{thread: <-thread, file: New("", 1)}
	for _, busy := range []bool{true, false} {
		spin.Store(busy)
		for deadline, agree := time.Now().Add(time.Minute), 0; agree < 5; time.Sleep(10 * time.Millisecond) {
			agree++
			if w.advances() != busy {
				agree = 0
			}
			if time.Now().After(deadline) {
				t.Fatalf("it is not seen that busy is %v", busy)
			}
		}
	}
}

func TestStuckDiskHoldsNobodyUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := make(chan error)
		var flushes atomic.Int32
		w := NewWriter(New("", 1), func() error { flushes.Add(1); return <-disk })
		w.follow = func() func() bool { return func() bool { return false } }
		must(t, w.Start())
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := w.Sync(ctx); !errors.Is(err, ErrSlow) || !errors.Is(w.Err(), ErrSlow) {
			t.Errorf("got %v and %v", err, w.Err())
		}
		disk <- nil
		disk <- os.ErrPermission
		time.Sleep(retryEvery + time.Millisecond)
		if n := flushes.Load(); n != 3 {
			t.Errorf("%d flushes, want a third that repeats the failed one", n)
		}
		if err := w.Close(); !errors.Is(err, ErrSlow) {
			t.Errorf("Close gave %v", err)
		}
		close(disk)
	})
}

// Each try for the write lock closes the read-only database for a while.
func TestReadsGoOnWhileAnotherReaderKeepsTheWriterOut(t *testing.T) {
	path := place(t, filled(t, 1))
	other, f := New(path, 1), New(path, 1)
	defer other.Close()
	defer f.Close()
	must(t, other.OpenReadOnly())
	if err := f.Open(); !errors.Is(err, ErrLocked) {
		t.Fatalf("got %v", err)
	}
	var tried atomic.Bool
	go func() {
		_ = f.Open()
		tried.Store(true)
	}()
	for !tried.Load() {
		must(t, f.View(func(*Tx) error { return nil }))
	}
}
