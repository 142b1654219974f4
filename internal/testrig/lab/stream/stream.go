// Package stream is the two ends of a transfer whose contents are checked.
package stream

import (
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
	defer conn.Close() //nolint:errcheck // The other end has closed it by then.
	noise, sum, n := make([]byte, 1<<18+1), crc32.NewIEEE(), 0
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	err := conn.SetDeadline(time.Now().Add(patience))
	for end := time.Now().Add(length); err == nil && time.Now().Before(end); n += len(noise) {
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
