package driver

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/packets/frames"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/driver/internal/datalink"
)

// slowFactor lengthens the deadline for starting, which resets a chip.
const slowFactor = 5

var requestNames = map[datalink.Kind]string{
	datalink.Hello: "the start", datalink.Attach: "attach", datalink.Configure: "configure", datalink.Statistics: "statistics",
	datalink.Hold: "hold", datalink.Pass: "pass", datalink.Read: "read", datalink.Write: "write",
}

// A session is the conversation with one driver process. It ends at the first
// thing that the driver does wrong, and kills the process.
type session struct {
	proc     process
	deadline time.Duration
	builtIn  bool
	// hear takes what is no reply. Like a call's check, it runs on the session's
	// goroutine, and an error from it is nonsense from the driver.
	hear  func(*session, datalink.Message) error
	onEnd func(*session)
	hello *call
	ended chan struct{}

	mu      sync.Mutex
	lastID  uint32           // guarded by mu
	calls   map[uint32]*call // guarded by mu
	failure *nic.Report      // guarded by mu; why it ended
	how     ending           // guarded by mu
}

// An ending is how a driver process came to its end.
type ending int

const (
	otherwise ending = iota // it has not, or was told to, or blamed the device, or talked nonsense
	byCrash                 // it exited or hung
	bySignal                // someone else killed or stopped it
)

// A call is a request that awaits its reply.
type call struct {
	kind    datalink.Kind
	check   func(datalink.Message) error
	timer   *time.Timer
	replied chan struct{}
	refusal *refusal // valid once replied is closed
}

// A refusal is a reply other than OK.
type refusal struct {
	status datalink.Status
	why    string
}

func (r *refusal) Error() string { return r.why }

func (r *refusal) Unwrap() error {
	return map[datalink.Status]error{datalink.Unsupported: errors.ErrUnsupported, datalink.ReadOnly: nic.ErrReadOnly,
		datalink.TooLarge: frames.ErrTooLarge, datalink.NoLink: frames.ErrNoLink}[r.status]
}

func newSession(p process, o Options, hear func(*session, datalink.Message) error, onEnd func(*session)) *session {
	s := &session{proc: p, deadline: o.Deadline, builtIn: o.Program == "", hear: hear, onEnd: onEnd, ended: make(chan struct{}), calls: map[uint32]*call{}}
	s.mu.Lock()
	s.hello = s.expect(0, datalink.Hello, func(m datalink.Message) error {
		_, err := datalink.Unmarshal[datalink.Greeting](m.Body)
		return err
	})
	s.mu.Unlock()
	go s.listen()
	go s.awaitStop()
	return s
}

// expect is called with mu held.
func (s *session) expect(id uint32, kind datalink.Kind, check func(datalink.Message) error) *call {
	limit, slow := s.deadline, kind == datalink.Hello || kind == datalink.Attach || kind == datalink.Configure
	if slow {
		limit *= slowFactor
	}
	c, silent := &call{kind: kind, check: check, replied: make(chan struct{})}, silence{look: limit / looks}
	s.calls[id], c.timer = c, time.AfterFunc(silent.look, func() {
		silent.add(s.proc.Activity())
		var why string
		if s.builtIn && !slow && silent.blocked >= limit/blockedFactor {
			why = fmt.Sprintf("the driver process hangs: it has slept for %v with a request for %s", silent.blocked, requestNames[kind])
		} else if silent.total >= limit {
			why = fmt.Sprintf("the driver process missed its deadline of %v for %s", limit, requestNames[kind])
		}
		s.mu.Lock()
		waiting := s.calls[id] == c
		if waiting && why == "" {
			c.timer.Reset(silent.look)
		}
		s.mu.Unlock()
		if waiting && why != "" {
			s.end(byCrash, ereports.DeviceNoResponse, why, "")
		}
	})
	return c
}

// ask sends a request, and does not wait. check, if not nil, gets any reply.
func (s *session) ask(kind datalink.Kind, body []byte, files []int, check func(datalink.Message) error) *call {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure != nil {
		return &call{}
	}
	s.lastID = max(1, s.lastID+1)
	// If it cannot be sent, the driver is about to be found dead or late.
	_ = s.proc.Send(datalink.Message{Kind: kind, ID: s.lastID, Body: body}.Append(nil), files)
	return s.expect(s.lastID, kind, check)
}

func (s *session) await(ctx context.Context, c *call) error {
	select {
	case <-c.replied:
		if c.refusal != nil {
			return c.refusal
		}
		return nil
	case <-s.ended:
		f := s.failed()
		if why, _, _ := strings.Cut(f.Text, "\n"); why != "" && f.Class == string(ereports.DriverExit) {
			return fmt.Errorf("%s, saying %.200q", f.Detail, why)
		}
		return errors.New(f.Detail)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// failed returns why the session ended, or nil.
func (s *session) failed() *nic.Report {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure
}

func (s *session) ending() ending {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.how
}

func (s *session) end(how ending, class ereports.Class, detail, text string) {
	s.mu.Lock()
	first := s.failure == nil
	if first {
		s.how, s.failure = how, &nic.Report{Class: string(class), Detail: detail, Text: text, Remedy: nic.RungDriver}
		for id, c := range s.calls {
			c.timer.Stop()
			delete(s.calls, id)
		}
		close(s.ended)
	}
	s.mu.Unlock()
	if first {
		s.proc.Signal(syscall.SIGKILL)
		s.onEnd(s)
	}
}

func (s *session) listen() {
	for buf := make([]byte, datalink.MaxMessage+1); ; {
		n, err := s.proc.Receive(buf)
		if err != nil {
			break
		}
		if s.failed() != nil {
			continue
		}
		if err := s.take(buf[:n]); err != nil {
			s.end(otherwise, ereports.DeviceInvalidState, fmt.Sprintf("the driver process talks nonsense: %.300v", err), "")
		}
	}
	how, last := byCrash, exitReport{status: "it closed its socket"}
	select {
	case <-s.proc.Exited():
		last = s.proc.ExitReport()
	case <-time.After(s.deadline / 2):
	}
	if last.killed {
		how = bySignal
	}
	s.end(how, ereports.DriverExit, "the driver process ended: "+last.status, last.output)
}

func (s *session) awaitStop() {
	select {
	case <-s.proc.Stopped():
		s.end(bySignal, ereports.DeviceNoResponse, "the driver process was stopped by a signal", "")
	case <-s.ended:
	}
}

func (s *session) take(packet []byte) error {
	m, err := datalink.Decode(packet)
	switch {
	case err != nil:
		return err
	case m.Kind == datalink.Fault:
		f, err := datalink.Unmarshal[datalink.Failure](m.Body)
		if err == nil {
			s.end(otherwise, f.Class, f.Detail, f.Registers)
		}
		return err
	case m.Kind != datalink.Reply && m.Kind != datalink.Hello:
		return s.hear(s, m)
	}
	s.mu.Lock()
	c := s.calls[m.ID]
	delete(s.calls, m.ID)
	s.mu.Unlock()
	if c == nil || (c.kind == datalink.Hello) != (m.Kind == datalink.Hello) {
		return fmt.Errorf("it answers request %d, which is not pending", m.ID)
	}
	c.timer.Stop()
	if m.Status != datalink.OK {
		c.refusal = (&refusal{m.Status, fmt.Sprintf("%.300s", m.Body)})
		if c.kind != datalink.Attach && c.kind != datalink.Configure && c.kind != datalink.Write {
			return fmt.Errorf("it refuses %s: %w", requestNames[c.kind], c.refusal)
		}
	}
	if c.check != nil {
		if err := c.check(m); err != nil {
			return fmt.Errorf("after %s: %w", requestNames[c.kind], err)
		}
	}
	close(c.replied)
	return nil
}

// stop ends the process, and waits until it is gone.
func (s *session) stop(ctx context.Context, gently bool) error {
	if gently {
		s.proc.Signal(syscall.SIGTERM)
		select {
		case <-s.proc.Exited():
		case <-time.After(s.deadline):
		}
	}
	s.end(otherwise, ereports.DriverExit, "the driver process has been stopped, and no other has started", "")
	select {
	case <-s.proc.Exited():
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(slowFactor * s.deadline):
		return fmt.Errorf("the driver process %d does not die", s.proc.PID())
	}
}
