// Package lab boots a stock Debian kernel under QEMU, so that tests can run
// the real binary against unmodified Linux drivers, break the device underneath
// them, and judge service from the far end of the wire.
//
// Everything on the host side lives in a network namespace made for one guest.
package lab

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// ImageEnv names the folder that scripts/lab-setup printed. Without it the
// lab's tests are skipped.
const ImageEnv = "NICWARDEN_LAB"

// PackageEnv names a .deb whose program the guests run, in place of the checkout's.
const PackageEnv = "NICWARDEN_DEB"

// ReleaseEnv names the release's program, which the guests then have as /bin/nicwarden-release.
const ReleaseEnv = "NICWARDEN_RELEASE_PROGRAM"

// QEMUEnv names the small guests' emulator, if it is not the one on the PATH.
const QEMUEnv = "NICWARDEN_QEMU"

// TestDriver is the test driver's module, in a folder that scripts/modules-setup
// printed and in the root of its guests.
const TestDriver = "mimic.ko"

// An Image is a kernel and an initramfs that holds this checkout's programs.
type Image struct {
	kernel    string
	initramfs string
	qemu      string
	disk      string // only a whole server has one
	arm64     bool
}

// BuildImage adds freshly built programs to the base image, working in dir.
// What is already in dir/root goes in too.
func BuildImage(base, dir string) (Image, error) {
	img := Image{qemu: cmp.Or(os.Getenv(QEMUEnv), "qemu-system-x86_64"), kernel: filepath.Join(base, "vmlinuz"), initramfs: filepath.Join(dir, "initramfs")}
	root := filepath.Join(dir, "root")
	err := build(filepath.Join(root, "bin"), "amd64", agent,
		program{"nicwarden", "build", "", "cmd/nicwarden"},
		program{"nicwarden-failpoints", "build", "failpoints", "cmd/nicwarden"},
		program{"driver.test", "test -c -vet=off", "", "nic/driver"})
	if err != nil {
		return Image{}, err
	}
	cmd := exec.Command("sh", "-ec", extrasScript, "sh", filepath.Join(base, TestDriver), os.Getenv(PackageEnv), root, os.Getenv(ReleaseEnv))
	if out, err := cmd.CombinedOutput(); err != nil {
		return Image{}, fmt.Errorf("adding the test driver, the package and the release: %w\n%s", err, out)
	}
	return img, pack(filepath.Join(base, "initramfs"), root, img.initramfs)
}

const extrasScript = `
	[ ! -e "$1" ] || cp "$1" "$3"
	[ -z "$2" ] || dpkg-deb --fsys-tarfile "$2" | tar -xO --wildcards '*usr/bin/nicwarden' >"$3/bin/nicwarden"
	[ -z "$4" ] || cp "$4" "$3/bin/nicwarden-release"`

// BuildARM64 makes the image of an arm64 guest from the folder that scripts/arm64-setup
// printed, working in dir. The guest has dpkg, and what is already in dir/root.
func BuildARM64(base, dir string) (Image, error) {
	img := Image{qemu: filepath.Join(base, "qemu-system-aarch64"), kernel: filepath.Join(base, "vmlinuz"), initramfs: filepath.Join(dir, "initramfs"), arm64: true}
	root := filepath.Join(dir, "root")
	if err := build(root, "arm64", agent, program{"resident.test", "test -c -vet=off", "", "internal/daemon/resident"}); err != nil {
		return Image{}, err
	}
	return img, pack(filepath.Join(base, "initramfs"), root, img.initramfs)
}

type program struct{ name, verb, tags, pkg string }

var agent = program{"agent", "build", "", "internal/testrig/lab/agent"}

// build compiles programs of this checkout into bin.
func build(bin, arch string, programs ...program) error {
	// Another module's tests would else build with their versions of the libraries.
	checkout, err := exec.Command("go", "list", "-m", "-f={{.Dir}}", "github.com/nicwarden/nicwarden").Output()
	if err != nil {
		return fmt.Errorf("finding the checkout: %w", err)
	}
	for _, p := range programs {
		cmd := exec.Command("go", append(strings.Fields(p.verb), "-ldflags=-s", "-tags=grpcnotrace,"+p.tags, "-o", filepath.Join(bin, p.name), "./"+p.pkg)...)
		cmd.Dir, cmd.Env = strings.TrimSpace(string(checkout)), append(os.Environ(), "CGO_ENABLED=0", "GOARCH="+arch)
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("building %s: %w\n%s", p.name, err, out)
		}
	}
	return nil
}

// pack writes an initramfs of base and the files under root.
func pack(base, root, initramfs string) error {
	// The kernel unpacks archives that follow one another.
	cmd := exec.Command("sh", "-ec", `{ cat "$1"; find . | busybox cpio -o -H newc; } >"$2"`, "sh", base, initramfs)
	cmd.Dir = root
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("packing the initramfs: %w\n%s", err, out)
	}
	return nil
}
