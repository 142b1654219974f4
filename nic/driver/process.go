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
	"syscall"
	"time"

	"golang.org/x/sys/unix"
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
	// Epitaph says how it ended, and what it wrote. Exited must be closed.
	Epitaph() (how, output string)
	PID() int
}

const (
	// socketBuffer holds all the requests that can be outstanding, so Send never waits.
	socketBuffer = 2 << 20
	keptOutput   = 2048
	niceness     = -10
	timerSlack   = 20 * time.Microsecond // the daemon's own is far longer than a chip's delays
)

type osProcess struct {
	conn   *net.UnixConn
	cmd    *exec.Cmd
	output head
	exited chan struct{}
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
	p := &osProcess{conn: conn.(*net.UnixConn), exited: make(chan struct{})}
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
		_ = p.cmd.Wait() // Epitaph tells.
		_ = p.conn.CloseRead()
		close(p.exited)
	}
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

func (p *osProcess) Signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) } // It may have ended.
func (p *osProcess) Exited() <-chan struct{} { return p.exited }
func (p *osProcess) PID() int                { return p.cmd.Process.Pid }

func (p *osProcess) Epitaph() (how, output string) {
	return p.cmd.ProcessState.String(), string(p.output)
}
