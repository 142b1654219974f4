package main

import (
	"bufio"
	"context"
	"encoding/csv"
	"io"
	"log/slog"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/daemon"
	"github.com/nicwarden/nicwarden/internal/testrig/testns"
)

const hostile = "=cmd|'/c calc'!A1\x1b[2J\u009b\u202e\n"

// withHistory returns a host whose daemon saw seven hangs of eth0 three hours
// ago, and a link loss on another NIC just now.
func withHistory(t *testing.T) host {
	h := newHost(t)
	if err := os.Mkdir(string(h)+"/state", 0o700); err != nil {
		t.Fatal(err)
	}
	st, err := daemon.OpenStores(string(h) + "/state")
	if err != nil {
		t.Fatal(err)
	}
	defer st.Close(slog.Default())
	m := fma.New(fma.Config{Store: st.State, Post: st.History.Post, Opened: func(fma.Case) {}}, fma.DefaultPolicy())
	for i := range 7 {
		e := ereports.Ereport{Time: time.Now().Add(time.Duration(i)*time.Minute - 3*time.Hour), NIC: "eth0", Address: "0000:01:00.0", Driver: "e1000e", ENA: ereports.ENA(1 + i)}
		for _, e.Class = range []ereports.Class{ereports.DeviceStall, ereports.ServiceLost, ereports.ServiceRestored} {
			e.Fatal, e.Evidence = e.Class == ereports.DeviceStall, map[string]string{ereports.OutageMS: "4000"}
			st.History.Post(e)
			m.Post(e)
		}
	}
	st.History.Post(ereports.Ereport{Time: time.Now(), Class: ereports.LinkDown, NIC: "@wan", ENA: 99, Detail: hostile, Evidence: map[string]string{hostile: hostile}})
	return h
}

func (h host) serve(t *testing.T, line string) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan result, 1)
	go func() { done <- h.run(ctx, line) }()
	for deadline := time.Now().Add(time.Minute); h.run(ctx, "status").exit != 0; time.Sleep(20 * time.Millisecond) {
		if len(done) > 0 || time.Now().After(deadline) {
			cancel()
			t.Fatalf("the daemon did not start: %+v", <-done)
		}
	}
	return func() {
		cancel()
		if r := <-done; r.exit != 0 {
			t.Errorf("the daemon ended with %+v", r)
		}
	}
}

func checkQueries(t *testing.T, h host) {
	uuid := strings.Split(h.run(t.Context(), "faults --json").stdout, `"`)[3]
	for flags, want := range map[string]int{
		"": 23, "eth0": 22, "--nic 01:00.0 -c stall": 7, "--class service.* -n 3": 3, "--since 1h": 2, "--until 2h --class lost,stall": 14,
		"--ena 0x3": 3, "--case " + uuid[:8]: 22, "--case " + uuid + " --class restored": 7, "eth9": 0, "--summary eth0 @wan": 2,
	} {
		if r := h.run(t.Context(), "ereports --json "+flags); r.exit != 0 || strings.Count(r.stdout, "\n") != want {
			t.Errorf("%s: want %d lines, got %+v", flags, want, r)
		}
	}
	h.run(t.Context(), "ereports --case ffffffff").refused(t, 1, "'nicwarden faults' lists")
	for line, want := range map[string]bool{"faults eht0": true, "incidents --nic eht0": true, "faults eth0": false, "incidents --nic eth0": false} {
		if r := h.run(t.Context(), line); r.exit != 0 || strings.Contains(r.stderr, `0" is n`) != want {
			t.Errorf("%s: want a warning of the name: %v; got %+v", line, want, r)
		}
	}
	for line, want := range map[string]string{"ereports --summary": "7        28s", "faults": "ethtool -K eth0 tso off", "faults eth9": "no open cases"} {
		if r := h.run(t.Context(), line); !strings.Contains(r.stdout, want) {
			t.Errorf("%s: want %q in %+v", line, want, r)
		}
	}
}

func TestQueriesWithoutADaemon(t *testing.T) { checkQueries(t, withHistory(t)) }

func TestQueriesAndCasesWithADaemon(t *testing.T) {
	testns.Veth(t, "near")
	h := withHistory(t)
	stop := h.serve(t, "run near")
	checkQueries(t, h)
	stop()

	stop = h.serve(t, "run near --keep-for 1s --prune @every~1s")
	defer stop()
	count := func(want int) {
		t.Helper()
		for deadline := time.Now().Add(time.Minute); strings.Count(h.run(t.Context(), "ereports --json").stdout, "\n") != want; time.Sleep(50 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("waited in vain for %d ereports", want)
			}
		}
	}
	count(22) // those of the open case
	if r := h.run(t.Context(), "acquit eth0"); !strings.Contains(r.stdout, "closed as acquitted") {
		t.Errorf("got %+v", r)
	}
	count(0)
	if r := h.run(t.Context(), "faults --all"); !strings.Contains(r.stdout, "acquitted on") {
		t.Errorf("got %+v", r)
	}
}

func TestTextStaysText(t *testing.T) {
	h := withHistory(t)
	for _, flags := range []string{"", "-v", "--json", "--csv", "--summary", "--summary --csv"} {
		out := h.run(t.Context(), "ereports @wan "+flags).stdout
		if strings.ContainsAny(out, "\x1b\u009b\u202e") || !strings.Contains(out, "@wan") {
			t.Errorf("%s printed %q", flags, out)
		}
	}
	rows, err := csv.NewReader(strings.NewReader(h.run(t.Context(), "ereports @wan --csv").stdout)).ReadAll()
	if err != nil || len(rows) != 2 || rows[1][2] != "'@wan" || !strings.HasPrefix(rows[1][9], "'=cmd") {
		t.Errorf("got %q, %v", rows, err)
	}
}

func TestFollowOutlastsTheDaemon(t *testing.T) {
	testns.Veth(t, "near")
	h := withHistory(t)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	out, in := io.Pipe()
	go func() {
		execute(ctx, h.args("ereports -f -n 1 --json --class down,lost"), in, io.Discard)
		_ = in.Close()
	}()
	lines := bufio.NewScanner(out)
	next := func(want string) {
		t.Helper()
		if !lines.Scan() || !strings.Contains(lines.Text(), want) {
			t.Fatalf("got %q, want %s", lines.Text(), want)
		}
	}
	next("@wan")
	for range 2 {
		stop := h.serve(t, "run near")
		h.run(ctx, "reset near")
		next("reset on request")
		stop()
	}
	cancel()
	if lines.Scan() {
		t.Errorf("then %q", lines.Text())
	}
}
