package ereports

import (
	"fmt"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/base/boltfile"
)

// A file this large is loaded page by page, so each search is abandoned and taken up many times.
func TestNothingIsMissedOrRepeatedWhilePagesAreLoaded(t *testing.T) {
	const n = 10_000
	l := open(t, filepath.Join(t.TempDir(), "ereports.db"))
	var model []Ereport
	for i := range n {
		e := Ereport{Time: noon.Add(time.Duration(i-i%500/499*3000) * time.Second), Class: []Class{DeviceStall, LinkDown, LinkUp}[i%3],
			NIC: fmt.Sprint("eth", i%7), ENA: ENA(1 + i%401), Detail: fmt.Sprint(i), Seq: uint64(i + 1)}
		model = append(model, e)
		l.Post(e)
		if i%1000 == 999 {
			l.file.Release()
			must(t, l.writer.Sync(t.Context()))
		}
	}
	check := func() {
		t.Helper()
		for _, q := range []Query{
			{}, {Since: noon}, {Since: noon.Add(time.Hour), Until: noon.Add(2 * time.Hour)}, {ENAs: []ENA{7, 400}},
			{NICs: []string{"eth3"}, Newest: 700}, {Classes: []string{"link"}, Until: noon.Add(2 * time.Hour), Newest: 600},
		} {
			want := detailsInModel(model, q)
			l.file.Release()
			if got := details(t, l, q); !slices.Equal(got, want) {
				t.Errorf("%+v: got %d ereports, which are not the %d that it picks", q, len(got), len(want))
			}
		}
	}
	check()

	r := Retention{Before: noon.Add(90 * time.Minute), Keep: []ENA{7}}
	model = slices.DeleteFunc(model, func(e Ereport) bool { return e.Time.Before(r.Before) && e.ENA != 7 })
	l.file.Release()
	if removed, err := l.Prune(t.Context(), r); err != nil || removed != n-len(model) {
		t.Errorf("removed %d, want %d: %v", removed, n-len(model), err)
	}
	check()
}

// If only the last sync of a commit fails, the file has the batch that still waits in memory.
func TestAWriteThatFailedLateIsNotDoubled(t *testing.T) {
	l := newLog(filepath.Join(t.TempDir(), "ereports.db"))
	defer l.file.Close()
	l.marks[beganMark] = 1
	l.add(Ereport{Time: noon, Class: LinkDown, Detail: "first"})
	must(t, l.file.Update(func(tx *boltfile.Tx) error { return write(tx, l.pending, 0, nil) }))
	l.written(1, syscall.EIO)
	l.add(Ereport{Time: noon, Class: LinkUp, Detail: "second"})
	must(t, l.flush())
	if got := details(t, l, Query{}); !slices.Equal(got, []string{"first", "second"}) {
		t.Errorf("got %q", got)
	}
}
