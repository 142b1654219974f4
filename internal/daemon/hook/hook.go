// Package hook runs an operator's program for events, without ever holding up
// whoever reports them.
package hook

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
)

const (
	queueSize = 256
	// keptOutput bounds what is logged of a failed hook's output, in bytes.
	keptOutput = 2048
)

// The hook may sit on a disk behind the dead NIC. A Go process whose child is
// stuck in exec cannot collect garbage, and so stops as a whole. So the program
// first starts itself, which is in memory, and init makes that child the hook.
const childName = "nicwarden-hook"

func init() {
	if len(os.Args) == 2 && os.Args[0] == childName {
		fmt.Fprintln(os.Stderr, syscall.Exec(os.Args[1], os.Args[1:], os.Environ()))
		os.Exit(126)
	}
}

// A Program is what to run. The zero value runs nothing.
type Program struct {
	Path    string
	Timeout time.Duration
}

// An event is what the program reads on standard input. The fields of the
// ereport, or of the case, stand beside "event".
type event[T any] struct {
	name string
	body T
}

func (e event[T]) encode() []byte {
	body, _ := json.Marshal(e.body) // A plain struct cannot fail.
	return fmt.Appendf(nil, "{\"event\":%q,%s\n", e.name, body[1:])
}

// A Runner runs the program for one event at a time, in order.
type Runner struct {
	log     *slog.Logger
	program atomic.Pointer[Program]
	queue   chan []byte

	mu   sync.Mutex
	lost map[string]ereports.ENA // guarded by mu; by NIC, while it is lost
}

// New returns a Runner with no program.
func New(log *slog.Logger) *Runner {
	r := &Runner{log: log, queue: make(chan []byte, queueSize), lost: map[string]ereports.ENA{}}
	r.Use(Program{})
	return r
}

// Use changes the program.
func (r *Runner) Use(p Program) { r.program.Store(&p) }

// Post takes every ereport, and picks those that begin or end a loss, and every restoration.
func (r *Runner) Post(e ereports.Ereport) {
	r.mu.Lock()
	defer r.mu.Unlock()
	key := e.Address + " " + e.MAC
	switch was := r.lost[key]; {
	case e.Class == ereports.ServiceLost && was != e.ENA:
		r.lost[key] = e.ENA
		r.add(event[ereports.Ereport]{"lost", e}.encode)
	case e.Class == ereports.ServiceRestored:
		delete(r.lost, key)
		r.add(event[ereports.Ereport]{"restored", e}.encode)
	case e.Class == ereports.ServiceDegraded && was != 0:
		delete(r.lost, key)
		r.add(event[ereports.Ereport]{"degraded", e}.encode)
	}
}

// Opened takes a new case.
func (r *Runner) Opened(c fma.Case) { r.add(event[fma.Case]{"case", c}.encode) }

func (r *Runner) add(encode func() []byte) {
	if r.program.Load().Path == "" {
		return
	}
	select {
	case r.queue <- encode():
	default:
		r.log.Warn("the hook is too far behind, and misses an event")
	}
}

// Run runs the program until stop is closed, then for at most one deadline more.
func (r *Runner) Run(stop <-chan struct{}) {
	for {
		select {
		case input := <-r.queue:
			r.run(context.Background(), input)
		case <-stop:
			ctx, cancel := context.WithTimeout(context.Background(), r.program.Load().Timeout)
			defer cancel()
			for len(r.queue) > 0 && ctx.Err() == nil {
				r.run(ctx, <-r.queue)
			}
			return
		}
	}
}

func (r *Runner) run(ctx context.Context, input []byte) {
	p := r.program.Load()
	if p.Path == "" {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, p.Timeout)
	defer cancel()
	var output bounded
	cmd := exec.CommandContext(ctx, "/proc/self/exe", p.Path)
	cmd.Args[0], cmd.Stdin, cmd.Stdout, cmd.Stderr = childName, bytes.NewReader(input), &output, &output
	cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, time.Second
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if err := cmd.Run(); ctx.Err() != nil {
		r.log.Warn("the hook was killed at its deadline", "hook", p.Path, "deadline", p.Timeout, "output", string(output))
	} else if err != nil {
		r.log.Warn("the hook failed", "hook", p.Path, "error", err, "output", string(output))
	}
}

type bounded []byte

func (b *bounded) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), keptOutput-len(*b))]...)
	return len(p), nil
}
