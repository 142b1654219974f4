package managers

import (
	"errors"
	"io"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"
)

// Limits on what is read of one program's configuration.
const (
	mostConfig   = 8 << 20 // bytes, in all
	mostPaths    = 4096    // files and folders
	mostSymlinks = 40      // in one path
)

var errTooLarge = errors.New("too large")

// readFile reads a regular file of at most limit bytes.
func readFile(name string, limit int) (string, error) {
	if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() {
		return "", errors.Join(os.ErrInvalid, err)
	}
	f, err := os.OpenFile(name, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return "", err
	}
	defer f.Close() //nolint:errcheck // Only read.
	b, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if len(b) > limit {
		return "", errTooLarge
	}
	return string(b), err
}

// A tree reads files as another process sees them, and can tell when what it
// read has changed.
type tree struct {
	root         string
	stamps       map[string]stamp
	bytes, paths int // spent so far
}

// A stamp is zero for a file that is absent.
type stamp struct {
	inode   uint64
	size    int64
	changed unix.Timespec
}

func newTree(root string) *tree { return &tree{root: root, stamps: map[string]stamp{}} }

func (t *tree) stamp(name string) stamp {
	var st unix.Stat_t
	_ = unix.Lstat(t.root+name, &st)
	return stamp{st.Ino, st.Size, st.Ctim}
}

func (t *tree) changed() bool {
	for name, was := range t.stamps {
		if t.stamp(name) != was {
			return true
		}
	}
	return false
}

// resolve follows symlinks within the root. The kernel would take an absolute
// one from our own, and systemd's RestrictSUIDSGID forbids openat2.
func (t *tree) resolve(name string) (string, error) {
	t.paths++
	if t.paths > mostPaths {
		return "", errTooLarge
	}
	done, symlinks := "/", 0
	for name != "" {
		var part string
		part, name, _ = strings.Cut(name, "/")
		next := path.Join(done, part)
		target, err := os.Readlink(t.root + next)
		if err != nil {
			done = next
			continue
		}
		t.stamps[next] = t.stamp(next)
		symlinks++
		if symlinks > mostSymlinks {
			return "", unix.ELOOP
		}
		if path.IsAbs(target) {
			done = "/"
		}
		name = target + "/" + name
	}
	t.stamps[done] = t.stamp(done)
	return t.root + done, nil
}

func (t *tree) read(name string) (string, error) {
	name, err := t.resolve(name)
	if err != nil {
		return "", err
	}
	text, err := readFile(name, mostConfig-t.bytes)
	t.bytes += len(text)
	if errors.Is(err, errTooLarge) {
		t.bytes = mostConfig
	}
	return text, err
}

// glob returns the paths below dir that match. One without wildcards need not exist.
func (t *tree) glob(dir, pattern string) ([]string, error) {
	if !strings.ContainsAny(pattern, "*?[") {
		return []string{path.Join(dir, pattern)}, nil
	}
	part, rest, _ := strings.Cut(pattern, "/")
	if !strings.ContainsAny(part, "*?[") {
		return t.glob(path.Join(dir, part), rest)
	}
	folder, err := t.resolve(dir)
	if err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(folder)
	if err != nil && !absent(err) {
		return nil, err
	}
	var all []string
	for _, e := range entries {
		ok, err := path.Match(strings.ReplaceAll(part, "[!", "[^"), e.Name())
		var found []string
		if ok && (e.Name()[0] != '.' || part[0] == '.') {
			found, err = t.glob(path.Join(dir, e.Name()), rest)
		}
		if err != nil {
			return nil, err
		}
		all = append(all, found...)
	}
	return all, nil
}

func absent(err error) bool { return errors.Is(err, os.ErrNotExist) || errors.Is(err, unix.ENOTDIR) }
