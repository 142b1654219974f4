package boltfile

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"
)

var bucket = []byte("b")

func contentsOf(view func(func(*Tx) error) error) (all map[string][]byte, err error) {
	all = map[string][]byte{}
	var from []byte
	err = view(func(tx *Tx) error {
		if tx.Bucket(bucket) == nil {
			return nil
		}
		c := tx.Bucket(bucket).Cursor()
		for key, value := c.Seek(from); key != nil; key, value = c.Next() {
			all[string(key)], from = bytes.Clone(value), bytes.Clone(key)
		}
		return nil
	})
	return all, err
}

// large returns a file of n values, each on pages of its own.
func large(t *testing.T, n int) *File {
	f := New(filepath.Join(t.TempDir(), "db"), 1)
	t.Cleanup(f.Close)
	must(t, f.Update(func(tx *Tx) error {
		b, err := tx.CreateBucket(bucket)
		for i := 0; i < n && err == nil; i++ {
			err = b.Put(fmt.Appendf(nil, "%04d", i), make([]byte, 16<<10))
		}
		return err
	}))
	return f
}

// Each write starts with no page loaded, so it is abandoned in lookups, merges and
// splits alike. The file outgrows its map, while another goroutine reads and releases.
func TestAbandonedWritesLoseNothing(t *testing.T) {
	f := New(filepath.Join(t.TempDir(), "db"), 1)
	f.leastMap = small
	must(t, f.Open())
	var reader sync.WaitGroup
	written := make(chan struct{}, 1)
	reader.Go(func() {
		for range written {
			if _, err := contentsOf(f.View); err != nil {
				t.Error(err)
			}
			f.Release()
		}
	})
	random, model, calls := rand.New(rand.NewPCG(1, 2)), map[string][]byte{}, 0
	const rounds = 30
	for round := range rounds {
		batch := map[string][]byte{}
		for range 40 {
			key := fmt.Sprintf("%03d", random.IntN(600))
			batch[key] = nil
			if random.IntN(rounds) > round {
				batch[key] = bytes.Repeat([]byte{byte(round)}, 1+random.IntN(1<<(6+random.IntN(10))))
			}
		}
		f.Release()
		must(t, f.Update(func(tx *Tx) error {
			calls++
			b, err := tx.CreateBucketIfNotExists(bucket)
			for key, value := range batch {
				if value == nil {
					err = errors.Join(err, b.Delete([]byte(key)))
				} else {
					err = errors.Join(err, b.Put([]byte(key), value))
				}
			}
			return err
		}))
		maps.Copy(model, batch)
		written <- struct{}{}
	}
	close(written)
	reader.Wait()
	maps.DeleteFunc(model, func(_ string, value []byte) bool { return value == nil })
	got, err := contentsOf(f.View)
	must(t, err)
	if !maps.EqualFunc(got, model, bytes.Equal) {
		t.Errorf("%d values differ from the %d that were put", len(got), len(model))
	}
	if calls < 2*rounds || f.leastMap == small {
		t.Errorf("only %d tries, with a map of %d bytes", calls, f.leastMap)
	}
	f.Close()
	must(t, f.verify(thorough)) // It finds a page that has leaked, too.
}

// readable returns how many KiB of bbolt's map can be touched, and how many of them are in memory.
func readable(t *testing.T, f *File) (size, resident int) {
	smaps, err := os.ReadFile("/proc/self/smaps")
	must(t, err)
	p, counts := f.current().pager, false
	for line := range strings.Lines(string(smaps)) {
		var from, to uintptr
		var access string
		var n int
		if _, err := fmt.Sscanf(line, "%x-%x %s", &from, &to, &access); err == nil {
			counts = from-p.base < uintptr(p.size) && access[0] == 'r'
		} else if _, err := fmt.Sscanf(line, "Size: %d", &n); err == nil && counts {
			size += n
		} else if _, err := fmt.Sscanf(line, "Rss: %d", &n); err == nil && counts {
			resident += n
		}
	}
	return size, resident
}

// mayLock reports whether the host lets this process lock so many bytes.
func mayLock(t *testing.T, size int) bool {
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	must(t, err)
	err = unix.Mlock(memory)
	must(t, unix.Munmap(memory))
	return err == nil
}

func TestWhatCanBeTouchedIsInMemoryAndBounded(t *testing.T) {
	const values = 512
	locks := mayLock(t, 8*mostLoaded)
	f := large(t, values)
	must(t, f.View(func(tx *Tx) error {
		b := tx.Bucket(bucket)
		for i := range values {
			must(t, tx.Step(func() { _ = bytes.Clone(b.Get(fmt.Appendf(nil, "%04d", i))) }))
			if i%64 != 0 {
				continue
			}
			if size, resident := readable(t, f); locks && size != resident || size<<10 > 2*mostLoaded {
				t.Errorf("%d KiB can be touched, and %d are in memory", size, resident)
			}
		}
		return nil
	}))
	f.Release()
	if size, _ := readable(t, f); size<<10 != 2*os.Getpagesize() {
		t.Errorf("%d KiB stay after a release, want the meta pages", size)
	}
}

func TestOnlyThePatientWaitForAHungRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := large(t, 32)
		f.Release()
		reads := f.current().pager.reads
		for range mostReads {
			reads <- struct{}{}
		}
		var patient sync.WaitGroup
		patient.Go(func() {
			if all, err := contentsOf(f.View); err != nil || len(all) != 32 {
				t.Errorf("the patient reader got %d values and %v", len(all), err)
			}
		})
		for _, want := range []time.Duration{Patience, 0} {
			began := time.Now()
			if _, err := contentsOf(f.ViewInTime); !errors.Is(err, ErrSlow) || time.Since(began) != want {
				t.Errorf("got %v after %v, want it after %v", err, time.Since(began), want)
			}
		}
		for range mostReads {
			<-reads
		}
		patient.Wait()
		synctest.Wait()
		f.Release()
		_, err := contentsOf(f.ViewInTime)
		must(t, err)
	})
}

func TestAFileCutShortWhileOpenIsDamaged(t *testing.T) {
	f := large(t, 64)
	f.Release()
	must(t, os.Truncate(f.path, small))
	if _, err := contentsOf(f.View); !errors.Is(err, ErrDamaged) {
		t.Errorf("a read got %v", err)
	}
	if err := f.Update(func(*Tx) error { return nil }); !errors.Is(err, ErrDamaged) {
		t.Errorf("a write got %v", err)
	}
}

func TestAFileRuinedWhileOpenLeavesNoLockHeld(t *testing.T) {
	for name, keep := range map[string]func(sound []byte) []byte{
		"emptied":                 func([]byte) []byte { return nil },
		"zeroed":                  func(sound []byte) []byte { return make([]byte, len(sound)) },
		"zeroed after the header": func(sound []byte) []byte { clear(sound[2*os.Getpagesize():]); return sound },
	} {
		t.Run(name, func(t *testing.T) {
			f := large(t, 4)
			sound, err := os.ReadFile(f.path)
			must(t, err)
			must(t, os.WriteFile(f.path, keep(sound), 0o600))
			for range 2 {
				if _, err := contentsOf(f.View); !errors.Is(err, ErrDamaged) {
					t.Errorf("a read got %v", err)
				}
			}
			create := func(tx *Tx) error {
				_, err := tx.CreateBucket(bucket)
				return err
			}
			if f.Update(create) == nil {
				t.Error("a write succeeded")
			}
			must(t, f.Update(create)) // in a new file
		})
	}
}

func TestAPageThatStaysMissingIsAnError(t *testing.T) {
	err := large(t, 1).View(func(*Tx) error { return missingPage(0) })
	if err == nil || errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}

func TestAFileOpensWithoutRoomForItsMap(t *testing.T) {
	f := New(place(t, filled(t, 1)), 1)
	defer f.Close()
	f.leastMap = 1 << 47
	must(t, f.Open())
	if all, err := contentsOf(f.View); err != nil || len(all) != 500 {
		t.Errorf("got %d values and %v", len(all), err)
	}
}

func TestThePatientWaitOutASlowReopening(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := large(t, 1)
		end := f.beginUpgrade()
		f.swap(nil)
		go func() {
			defer end()
			time.Sleep(3 * Patience)
			if err := f.open(false); err != nil {
				t.Error(err)
			}
		}()
		if _, err := contentsOf(f.ViewInTime); !errors.Is(err, errNotOpen) {
			t.Errorf("the impatient got %v", err)
		}
		_, err := contentsOf(f.View)
		must(t, err)
	})
}
