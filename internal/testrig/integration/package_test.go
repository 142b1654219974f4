package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
)

// withSystemd makes this machine's systemd the guest's process 1. Its start has
// the kernel patch itself, which in QEMU is safe only before the agent adds a processor.
const withSystemd = `
	mkdir -p "$1"; cd "$1"
	for program in /lib/systemd/systemd /lib/systemd/systemd-executor /bin/systemctl; do
		[ ! -e $program ] || cp -L --parents $program $(ldd $program | grep -o '/[^ ]*') .
	done
	units=etc/systemd/system; mkdir -p $units/nicwarden.service.d
	for name in sysinit basic default; do printf '[Unit]\nAllowIsolate=yes\n' >$units/$name.target; done
	printf '[Service]\nStandardOutput=append:/tmp/log\n' >$units/nicwarden.service.d/log.conf
	echo ID=lab >etc/os-release; echo root:x:0:0::/:/bin/sh >etc/passwd; echo adm:x:4: >etc/group
	mkdir -p var/tmp
	cat >init <<-'INIT'
	#!/bin/sh
	export PATH=/usr/bin:/bin:/sbin
	mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs dev /dev
	modprobe -a virtio_pci virtio_console
	rm /bin/nicwarden
	{ until systemctl is-active default.target; do sleep 0.2; done; exec agent; } >/dev/null 2>&1 &
	exec /lib/systemd/systemd
	INIT
	chmod +x init`

func TestThePackageUnderSystemd(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	root := dir + "/root"
	sh(t, `dpkg-deb -x "$1"/nicwarden_*_amd64.deb "$2"`, need(t, "NICWARDEN_DIST"), root)
	for _, file := range strings.Fields(`usr/share/nicwarden/config.toml usr/share/man/man8/nicwarden.8.gz
		usr/share/bash-completion/completions/nicwarden usr/share/zsh/vendor-completions/_nicwarden`) {
		if info, err := os.Stat(filepath.Join(root, file)); err != nil || info.Size() == 0 {
			t.Errorf("%s is missing or empty: %v", file, err)
		}
	}
	if said := sh(t, `sed "s|=/usr/bin|=$1/root/usr/bin|" "$1"/root/usr/lib/systemd/system/nicwarden.service >"$1"/nicwarden.service
		systemd-analyze verify --man=no "$1"/nicwarden.service`, dir); strings.Contains(said, "nicwarden") {
		t.Errorf("systemd-analyze says: %s", said)
	}
	sh(t, withSystemd+"; cp usr/share/nicwarden/config.toml etc/nicwarden", root)

	h := bootMachine(t, dir, lab.Machine{NICs: []lab.Model{lab.Virtio, lab.E1000e}, IOMMU: true})
	h.Sh(`modprobe 8021q; ip link set eth0 mtu 1400; ip link add link eth0 name eth0.7 up type vlan id 7
		echo 1 >/proc/sys/net/ipv4/conf/eth0/arp_ignore
		systemctl start nicwarden; nicwarden status --json | grep -q '"observe":true'`)

	h.Sh(`printf 'group = "adm"\n[[nic]]\nmatch = "eth0"\n' >>/etc/nicwarden/config.toml; systemctl reload nicwarden`)
	h.await(`nicwarden status --json | grep -q '"observe":false'; nicwarden get eth0`)
	h.outage(0, lab.DMAOff)
	h.outage(0, lab.SurpriseReset)
	h.Sh(`nicwarden reset eth0 --rung function; nicwarden check; grep -qx 1400 /sys/class/net/eth0.7/mtu
		grep -qx 1 /proc/sys/net/ipv4/conf/eth0/arp_ignore; [ $(stat -c %g /run/nicwarden/*) = 4 ]`)
	if got := h.Sh("grep CapEff /proc/$(systemctl show -P MainPID nicwarden)/status"); !strings.HasSuffix(got, "0000000400287005") {
		t.Errorf("want the unit's eight capabilities, got %s", got)
	}
	if log := h.Sh("cat /tmp/log"); strings.Contains(log, "not permitted") || strings.Contains(log, "denied") || strings.Contains(log, "read-only") {
		t.Error("the unit forbids something that the daemon does")
	}

	h.Sh("pid=$(systemctl show -P MainPID nicwarden); kill -9 $pid")
	h.await(`[ $(systemctl show -P NRestarts nicwarden) = 1 ]; systemctl is-active nicwarden; nicwarden check`)
	h.Sh("echo 'tx-stall = 1' >>/etc/nicwarden/config.toml; if systemctl reload nicwarden; then exit 1; fi; systemctl is-active nicwarden")
	h.Sh("systemctl stop nicwarden; [ $(systemctl show -P Result nicwarden) = success ]")

	h.Sh(`cp /usr/share/nicwarden/drive.conf /etc/systemd/system/nicwarden.service.d
		printf '[Service]\nType=oneshot\nExecStart=/sbin/modprobe %%I\n' >/etc/systemd/system/modprobe@.service; systemctl daemon-reload
		echo 'drive = "02:00.0=nw0"' >/etc/nicwarden/config.toml; ip addr flush dev eth1
		systemctl start nicwarden; ip link set nw0 up; ip addr add 10.0.1.2/24 dev nw0`)
	for _, upset := range []string{":", "nicwarden reset nw0 --rung function", "systemctl restart nicwarden", "kill -9 $(systemctl show -P MainPID nicwarden); sleep 1"} {
		h.Sh(upset)
		h.await("nicwarden status nw0; ping -c1 -W1 10.0.1.1")
	}
	h.Sh("systemctl stop nicwarden; [ -e /sys/class/net/eth1 ]; [ ! -e /sys/class/net/nw0 ]")
}

// fromSource builds the program into $1/root in the ways that a user would, with none of
// the Makefile's flags. Git takes the checkout's last commit for the published one.
const fromSource = `
	unset GOFLAGS CGO_ENABLED
	module=github.com/nicwarden/nicwarden checkout=$(git rev-parse --show-toplevel) commit=$(git rev-parse HEAD)
	cd "$checkout"; GOBIN="$1"/root/install go install ./cmd/nicwarden
	cd "$1"
	git clone --quiet "file://$checkout" clone
	MAKEFLAGS= make -C clone build; mv clone/bin root/clone; rm -rf clone
	GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0="url.file://$checkout.insteadOf" GIT_CONFIG_VALUE_0=https://$module \
		GOPRIVATE=$module GOBIN="$1"/root/module go install $module/cmd/nicwarden@$commit
	# With a C compiler, those are linked to this machine's libraries.
	ldd root/install/nicwarden | grep -o '/[^ ]*' | xargs -r cp -L --parents -t root`

func TestGoInstall(t *testing.T) {
	t.Parallel()
	need(t, lab.ImageEnv)
	dir, commit := t.TempDir(), sh(t, "git rev-parse HEAD")[:12]
	sh(t, fromSource, dir)
	h := boot(t, dir, lab.Virtio)
	for _, way := range []string{"install", "clone", "module"} {
		t.Run(way, func(t *testing.T) {
			defer h.For(t)()
			h, program := host{h.Guest, t}, "/"+way+"/nicwarden"
			said := sh(t, `cd "$1"; "$2" version; "$2" demo --state-dir demo >/dev/null; "$2" incidents --state-dir demo`, t.TempDir(), dir+"/root"+program)
			if !strings.Contains(said, "restored") || way == "module" && !strings.Contains(said, commit) {
				t.Errorf("want the version, and the demo's NIC restored, got:\n%s", said)
			}
			h.Sh("rm -rf /var/lib/nicwarden; ln -sf " + program + " /bin/nicwarden")
			exited := h.start(program + " run eth0")
			h.outage(0, lab.DMAOff)
			h.Sh("grep 'VmLck:.*[1-9]' /proc/$(cat /tmp/pid)/status; kill $(cat /tmp/pid)")
			if exit := h.Wait(exited).Exit; exit != 0 {
				t.Errorf("the daemon exited with %d", exit)
			}
		})
	}
}
