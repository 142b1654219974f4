package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/lab/stream"
)

func dial(host string) (net.Conn, error) {
	return net.DialTimeout("tcp", net.JoinHostPort(host, stream.Port), 20*time.Second) //nolint:gosec // The test names the far end.
}

func transfer(host string, end func(*net.TCPConn) (string, error)) error {
	conn, err := dial(host)
	if err != nil {
		return err
	}
	summary, err := end(conn.(*net.TCPConn))
	fmt.Println(summary)
	return err
}

// upload takes the far end and a duration.
func upload(args []string) error {
	length, err := time.ParseDuration(args[1])
	if err != nil {
		return err
	}
	return transfer(args[0], func(conn *net.TCPConn) (string, error) { return stream.Send(conn, length) })
}

func download(args []string) error { return transfer(args[0], stream.Take) }

// relay connects to the far end twice, and sends on the second connection what comes on the first.
func relay(args []string) error {
	in, err := dial(args[0])
	if err != nil {
		return err
	}
	out, err := dial(args[0])
	if err != nil {
		return err
	}
	_, err = io.Copy(out, in)
	return errors.Join(err, in.Close(), out.Close())
}
