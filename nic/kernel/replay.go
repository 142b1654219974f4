package kernel

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/nic/internal/nl"
	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
	"github.com/nicwarden/nicwarden/nic/kernel/internal/settings"
)

func (d *device) Settings(ctx context.Context, scope nic.Scope) (nic.Snapshot, error) {
	return d.read(ctx, scope, !d.dropping.Load())
}

// Capture is the last reading before a reset, so it looks for namespaces afresh
// and asks no manager. A large host takes its time, and only a stuck lock cuts that short.
func (d *device) Capture(ctx context.Context) (nic.Snapshot, error) {
	const patience = 500 * time.Millisecond
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var snap nic.Snapshot
	done := make(chan error, 1)
	go func() {
		d.host.shared.Namespaces.Scan(ctx)
		var err error
		snap, err = d.read(ctx, nic.ScopeHost, false)
		done <- err
	}()
	for {
		select {
		case err := <-done:
			return snap, err
		case <-time.After(patience):
		}
		if ctx.Err() != nil || d.lockStuck(ctx, patience) {
			return nic.Snapshot{}, errors.New("the kernel's RTNL lock is stuck")
		}
	}
}

func (d *device) read(ctx context.Context, scope nic.Scope, inService bool) (nic.Snapshot, error) {
	b, c, err := d.dial(ctx)
	if err != nil {
		return nic.Snapshot{}, err
	}
	defer c.Close()
	if !d.dropping.Load() {
		d.update(func(a *location) { a.Bond = bondOf(d.id.Name) })
		if scope == nic.ScopeAll {
			d.host.shared.Namespaces.Refresh(ctx)
			d.survey(c, true)
			d.noteVersions()
		} else if _, a := d.where(); a.hasVFs() { // They come and go with the host's changes.
			d.survey(c, false)
		}
	}
	edited := d.linkEdited.Load()
	snap, err := d.keeper.Read(c, b.index, scope, inService)
	if err == nil && scope == nic.ScopeAll && len(snap.Unsure) == 0 {
		d.linkEdited.CompareAndSwap(edited, false)
	} else if edited { // The old values are surely wrong.
		snap.Unsure = nil
	}
	if errors.Is(err, unix.ENODEV) && d.current() != b {
		err = nic.ErrAbsent
	}
	return snap, err
}

func (d *device) Apply(ctx context.Context, want nic.Settings) error {
	b, c, err := d.dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	defer d.touched.Store(true)
	defer d.current() // For the new name.
	var renumbering error
	if id, _ := d.where(); settings.IsFresh(id.Name, want) {
		b, renumbering = d.replaceInterface(ctx, c, b, want)
	} else {
		d.keepShut(ctx, b)
	}
	if b == nil {
		return renumbering
	}
	// A bond would send traffic to a member that has yet to prove itself.
	rejoin := !d.dropping.Load() || !d.Info().TeamWorks
	return errors.Join(renumbering, d.keeper.Apply(c, b.index, want, rejoin))
}

// replaceInterface makes a new interface take the old one's place, before udev announces
// it to the managers. It returns nil if the interface has gone meanwhile.
func (d *device) replaceInterface(ctx context.Context, c *nl.Conn, b *binding, want nic.Settings) (_ *binding, err error) {
	if _, a := d.where(); d.dropping.Load() && d.keeper.ProbedTooSoon(c, b.index, want) && d.mayProbeAgain(a) {
		err = errors.Join(unbindDriver(a), d.await(ctx))
		b = d.current()
		if b == nil {
			return nil, errors.Join(err, nic.ErrAbsent)
		}
	}
	flags, _ := b.flags.Number()
	// Outside a recovery, one that is up is in use.
	if dropping := d.dropping.Load(); settings.Misnumbered(b.index, want) && (dropping || flags&unix.IFF_UP == 0) {
		d.keeper.ReleaseSockets(ctx, want)
		if d.gate != nil {
			d.gate.Detach()
		}
		err = settings.Renumber(c, b.index, want)
		if d.current() == nil {
			err = errors.Join(err, d.await(ctx))
		}
		b = d.current()
		if b == nil {
			return nil, errors.Join(err, nic.ErrAbsent)
		}
	}
	d.keeper.Guard(c, b.index, want, d.dropping.Load())
	d.keepShut(ctx, b)
	sysfs.AwaitUdev(ctx, b.index)
	return b, err
}

// mayProbeAgain allows one more probe of each function that a rescan makes, if it hits nobody else.
func (d *device) mayProbeAgain(a location) bool {
	inode := sysfs.Inode(a.Device)
	return len(interfacesOf(a.Device)) == 1 && !a.hasVFs() && d.reprobed.Swap(inode) != inode
}

// HandBack asks the managers in want to take their links again, and waits a while
// for them. It returns the keys of what they have replaced, and when their addresses were back.
func (d *device) HandBack(ctx context.Context, want nic.Settings) (replaced []string, addressed time.Time) {
	b, c, err := d.dial(ctx)
	if err != nil {
		return nil, addressed
	}
	defer c.Close()
	return d.keeper.HandBack(c, b.index, want)
}

// Review says how to get each missing setting back, which nobody needs any
// more, and which no replay may put back.
func (d *device) Review(ctx context.Context, missing nic.Settings) (stillMissing, lapsed, final []string) {
	id, _ := d.where()
	// While anything is missing, a later process may need the programs.
	if len(missing) == 0 && !d.readOnly && !d.dropping.Load() && !d.unpinned.Swap(true) {
		d.keeper.Programs.Unpin(id.Key())
	}
	return d.keeper.Review(ctx, id.Name, missing)
}

// Restored names the sockets that were restored since the last call.
func (d *device) Restored() []string { return d.keeper.Restored() }

// LeaveSockets says whether to keep off other programs' sockets.
func (d *device) LeaveSockets(leave bool) { d.keeper.LeaveSockets.Store(leave) }
