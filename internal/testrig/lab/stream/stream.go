// Package stream is the two ends of a transfer whose contents are checked.
package stream

import (
	"context"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net"
	"time"
)

// Port is where the far end listens.
const Port = "7008"

// patience ends a transfer that has failed.
const patience = 90 * time.Second

// Send writes noise for a time, closes conn once it has all been taken, and
// returns its length and checksum.
func Send(conn *net.TCPConn, length time.Duration) (string, error) {
	end := time.Now().Add(length)
	return send(conn, 1<<18+1, func() bool { return time.Now().Before(end) })
}

// Trickle is Send at no more than 0.8 MB a second, until ctx ends.
func Trickle(ctx context.Context, conn *net.TCPConn) (string, error) {
	return send(conn, 1<<14+1, func() bool {
		time.Sleep(20 * time.Millisecond)
		return ctx.Err() == nil
	})
}

func send(conn *net.TCPConn, chunk int, more func() bool) (string, error) {
	defer conn.Close() //nolint:errcheck // The other end has closed it by then.
	noise, sum, n := make([]byte, chunk), crc32.NewIEEE(), 0
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	err := conn.SetDeadline(time.Now().Add(patience))
	for ; err == nil && more(); n += len(noise) {
		noise[n%251]++
		_, err = io.MultiWriter(conn, sum).Write(noise)
	}
	if err == nil && conn.CloseWrite() == nil {
		_, err = io.Copy(io.Discard, conn)
	}
	return fmt.Sprint(n, sum.Sum32()), err
}

// Take reads to the end, and returns what Send does.
func Take(conn *net.TCPConn) (string, error) {
	defer conn.Close() //nolint:errcheck // Only read.
	if err := conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return "", err
	}
	sum := crc32.NewIEEE()
	n, err := io.Copy(sum, conn)
	return fmt.Sprint(n, sum.Sum32()), err
}
