package driver

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/nicwarden/nicwarden/internal/packets/frames"
	"github.com/nicwarden/nicwarden/nic/driver/internal/datalink"
)

// Mirror has take called with all that the NIC receives from now on, through any
// number of drivers, until it is called with nil. A batch has the layout that
// package tap describes, and lasts until take returns, which must be soon. lost
// counts the frames that came too fast to be copied.
func (d *device) Mirror(ctx context.Context, take func(batch []byte, lost uint64)) {
	d.locked(func() { d.mirror, d.want.Mirror = take, take != nil })
	// If that fails, the follower or the next driver sees to it.
	_ = d.inTurn(ctx, func() error { return d.configure(ctx) })
}

// Send sends a frame past the host's stack. Unless it fails at once, done is
// called once, when the device has completed the frame or it has been lost.
func (d *device) Send(frame []byte, done func(error)) error {
	var mtu int
	var dropping bool
	d.locked(func() { mtu, dropping = d.want.MTU, d.dropping })
	switch {
	case len(frame) > frames.Longest(mtu):
		return frames.ErrTooLarge
	case len(frame) < frames.EthernetHeader:
		return errors.New("the frame is shorter than an Ethernet header")
	case dropping:
		d.locked(func() { d.discarded++ })
		done(frames.ErrDropped)
	default:
		d.write(frames.Append(nil, frame, 0), done)
	}
	return nil
}

// write calls done once, perhaps at once.
func (d *device) write(batch []byte, done func(error)) {
	d.mu.Lock()
	in, running := d.running, d.link.failedAt.IsZero()
	full := in.sending == datalink.MaxWrites
	if running && !full {
		in.sending++
	}
	d.mu.Unlock()
	if !running || full {
		done(frames.ErrDropped)
		return
	}
	var once sync.Once
	finish := func(err error) {
		once.Do(func() {
			d.locked(func() { in.sending-- })
			done(err)
		})
	}
	c := in.ask(datalink.Write, batch, nil, func(m datalink.Message) error {
		var ended bool
		d.locked(func() {
			ended = in.writes == nil
			if !ended && m.Status == datalink.OK {
				in.writes[m.ID] = finish
			}
		})
		if ended {
			finish(frames.ErrDropped)
		}
		return nil
	})
	go func() {
		err := in.await(context.Background(), c)
		if _, refused := errors.AsType[*refusal](err); refused {
			finish(err)
		} else if err != nil {
			finish(frames.ErrDropped)
		}
	}()
}

func (d *device) written(in *instance, m datalink.Message) error {
	d.mu.Lock()
	done := in.writes[m.ID]
	delete(in.writes, m.ID)
	d.mu.Unlock()
	if done == nil {
		return fmt.Errorf("it completes write %d, which is not pending", m.ID)
	}
	done(nil)
	return nil
}

// read keeps one read pending. It costs nothing while nothing is mirrored.
func (d *device) read(in *instance) {
	in.ask(datalink.Read, nil, nil, func(m datalink.Message) error {
		d.locked(func() { in.reading = m.ID })
		return nil
	})
}

func (d *device) received(in *instance, m datalink.Message) error {
	d.mu.Lock()
	pending, take := in.reading, d.mirror
	in.reading = 0
	d.mu.Unlock()
	if pending == 0 || m.ID != pending {
		return fmt.Errorf("it completes read %d, which is not pending", m.ID)
	}
	batch, lost, err := datalink.Received(m.Body)
	if err != nil {
		return err
	}
	d.read(in)
	if take != nil {
		take(batch, lost)
	}
	return nil
}
