package main

import (
	"fmt"
	"net"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/lab/stream"
)

func transfer(host string, end func(*net.TCPConn) (string, error)) error {
	conn, err := net.DialTimeout("tcp", net.JoinHostPort(host, stream.Port), 20*time.Second) //nolint:gosec // The test names the far end.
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
