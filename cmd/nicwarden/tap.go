package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/nicwarden/nicwarden/tap"
)

func (a *app) tapCommand() *cobra.Command {
	var path string
	var count uint64
	cmd := &cobra.Command{
		Use: "tap NIC", Short: "Print the frames that a driven NIC receives, or save them", Args: wants(1, 1),
		Example: "  nicwarden tap nw0 -c 100 -w frames.pcap\n  nicwarden tap nw0 -w - | tcpdump -nr -",
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM, syscall.SIGINT)
			defer stop()
			// First, so that a mistake costs no file.
			client, err := tap.Attach(ctx, a.socket, args[0])
			if err != nil {
				return err
			}
			defer client.Close() //nolint:errcheck // Only read.
			return a.tap(ctx, client, path, count)
		},
	}
	cmd.Flags().StringVarP(&path, "write", "w", "", "write pcap to this `file`, or with - to standard output")
	cmd.Flags().Uint64VarP(&count, "count", "c", 0, "stop after this many frames")
	return cmd
}

func (a *app) tap(ctx context.Context, client *tap.Client, path string, count uint64) (err error) {
	out, write := bufio.NewWriter(a.stdout), printFrame
	if path != "" && path != "-" {
		f, openErr := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, f.Close()) }()
		out.Reset(f)
	}
	if path != "" {
		write, err = writePcapFrame, writePcapHeader(out)
	} else if a.json {
		write = printFrameJSON
	}
	var n uint64
	for err = cmp.Or(err, out.Flush()); err == nil && (count == 0 || n < count); err = cmp.Or(err, out.Flush()) {
		var batch tap.Batch
		batch, err = client.Receive(ctx)
		for f := range batch.Frames() {
			if err == nil && (count == 0 || n < count) {
				n, err = n+1, write(out, f)
			}
		}
	}
	if errors.Is(err, context.Canceled) {
		err = nil
	}
	farewell, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if counters, err := client.Counters(farewell); err == nil {
		a.warn(fmt.Sprintf("%d frames, and %d dropped", n, counters.RxDropped))
	}
	return err
}

// A frameLine is what is printed of a frame.
type frameLine struct {
	Time        time.Time `json:"time"`
	Source      string    `json:"source"`
	Destination string    `json:"destination"`
	EtherType   string    `json:"ethertype"`
	Length      int       `json:"length"`
	Data        string    `json:"data"`
}

func lineOf(f tap.Frame, shown int) frameLine {
	return frameLine{f.Time, net.HardwareAddr(f.Data[6:12]).String(), net.HardwareAddr(f.Data[:6]).String(),
		"0x" + hex.EncodeToString(f.Data[12:14]), len(f.Data), hex.EncodeToString(f.Data[:min(shown, len(f.Data))])}
}

func printFrame(w io.Writer, f tap.Frame) error {
	l := lineOf(f, 0)
	_, err := fmt.Fprintf(w, "%s %s > %s %s %4d %x\n", l.Time.Format("15:04:05.000000"), l.Source, l.Destination, l.EtherType, l.Length, f.Data[14:min(38, l.Length)])
	return err
}

func printFrameJSON(w io.Writer, f tap.Frame) error { return printJSON(w, lineOf(f, len(f.Data))) }

// gopacket's writer would bring all its decoders into a program that is locked in memory.
func writePcapHeader(w io.Writer) error {
	const nanosecondMagic, version, longest, ethernet = 0xa1b23c4d, 2 | 4<<16, 65535, 1
	return binary.Write(w, binary.LittleEndian, []uint32{nanosecondMagic, version, 0, 0, longest, ethernet})
}

func writePcapFrame(w io.Writer, f tap.Frame) error {
	n := uint32(len(f.Data))
	err := binary.Write(w, binary.LittleEndian, []uint32{uint32(max(0, f.Time.Unix())), uint32(f.Time.Nanosecond()), n, n})
	if err == nil {
		_, err = w.Write(f.Data)
	}
	return err
}
