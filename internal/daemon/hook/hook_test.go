package hook

import (
	"encoding/json"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
)

// play runs a script for the events that post reports. It returns the script's folder and the log.
func play(t *testing.T, script string, timeout time.Duration, post func(*Runner)) (dir, log string) {
	dir = t.TempDir()
	path := filepath.Join(dir, "a hook")
	if err := os.WriteFile(path, []byte("#!/bin/sh\ncd "+dir+"\n"+script), 0o700); err != nil {
		t.Fatal(err)
	}
	var logged strings.Builder
	r := New(slog.New(slog.NewTextHandler(&logged, nil)))
	r.Use(Program{path, timeout})
	post(r)
	stop := make(chan struct{})
	close(stop)
	r.Run(stop)
	return dir, logged.String()
}

func TestEventsArriveInOrderAsText(t *testing.T) {
	const hostile = "$(touch pwned)\n`touch pwned`\"\x1b"
	dir, log := play(t, "cat >>events", time.Minute, func(r *Runner) {
		for _, class := range []ereports.Class{ereports.DeviceStall, ereports.ServiceLost, ereports.ServiceLost,
			ereports.ServiceDegraded, ereports.ServiceDegraded, ereports.ServiceRestored} {
			r.Post(ereports.Ereport{Class: class, NIC: hostile, ENA: 7})
		}
		r.Opened(fma.Case{NIC: hostile})
	})
	lines, _ := os.ReadFile(filepath.Join(dir, "events"))
	var events []string
	for line := range strings.Lines(string(lines)) {
		var e struct{ Event, NIC string }
		if err := json.Unmarshal([]byte(line), &e); err != nil || e.NIC != hostile {
			t.Errorf("%q: %v", line, err)
		}
		events = append(events, e.Event)
	}
	if files, _ := os.ReadDir(dir); !slices.Equal(events, []string{"lost", "degraded", "restored", "case"}) || len(files) != 2 || log != "" {
		t.Errorf("got %v, with files %v and log %q", events, files, log)
	}
}

func TestAHookThatHangsOrFailsIsLogged(t *testing.T) {
	once := func(r *Runner) { r.Opened(fma.Case{}) }
	if _, log := play(t, "sleep 3600 & wait", 100*time.Millisecond, once); !strings.Contains(log, "killed at its deadline") {
		t.Errorf("logged %q", log)
	}
	if _, log := play(t, "yes oops | head -c 1000000; exit 3", time.Minute, once); !strings.Contains(log, "exit status 3") || len(log) > 2*keptOutput {
		t.Errorf("logged %d bytes: %.200q", len(log), log)
	}
}
