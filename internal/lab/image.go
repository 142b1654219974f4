// Package lab boots a stock Debian kernel under QEMU, so that tests can run
// the real binary against unmodified Linux drivers, break the device underneath
// them, and judge service from the far end of the wire.
//
// Everything on the host side lives in a network namespace made for one guest.
package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// ImageEnv names the folder that scripts/lab-setup printed. Without it the
// lab's tests are skipped.
const ImageEnv = "NICWARDEN_LAB"

// An Image is a kernel and an initramfs that holds this checkout's programs.
type Image struct {
	kernel    string
	initramfs string
}

// BuildImage adds freshly built programs to the base image, working in dir.
// What is already in dir/root goes in too.
func BuildImage(base, dir string) (Image, error) {
	// Another module's tests would else build with their versions of the libraries.
	checkout, err := exec.Command("go", "list", "-m", "-f={{.Dir}}", "github.com/nicwarden/nicwarden").Output()
	if err != nil {
		return Image{}, fmt.Errorf("finding the checkout: %w", err)
	}
	root := filepath.Join(dir, "root")
	for _, p := range []struct{ name, verb, tags, pkg string }{
		{"agent", "build", "", "internal/lab/agent"},
		{"nicwarden", "build", "", "cmd/nicwarden"},
		{"nicwarden-failpoints", "build", "failpoints", "cmd/nicwarden"},
		{"driver.test", "test -c -vet=off", "", "nic/driver"},
	} {
		cmd := exec.Command("go", append(strings.Fields(p.verb), "-ldflags=-s", "-tags=grpcnotrace,"+p.tags, "-o", filepath.Join(root, "bin", p.name), "./"+p.pkg)...)
		cmd.Dir, cmd.Env = strings.TrimSpace(string(checkout)), append(os.Environ(), "CGO_ENABLED=0")
		if out, err := cmd.CombinedOutput(); err != nil {
			return Image{}, fmt.Errorf("building %s: %w\n%s", p.name, err, out)
		}
	}
	img := Image{kernel: filepath.Join(base, "vmlinuz"), initramfs: filepath.Join(dir, "initramfs")}
	// The kernel unpacks archives that follow one another.
	cmd := exec.Command("sh", "-ec", `{ cat "$1"; find . | busybox cpio -o -H newc; } >"$2"`,
		"sh", filepath.Join(base, "initramfs"), img.initramfs)
	cmd.Dir = root
	if out, err := cmd.CombinedOutput(); err != nil {
		return Image{}, fmt.Errorf("packing the initramfs: %w\n%s", err, out)
	}
	return img, nil
}
