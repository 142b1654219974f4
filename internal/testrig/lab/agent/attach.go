package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/nicwarden/nicwarden/tap"
)

// attach is an application of raw frames. It follows a numbered stream until
// SIGTERM, and prints how many it saw, how many of those were out of turn, and
// how many it dropped.
func attach(args []string) error {
	flags := flag.NewFlagSet("attach", flag.ContinueOnError)
	deaf := flags.Bool("deaf", false, "never read")
	sends := flags.Int("send", 0, "frames to send first")
	user := flags.Int("user", 0, "user and group to be")
	ready := flags.String("ready", os.DevNull, "file to make once attached")
	if err := flags.Parse(args); err != nil {
		return err
	}
	if err := errors.Join(syscall.Setgid(*user), syscall.Setuid(*user)); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	c, err := tap.Attach(ctx, tap.DefaultSocket, flags.Arg(0))
	if err != nil {
		return err
	}
	if err := errors.Join(send(ctx, c, *sends), os.WriteFile(*ready, fmt.Append(nil, os.Getpid()), 0o600)); err != nil {
		return err
	}
	var seen, astray uint32
	for !*deaf && err == nil {
		var batch tap.Batch
		batch, err = c.Receive(ctx)
		for f := range batch.Frames() {
			if string(f.Data[12:14]) != etherType {
				continue
			}
			if binary.BigEndian.Uint32(f.Data[14:]) != seen || time.Since(f.Time).Abs() > time.Minute {
				astray++
			}
			seen++
		}
	}
	if err != nil && ctx.Err() == nil {
		return err
	}
	<-ctx.Done()
	counters, err := c.Counters(context.Background())
	fmt.Println(seen, astray, counters.RxDropped, counters.TxFrames)
	return errors.Join(err, c.Close())
}

const etherType = "\x88\xb6"

func send(ctx context.Context, c *tap.Client, n int) error {
	frame := append(bytes.Repeat([]byte{0xff}, 6), "\x02\x00\x00\x00\x00\x09"+etherType+"short"...)
	if err := c.Send(0, append(frame, make([]byte, 1500)...)); !errors.Is(err, tap.ErrTooLarge) {
		return fmt.Errorf("an oversized frame gave: %w", err)
	}
	for id := range uint32(n) {
		if err := c.Send(id, frame); err != nil {
			return err
		}
		if err := c.Send(id, frame); !errors.Is(err, tap.ErrBusy) {
			return fmt.Errorf("a second frame gave: %w", err)
		}
		if done, err := c.Completion(ctx); err != nil || done != (tap.Completion{ID: id}) {
			return fmt.Errorf("frame %d completed as %+v: %w", id, done, err)
		}
	}
	return nil
}
