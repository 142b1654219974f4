package driver

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// A process is a running driver.
type process interface {
	// Send does not wait for the driver.
	Send(packet []byte, files []int) error
	// Receive fails once the process has ended.
	Receive(buf []byte) (int, error)
	Signal(s syscall.Signal)
	// Exited is closed once the process can no longer touch the device.
	Exited() <-chan struct{}
	// Stopped is closed once a signal has stopped it.
	Stopped() <-chan struct{}
	Activity() activity
	// ExitReport needs Exited closed.
	ExitReport() exitReport
	PID() int
}

// An exitReport says how a process ended, and what it wrote.
type exitReport struct {
	status, output string
	killed         bool // by SIGKILL, which no program brings on itself by a fault
}

const (
	// socketBuffer holds all the requests that can be outstanding, so Send never waits.
	socketBuffer = 2 << 20
	keptOutput   = 2048
	niceness     = -10
	timerSlack   = 20 * time.Microsecond // the daemon's own is far longer than a chip's delays
	// stopGrace passes over a stop of the whole service, whose processes go on one after another.
	stopGrace = 2 * time.Millisecond
)

type osProcess struct {
	conn            *net.UnixConn
	cmd             *exec.Cmd
	output          head
	exited, stopped chan struct{}
}

// A head keeps the start of what is written, which is where a panic says why.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	*h = append(*h, p[:min(len(p), keptOutput-len(*h))]...)
	return len(p), nil
}

// spawn starts a driver with no privileges and no descriptor but its socket.
func spawn(o Options, user int) (process, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	near, far := os.NewFile(uintptr(fds[0]), "driver"), os.NewFile(uintptr(fds[1]), "supervisor")
	defer func() { _, _ = near.Close(), far.Close() }()
	for _, fd := range fds {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer); err != nil {
			return nil, err
		}
	}
	conn, err := net.FileConn(near)
	if err != nil {
		return nil, err
	}
	p := &osProcess{conn: conn.(*net.UnixConn), exited: make(chan struct{}), stopped: make(chan struct{})}
	p.cmd = &exec.Cmd{Path: cmp.Or(o.Program, "/proc/self/exe"), Args: []string{childName, o.Address}, Dir: "/",
		Env:    []string{"GOMAXPROCS=1", "GODEBUG=asyncpreemptoff=1"},
		Stdout: &p.output, Stderr: &p.output, ExtraFiles: []*os.File{far}, WaitDelay: 100 * time.Millisecond,
		SysProcAttr: &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(user), Gid: uint32(user)}, Setsid: true, Pdeathsig: syscall.SIGKILL}}
	started := make(chan error)
	go p.run(started)
	if err := <-started; err != nil {
		_ = conn.Close()
		if errors.Is(err, fs.ErrPermission) {
			err = fmt.Errorf("%w; the daemon needs CAP_SETUID and CAP_SETGID, and any user must be able to run the program", err)
		}
		return nil, fmt.Errorf("starting the driver: %w", err)
	}
	return p, nil
}

func (p *osProcess) run(started chan<- error) {
	// The kernel sends Pdeathsig when the thread ends, not the process. This one
	// is changed for the driver to inherit from, and so ends with it.
	runtime.LockOSThread()
	// A driver stands in for an interrupt handler. That needs CAP_SYS_NICE, and can be done without.
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), niceness)
	_ = unix.Prctl(unix.PR_SET_TIMERSLACK, uintptr(timerSlack), 0, 0, 0)
	err := p.cmd.Start()
	started <- err
	if err == nil {
		p.awaitStop()
		_ = p.cmd.Wait() // ExitReport tells.
		_ = p.conn.CloseRead()
		close(p.exited)
	}
}

// awaitStop also returns once the process has ended, and leaves it to be reaped.
func (p *osProcess) awaitStop() {
	const cldStopped = 5
	stopped := func(options int) bool {
		var info unix.Siginfo
		err := error(unix.EINTR)
		for errors.Is(err, unix.EINTR) {
			err = unix.Waitid(unix.P_PID, p.PID(), &info, unix.WEXITED|unix.WSTOPPED|unix.WNOWAIT|options, nil)
		}
		return err == nil && info.Code == cldStopped
	}
	for stopped(0) {
		time.Sleep(stopGrace)
		if stopped(unix.WNOHANG) {
			close(p.stopped)
			return
		}
	}
}

func (p *osProcess) Activity() (a activity) {
	const scheduled = 2 // the kind of a process's clock
	var used unix.Timespec
	if unix.ClockGettime(int32(^p.PID()<<3|scheduled), &used) != nil {
		return a
	}
	tasks := fmt.Sprintf("/proc/%d/task/", p.PID())
	threads := sysfs.List(tasks, "")
	a.used, a.asleep = time.Duration(used.Nano()), len(threads) > 0
	for _, thread := range threads {
		stat := sysfs.Text(tasks + thread + "/stat")
		state := stat[strings.LastIndexByte(stat, ')')+1:] // Its name may hold anything.
		a.runnable = a.runnable || strings.HasPrefix(state, " R")
		a.asleep = a.asleep && (strings.HasPrefix(state, " S") || strings.HasPrefix(state, " t"))
	}
	if raw, err := p.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			n, _ := unix.IoctlGetInt(int(fd), unix.SIOCINQ)
			a.unread = n > 0
		})
	}
	return a
}

func (p *osProcess) Send(packet []byte, files []int) error {
	var rights []byte
	if files != nil {
		rights = unix.UnixRights(files...)
	}
	raw, err := p.conn.SyscallConn()
	if err != nil {
		return err
	}
	var sendErr error
	err = raw.Control(func(fd uintptr) {
		sendErr = unix.Sendmsg(int(fd), packet, rights, nil, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
	})
	return cmp.Or(err, sendErr)
}

func (p *osProcess) Receive(buf []byte) (int, error) {
	n, err := p.conn.Read(buf)
	// That only says that it left requests unread. Its last words may follow.
	if errors.Is(err, unix.ECONNRESET) {
		n, err = p.conn.Read(buf)
	}
	if err != nil {
		_ = p.conn.Close()
	}
	return n, err
}

func (p *osProcess) Signal(s syscall.Signal)  { _ = p.cmd.Process.Signal(s) } // It may have ended.
func (p *osProcess) Exited() <-chan struct{}  { return p.exited }
func (p *osProcess) Stopped() <-chan struct{} { return p.stopped }
func (p *osProcess) PID() int                 { return p.cmd.Process.Pid }

func (p *osProcess) ExitReport() exitReport {
	e := exitReport{status: p.cmd.ProcessState.String(), output: string(p.output)}
	if state := p.cmd.ProcessState; state != nil {
		e.killed = state.Sys().(syscall.WaitStatus).Signal() == syscall.SIGKILL
	}
	return e
}
