package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

func checkPrivileges(observe bool) error {
	var caps [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &caps[0]); err != nil {
		return err
	}
	var lacking []string
	for _, c := range []struct {
		bit    uint
		name   string
		needed bool
	}{
		{unix.CAP_SYS_ADMIN, "CAP_SYS_ADMIN", true}, // for PCI config space
		{unix.CAP_NET_ADMIN, "CAP_NET_ADMIN", true},
		{unix.CAP_NET_RAW, "CAP_NET_RAW", !observe},
	} {
		if c.needed && caps[0].Effective&(1<<c.bit) == 0 {
			lacking = append(lacking, c.name)
		}
	}
	if len(lacking) > 0 {
		return fmt.Errorf("the daemon needs root (it lacks %s); run it with sudo, or try 'nicwarden demo'", strings.Join(lacking, ", "))
	}
	// Else the first rebind would be the first to find out.
	if !observe && errors.Is(unix.Access("/sys/bus", unix.W_OK), unix.EROFS) {
		return errors.New("/sys is read-only, so no NIC could be reset; mount it writable, or add --observe")
	}
	return nil
}

// UntilStopped tells SIGUSR2, which announces a restart, from the other ways to stop.
func UntilStopped(ctx context.Context) (context.Context, context.CancelCauseFunc) {
	ctx, stop := context.WithCancelCause(ctx)
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT, syscall.SIGUSR2)
	go func() {
		select {
		case s := <-signals:
			stop(map[os.Signal]error{syscall.SIGUSR2: ErrRestart}[s])
		case <-ctx.Done():
			signal.Stop(signals)
		}
	}()
	return ctx, stop
}
