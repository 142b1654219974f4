package state

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/nicwarden/nicwarden/nic"
)

var (
	noon = time.Date(2026, 12, 20, 12, 0, 0, 0, time.UTC)
	full = Record{
		Identity: nic.Identity{Address: "0000:01:00.0", MAC: "02:00:00:00:00:01", Name: "eth0", Anchor: []byte("{}")},
		Pinned:   map[string]string{"mtu": "9000"},
		Usual:    Usual{Speed: 1000, Modes: "1000baseT/Full"},
		Told:     Told{Lost: 1 << 60, Degraded: 7},
		Boot:     "a-boot",
		Learned: nic.Settings{
			"address/192.0.2.7/24": {Value: "on", Data: []byte{0, 255}, Order: 2, Deprecates: noon, Expires: noon.Add(time.Hour)},
			"ring.rx":              {Value: "512", OnDevice: true},
		},
		Owed:     nic.Settings{"xdp": {Value: "an XDP program", Unreplayable: true}},
		Recovery: Recovery{ENA: 1 << 60, Began: noon, Cause: "a stall", Rung: nic.RungRebind, Carrier: true, Receive: true, Hearsay: true, Whole: true},
	}
	other = Record{Identity: nic.Identity{Address: "0000:02:00.0", Name: "eth1"}, Pinned: map[string]string{"promisc": "on"}}
)

const note = `{"n":18446744073709551615}`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, path string) *Store {
	t.Helper()
	s, err := Open(path)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func written(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "state.db")
	s := open(t, path)
	s.Put(full)
	s.Put(other)
	s.PutNote("gone", []byte("1"))
	s.PutNote("note", []byte(note))
	must(t, s.Sync(t.Context()))
	s.PutNote("gone", nil)
	must(t, s.Close())
	return path
}

func holds(t *testing.T, s *Store, want ...Record) {
	t.Helper()
	for _, r := range want {
		if diff := cmp.Diff(r, s.Get(r.Identity)); diff != "" {
			t.Error(diff)
		}
	}
	if n := len(s.Records()); n != len(want) {
		t.Errorf("%d records, want %d", n, len(want))
	}
}

func TestRecordsSurviveARestart(t *testing.T) { holds(t, open(t, written(t)), full, other) }

// Every file in testdata was written by a release, and must open in all later ones.
func TestStoredFormats(t *testing.T) {
	data, err := os.ReadFile("testdata/format1.db")
	must(t, err)
	path := filepath.Join(t.TempDir(), "state.db")
	must(t, os.WriteFile(path, data, 0o600))
	notes, err := ReadNotes(path)
	if err != nil || len(notes) != 1 || string(notes["note"]) != note {
		t.Errorf("got %q, %v", notes, err)
	}
	holds(t, open(t, path), full, other)
}

var driven = Record{Identity: nic.Identity{Address: full.Identity.Address, MAC: full.Identity.MAC, Name: "nw0", Driven: true},
	Boot: "boot", Pinned: map[string]string{"_poll_budget": "9"}}

func TestACardHasARecordForEachDriver(t *testing.T) {
	data, err := os.ReadFile("testdata/format1-driven.db")
	must(t, err)
	path := filepath.Join(t.TempDir(), "state.db")
	must(t, os.WriteFile(path, data, 0o600))
	holds(t, open(t, path), full, driven)
}

func TestADamagedRecordCostsNoOther(t *testing.T) {
	path := written(t)
	data, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, bytes.ReplaceAll(data, []byte(`"mtu":"9000"`), []byte(`"mtu":"1000"`)), 0o600))
	s := open(t, path)
	if trouble := s.Trouble(); len(trouble) != 1 || !strings.Contains(trouble[0], "set aside") {
		t.Errorf("trouble is %q", trouble)
	}
	must(t, s.Close())
	holds(t, open(t, path), other)
}

func TestADiskThatComesLateKeepsItsPins(t *testing.T) {
	late := filepath.Join(t.TempDir(), "late")
	s := open(t, filepath.Join(late, "state.db"))
	newer := Record{Identity: full.Identity, Boot: "another", Pinned: map[string]string{"allmulti": "on"}}
	s.Put(newer)
	if err := s.Sync(t.Context()); err == nil || len(s.Trouble()) != 1 {
		t.Fatalf("got %v, with trouble %q", err, s.Trouble())
	}
	holds(t, s, newer)

	must(t, os.Rename(filepath.Dir(written(t)), late))
	must(t, s.Sync(t.Context()))
	newer.Pinned = map[string]string{"allmulti": "on", "mtu": "9000"}
	holds(t, s, newer, other)

	// Its user has not seen the old pin, and so cannot mean to remove it.
	s.Put(Record{Identity: full.Identity, Boot: "another", Pinned: map[string]string{"allmulti": "on"}})
	holds(t, s, newer, other)
}

func TestRecordsOfManyPagesSurviveARestart(t *testing.T) {
	path, value := filepath.Join(t.TempDir(), "state.db"), strings.Repeat("route ", 200_000)
	for run := range 3 {
		s, err := Open(path)
		if err != nil {
			t.Fatal(err)
		}
		if all := s.Records(); len(all) != run || slices.ContainsFunc(all, func(r Record) bool { return r.Pinned["key"] != value }) {
			t.Errorf("of %d records, %d came back, or not whole", run, len(all))
		}
		s.Put(Record{Identity: nic.Identity{Address: strconv.Itoa(run)}, Pinned: map[string]string{"key": value}})
		if err := s.Close(); err != nil {
			t.Fatal(err)
		}
	}
}
