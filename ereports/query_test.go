package ereports

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // The command line may choose another.
	_ = flag.Set("rapid.nofailfile", "true")
	os.Exit(m.Run())
}

func details(t rapid.TB, l *Log, q Query) (all []string) {
	for e, err := range l.Read(q) {
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, e.Detail)
	}
	return all
}

func TestClassGlobs(t *testing.T) {
	for glob, want := range map[string]bool{
		"ereport.io.pciex.dl.btlp": true, "btlp": true, "pciex": true, "PCIEX.*": true, "*.dl.*": true, "*": true, "ereport.io": true, "b?lp": true,
		"tlp": false, "pci": false, "device.*": false, "dl.btlp.x": false,
	} {
		if got := Class("ereport.io.pciex.dl.btlp").matches(glob); got != want {
			t.Errorf("%s: got %v", glob, got)
		}
	}
	for _, glob := range []string{"[", "a[", "x.[z-", `\`, "", strings.Repeat("*", maxGlob+1)} {
		if err := (Query{Classes: []string{glob}}).Check(); err == nil || !strings.Contains(err.Error(), "'service.*'") {
			t.Errorf("%q: got %v", glob, err)
		}
	}
}

func FuzzClassGlob(f *testing.F) {
	f.Add("*.[a-d]evice.s?all")
	f.Fuzz(func(t *testing.T, glob string) {
		q := Query{Classes: []string{glob}}
		if class := string(DeviceStall); q.Check() == nil && !strings.ContainsAny(glob, `*?[\`) && q.picksClass(DeviceStall) && !strings.Contains(class, strings.ToLower(glob)) {
			t.Errorf("%q matches", glob)
		}
	})
}

// The indexes must give what a plain search gives, whatever the clock has done
// and whatever has been pruned.
func TestQueriesAgainstAModel(t *testing.T) {
	nics, classes := []string{"eth0", "eth1", "wan"}, []Class{DeviceStall, ServiceLost, ServiceRestored, LinkDown}
	l := open(t, filepath.Join(t.TempDir(), "ereports.db"))
	var model []Ereport
	now, seq := noon, uint64(0)
	minutes := func(t *rapid.T, name string) time.Time {
		return now.Add(time.Duration(rapid.IntRange(-200, 20).Draw(t, name)) * time.Minute)
	}
	rapid.Check(t, func(t *rapid.T) {
		for range rapid.IntRange(0, 80).Draw(t, "posts") {
			now = now.Add(7 * time.Second)
			if rapid.IntRange(0, 99).Draw(t, "step") == 50 {
				now = minutes(t, "clock")
			}
			seq++
			e := Ereport{Time: now, NIC: rapid.SampledFrom(nics).Draw(t, "nic"), Class: rapid.SampledFrom(classes).Draw(t, "class"),
				ENA: ENA(1 + seq/3%50), Detail: fmt.Sprint(seq), Seq: seq}
			l.Post(e)
			model = append(model, e)
		}
		if rapid.IntRange(0, 15).Draw(t, "prune") == 7 {
			r := Retention{Before: minutes(t, "before").Add(-3 * time.Hour), Keep: []ENA{3, 4}}
			if err := l.writer.Sync(context.Background()); err != nil {
				t.Fatal(err)
			}
			was := len(model)
			model = slices.DeleteFunc(model, func(e Ereport) bool { return e.Time.Before(r.Before) && !slices.Contains(r.Keep, e.ENA) })
			if n, err := l.Prune(context.Background(), r); err != nil || n != was-len(model) {
				t.Fatalf("pruned %d, want %d: %v", n, was-len(model), err)
			}
		}
		for range 4 {
			q := Query{
				NICs:    rapid.SliceOfN(rapid.SampledFrom(append(nics, "none")), 0, 2).Draw(t, "nics"),
				Classes: rapid.SliceOfN(rapid.SampledFrom([]string{"service", "stall", "*.down", "x"}), 0, 2).Draw(t, "classes"),
				Newest:  rapid.SampledFrom([]int{0, 0, 1, 7, 600}).Draw(t, "newest"),
			}
			extras := rapid.IntRange(0, 15).Draw(t, "extras")
			if extras&1 != 0 {
				q.Since = minutes(t, "since")
			}
			if extras&2 != 0 {
				q.Until = minutes(t, "until")
			}
			switch extras & 12 {
			case 4:
				q.ENAs = []ENA{4, 9, 3}
			case 8:
				q.After = rapid.Uint64Range(0, seq+1).Draw(t, "after")
			}
			want := detailsInModel(model, q)
			if got := details(t, l, q); !slices.Equal(got, want) {
				t.Fatalf("%+v: got %v, want %v", q, got, want)
			}
		}
	})
	if len(model) < 2*readBatch {
		t.Errorf("only %d ereports, too few to need batches", len(model))
	}
}

func TestPruningBySizeKeepsEvidenceAndStopsGrowth(t *testing.T) {
	path := filepath.Join(t.TempDir(), "ereports.db")
	l := open(t, path)
	l.Post(Ereport{Time: noon, ENA: 1, Detail: "evidence"})
	r := Retention{Bytes: 1 << 20, Keep: []ENA{1}}
	var sizes []int64
	for round := range 12 {
		for i := range 3000 {
			l.Post(Ereport{Time: noon, Class: LinkDown, ENA: NewENA(), Detail: fmt.Sprint(round, " ", i)})
		}
		must(t, l.writer.Sync(t.Context()))
		_, err := l.Prune(t.Context(), r)
		must(t, err)
		info, err := os.Stat(path)
		must(t, err)
		sizes = append(sizes, info.Size())
	}
	all := details(t, l, Query{})
	if all[0] != "evidence" || all[len(all)-1] != "11 2999" || len(all) < 2500 || len(all) > 6000 || sizes[11] != sizes[4] {
		t.Errorf("%d ereports, from %q to %q, in files of %v bytes", len(all), all[0], all[len(all)-1], sizes)
	}

	must(t, l.Close())
	before, err := os.ReadFile(path)
	must(t, err)
	l = open(t, path)
	n, err := l.Prune(t.Context(), r)
	if after, _ := os.ReadFile(path); n != 0 || err != nil || !slices.Equal(before, after) {
		t.Errorf("with nothing to prune: %d, %v, or the file was written", n, err)
	}
}

func TestFollow(t *testing.T) {
	l := open(t, written(t))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var got []uint64
	for e, err := range l.Follow(ctx, Query{Classes: []string{"lost"}, Newest: 1}) {
		must(t, err)
		got = append(got, e.Seq)
		if len(got) == 4 {
			cancel()
		} else {
			go l.Post(Ereport{Class: ServiceLost})
			l.Post(Ereport{Class: LinkUp})
		}
	}
	if len(slices.Compact(got)) != 4 || got[0] != 2 || !slices.IsSorted(got) {
		t.Errorf("got %v", got)
	}
}

func TestAReaderDoesNotKeepTheDaemonFromStarting(t *testing.T) {
	path := written(t)
	reader, err := OpenReadOnly(path)
	must(t, err)
	l := open(t, path)
	l.Post(Ereport{Detail: "new"})
	if got := details(t, l, Query{}); len(got) != 3 || len(l.Trouble()) != 1 {
		t.Errorf("got %q, with trouble %q", got, l.Trouble())
	}
	must(t, reader.Close())
	must(t, l.Close())
	if got := details(t, open(t, path), Query{}); len(got) != 3 {
		t.Errorf("got %q", got)
	}
}

func TestSummary(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLog("")
		start := time.Now()
		l.marks[beganMark] = uint64(start.UnixNano())
		post := func(after time.Duration, nic string, class Class, outage string) {
			time.Sleep(after)
			l.add(Ereport{Time: time.Now(), NIC: nic, Class: class, Evidence: map[string]string{OutageMS: outage}})
		}
		post(100*time.Second, "eth0", ServiceLost, "1000")
		post(5*time.Second, "eth0", ServiceLost, "6000")
		post(4*time.Second, "eth0", ServiceDegraded, "10000")
		post(time.Second, "eth0", ServiceRestored, "")
		post(90*time.Second, "eth0", ServiceLost, "0")
		post(0, "eth1", ServiceLost, "0")
		post(700*time.Second, "eth0", ServiceRestored, "2000") // The clock leapt.
		l.add(Ereport{Time: time.Now(), NIC: "eth0", Class: LinkFlapping, Count: 40})
		time.Sleep(100 * time.Second)

		got, err := l.Summarise(Query{Classes: []string{"lost", "link"}})
		want := []Summary{
			{NIC: "eth0", Since: start, Until: time.Now(), Counts: map[Class]uint64{ServiceLost: 3, LinkFlapping: 40},
				Outages: 2, DownMS: 12000, MeanRecoveryMS: 6000, LongestRecoveryMS: 10000, Availability: 0.988},
			{NIC: "eth1", Since: start, Until: time.Now(), Counts: map[Class]uint64{ServiceLost: 1},
				Outages: 1, Ongoing: true, DownMS: 800000, Availability: 0.2},
		}
		near := cmp.Comparer(func(a, b float64) bool { return a-b < 1e-9 && b-a < 1e-9 })
		if diff := cmp.Diff(want, got, near); diff != "" || err != nil {
			t.Error(err, diff)
		}
		got, _ = l.Summarise(Query{NICs: []string{"eth0"}, Since: start.Add(107 * time.Second), Until: start.Add(117 * time.Second)})
		if s := got[0]; s.Outages != 1 || s.DownMS != 2000 || s.Availability != 0.8 {
			t.Errorf("with an outage that began before the period: %+v", s)
		}
	})
}

// detailsInModel answers a query without the file or its indexes.
func detailsInModel(model []Ereport, q Query) (want []string) {
	for _, e := range model {
		if q.picks(e) {
			want = append(want, e.Detail)
		}
	}
	if q.Newest > 0 {
		want = want[max(0, len(want)-q.Newest):]
	}
	return want
}
