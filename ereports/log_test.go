package ereports

import (
	"bytes"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

var noon = time.Date(2026, 12, 20, 12, 0, 0, 0, time.UTC)

// The clock steps back between these two.
var incident = []Ereport{
	{Time: noon, Class: DeviceStall, NIC: "eth0", Address: "0000:01:00.0", MAC: "02:00:00:00:00:01", Driver: "e1000e", Count: 2, ENA: 1<<63 + 1, Fatal: true,
		Detail: "transmit stall", Evidence: map[string]string{"tx_packets": "7"}},
	{Time: noon.Add(-time.Hour), Class: ServiceLost, NIC: "eth0", ENA: 1<<63 + 1, Detail: "\x1b[2J\n"},
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, path string) *Log {
	t.Helper()
	l, err := Open(path)
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func read(l *Log) (all []Ereport, _ error) {
	for e, err := range l.Read(Query{}) {
		if err != nil {
			return all, err
		}
		e.Seq = 0
		all = append(all, e)
	}
	return all, nil
}

func holds(t *testing.T, l *Log, want []Ereport) {
	t.Helper()
	got, err := read(l)
	must(t, err)
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func written(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "ereports.db")
	l := open(t, path)
	for _, e := range incident {
		l.Post(e)
	}
	must(t, l.Close())
	return path
}

func TestReadsWithoutADaemon(t *testing.T) {
	l, err := OpenReadOnly(written(t))
	must(t, err)
	holds(t, l, incident)
	must(t, l.Close())
}

// Every file in testdata was written by a release, and must open in all later ones.
func TestStoredFormats(t *testing.T) {
	data, err := os.ReadFile("testdata/format1.db")
	must(t, err)
	path := filepath.Join(t.TempDir(), "ereports.db")
	must(t, os.WriteFile(path, data, 0o600))
	l := open(t, path)
	holds(t, l, incident)
	for _, q := range []Query{{Classes: []string{"stall"}}, {Since: noon}, {ENAs: []ENA{incident[0].ENA}, NICs: []string{"01:00.0"}}} {
		if got := details(t, l, q); len(got) != 1 || got[0] != incident[0].Detail {
			t.Errorf("%+v: got %q", q, got)
		}
	}
}

func TestEachEreportIsReadOnceWhileItIsWritten(t *testing.T) {
	l := open(t, filepath.Join(t.TempDir(), "ereports.db"))
	var want []Ereport
	for i := range 3 * readBatch {
		want = append(want, Ereport{Detail: strconv.Itoa(i)})
		l.Post(want[i])
		if i%200 == 0 {
			holds(t, l, want)
		}
	}
	holds(t, l, want)
}

func TestBufferIsBoundedAndCountsWhatItDrops(t *testing.T) {
	late := filepath.Join(t.TempDir(), "late")
	l := open(t, filepath.Join(late, "ereports.db"))
	for i := range bufferSize + 7 {
		l.Post(Ereport{Detail: strconv.Itoa(i)})
	}
	if all, _ := read(l); len(all) != bufferSize || !strings.Contains(strings.Join(l.Trouble(), " "), "7 ereports were dropped") {
		t.Errorf("%d ereports, with trouble %q", len(all), l.Trouble())
	}
	must(t, os.Mkdir(late, 0o700))
	must(t, l.Close())
	all, err := read(open(t, filepath.Join(late, "ereports.db")))
	must(t, err)
	if last := all[len(all)-1]; len(all) != bufferSize+1 || all[0].Detail != "0" || last.Class != LogOverflow || !strings.HasPrefix(last.Detail, "7 ") {
		t.Errorf("%d ereports, ending with %+v", len(all), last)
	}
}

func TestADamagedEreportCostsNoOther(t *testing.T) {
	path := written(t)
	data, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, bytes.ReplaceAll(data, []byte("transmit"), []byte("tronsmit")), 0o600))
	all, err := read(open(t, path))
	if diff := cmp.Diff(incident[1:], all); diff != "" || err == nil || !strings.Contains(err.Error(), "1 damaged") {
		t.Errorf("got %v and\n%s", err, diff)
	}
}

func FuzzENA(f *testing.F) {
	f.Add(NewENA().String())
	f.Fuzz(func(t *testing.T, text string) {
		var ena, again ENA
		if ena.UnmarshalText([]byte(text)) == nil && (again.UnmarshalText([]byte(ena.String())) != nil || again != ena) {
			t.Errorf("%q became %v, then %v", text, ena, again)
		}
	})
}
