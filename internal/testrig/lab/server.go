package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// ServerEnv names the folder that scripts/server-setup printed. Without it the
// whole server's tests are skipped.
const ServerEnv = "NICWARDEN_SERVER"

// overlayScript fills the folder that the initramfs copies over the server's disk.
const overlayScript = `
	units=etc/systemd/system; mkdir -p root $units/multi-user.target.wants
	cat >$units/agent.service <<-UNIT
	[Service]
	ExecStart=/usr/local/bin/agent
	UNIT
	ln -s ../agent.service $units/multi-user.target.wants
	ln -s /lib/systemd/system/multi-user.target $units/default.target
	mkdir etc/systemd/system.conf.d etc/systemd/system-generators
	printf '[Manager]\nShowStatus=error\n' >etc/systemd/system.conf.d/quiet.conf
	# These have nothing to do with the network, and only lengthen the boot.
	for unit in getty.target proc-sys-fs-binfmt_misc.automount \
		dev-hugepages.mount dev-mqueue.mount sys-kernel-tracing.mount sys-kernel-config.mount sys-fs-fuse-connections.mount \
		$(printf 'modprobe@%s.service ' configfs dm_mod drm efi_pstore fuse loop) \
		$(printf 'systemd-%s.service ' binfmt journal-flush logind random-seed remount-fs sysusers update-utmp update-utmp-runlevel user-sessions); do
		ln -s /dev/null $units/$unit
	done
	for generator in cryptsetup debug fstab getty gpt-auto hibernate-resume integritysetup rc-local run system-update sysv veritysetup; do
		ln -s /dev/null etc/systemd/system-generators/systemd-$generator-generator
	done
	while [ $# -gt 0 ]; do cp "$2" root/$1.${2##*.}; shift 2; done`

// BuildServer makes the image of a whole Debian server with that version of
// Linux, working in dir. Each of packages is put there as /root/<its key>.deb or .rpm.
func BuildServer(base, linux, dir string, packages map[string]string) (Image, error) {
	img := Image{
		qemu:      filepath.Join(base, "qemu-system-x86_64"),
		disk:      filepath.Join(base, "disk"),
		kernel:    filepath.Join(base, linux, "vmlinuz"),
		initramfs: filepath.Join(dir, "initramfs"),
	}
	if _, err := os.Stat(img.kernel); err != nil {
		return Image{}, fmt.Errorf("the server has no Linux %q: %w", linux, err)
	}
	root := filepath.Join(dir, "root")
	overlay := filepath.Join(root, "overlay")
	if err := build(filepath.Join(overlay, "usr/local/bin"), "amd64", agent); err != nil {
		return Image{}, err
	}
	cmd := exec.Command("sh", "-ec", overlayScript, "sh")
	cmd.Dir = overlay
	for name, path := range packages {
		cmd.Args = append(cmd.Args, name, path)
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return Image{}, fmt.Errorf("filling the overlay: %w\n%s", err, out)
	}
	return img, pack(filepath.Join(base, linux, "initramfs"), root, img.initramfs)
}

// BootServer starts an image from BuildServer, and stops it when the test ends.
// Its NICs are left as udev leaves them: named, down and with no address.
// Each must have a port of its own.
func BootServer(t testing.TB, img Image, m Machine) *Guest {
	t.Helper()
	g := powerOn(t, img, m)
	// Router solicitations and the like would break a silence.
	g.FarSh("for f in /proc/sys/net/ipv6/conf/*/disable_ipv6; do [ ! -e $f ] || echo 1 >$f; done")
	var script strings.Builder
	script.WriteString("systemctl is-system-running --wait || { systemctl --failed; exit 1; }; udevadm settle\n")
	script.WriteString(secondProcessor)
	for i := range m.NICs {
		// Some drivers count the processors only as they probe, and must find the same after a reset.
		script.WriteString(locate(g.Interface(i)) + "cd -P $dir/driver; echo $addr >unbind; echo $addr >bind; udevadm settle\n")
		fmt.Fprintf(&script, "grep %s /sys/class/net/%s/address\n", MAC(i), g.Interface(i))
	}
	g.Sh(script.String())
	return g
}

// Interface returns the name of NIC i, which on a server is udev's.
func (g *Guest) Interface(i int) string {
	if g.img.disk != "" {
		return fmt.Sprintf("enp%ds0", i+1)
	}
	return fmt.Sprint("eth", i)
}
