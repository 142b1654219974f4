package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// traffic sends for a bounded time, and prints how many writes were accepted
// and how many failed. Over TCP it also reads what the far end echoes.
func traffic(args []string) error {
	flags := flag.NewFlagSet("agent", flag.ContinueOnError)
	network := flags.String("net", "udp", "udp or tcp")
	to := flags.String("to", "", "far end, as host:port")
	length := flags.Duration("for", time.Second, "how long to send")
	gap := flags.Duration("gap", 0, "pause between writes")
	size := flags.Int("size", 1400, "bytes in a write")
	flows := flags.Int("flows", 1, "sockets to send on")
	if err := flags.Parse(args); err != nil {
		return err
	}
	var accepted, failed atomic.Int64
	var wg sync.WaitGroup
	end := time.Now().Add(*length)
	for range *flows {
		conn, err := net.DialTimeout(*network, *to, *length)
		if err != nil {
			return err
		}
		if err := conn.SetDeadline(end); err != nil {
			return err
		}
		wg.Go(func() { _, _ = io.Copy(io.Discard, conn) })
		wg.Go(func() {
			for buf := make([]byte, *size); ; time.Sleep(*gap) {
				switch _, err := conn.Write(buf); {
				case errors.Is(err, os.ErrDeadlineExceeded):
					return
				case err != nil:
					failed.Add(1)
				default:
					accepted.Add(1)
				}
			}
		})
	}
	wg.Wait()
	fmt.Println(accepted.Load(), failed.Load())
	return nil
}
