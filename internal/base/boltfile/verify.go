package boltfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"runtime/debug"
	"strconv"
	"strings"
	"syscall"

	bolt "go.etcd.io/bbolt"
)

// A damaged file can kill the process that checks it, in ways that no recover
// catches. So the program runs itself again to do the check, and init takes
// that child over before main.
const childName = "nicwarden-verify"

// The child's exit codes. The Go runtime exits with 2 when it crashes.
const (
	exitDamaged    = 2
	exitNewer      = 10
	exitLocked     = 11
	exitUnreadable = 12
)

// A depth says how much of a file to verify.
type depth string

const (
	outline  depth = "outline"
	thorough depth = "thorough"
)

func init() {
	if len(os.Args) != 4 || os.Args[0] != childName {
		return
	}
	debug.SetMaxStack(16 << 20) // A cycle of pages recurses without end.
	format, _ := strconv.Atoi(os.Args[2])
	err := guard(func() error { return check(os.Args[1], format, depth(os.Args[3])) })
	if err == nil {
		os.Exit(0)
	}
	fmt.Fprintln(os.Stderr, strings.TrimPrefix(err.Error(), ErrDamaged.Error()+" "))
	_, unreadable := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, ErrNewer):
		os.Exit(exitNewer)
	case errors.Is(err, ErrLocked):
		os.Exit(exitLocked)
	case unreadable:
		os.Exit(exitUnreadable)
	}
	os.Exit(exitDamaged)
}

func check(path string, format int, d depth) error {
	db, err := openBolt(path, bolt.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	return db.View(func(tx *bolt.Tx) error {
		if info.Size() < tx.Size() {
			return errors.New("it is cut short")
		}
		meta := tx.Bucket(metaBucket)
		if meta == nil {
			return errors.New("it has no format version")
		}
		switch found, err := strconv.Atoi(string(meta.Get(formatKey))); {
		case err != nil || found < 1:
			return errors.New("its format version is unreadable")
		case found > format:
			return ErrNewer
		case d == outline:
			return nil
		}
		return <-tx.Check()
	})
}

// firstBytes keeps the start of what a crash prints.
type firstBytes []byte

func (b *firstBytes) Write(p []byte) (int, error) {
	const most = 4096
	*b = append(*b, p[:min(len(p), most-len(*b))]...)
	return len(p), nil
}

// verify checks the file, if there is one.
func (f *File) verify(d depth) error {
	if info, err := os.Stat(f.path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		return nil
	}
	cmd := exec.Command("/proc/self/exe", f.path, strconv.Itoa(f.format), string(d))
	var stderr firstBytes
	cmd.Args[0], cmd.Stderr = childName, &stderr
	if err := cmd.Start(); err != nil {
		return err
	}
	f.verifier.Store(int64(cmd.Process.Pid))
	err := cmd.Wait()
	f.verifier.Store(0)
	exit, ok := errors.AsType[*exec.ExitError](err)
	if !ok {
		return err
	}
	why, _, _ := strings.Cut(string(stderr), "\n")
	switch exit.ExitCode() {
	case exitDamaged:
		return fmt.Errorf("%w (%.200s)", ErrDamaged, why)
	case exitNewer:
		return ErrNewer
	case exitLocked:
		return ErrLocked
	}
	return fmt.Errorf("cannot be verified: %s (%w)", why, err)
}
