package managers

import "testing"

func TestProcesses(t *testing.T) {
	for _, tt := range []struct {
		command, name, value string
	}{
		{"/sbin/dhclient -4 -pf /run/dhclient.eth0.pid eth0", "dhclient", "DHCP"},
		{"/sbin/dhclient -4 -pf /run/dhclient.eth0.pid eth01", "", ""},
		{"dhcpcd -q eth0", "dhcpcd", "DHCP"},
		{"udhcpc -b", "udhcpc", "DHCP"},
		{"udhcpc -bieth1", "", ""},
		{"busybox udhcpc --interface=eth0", "udhcpc", "DHCP"},
		{"busybox sh", "", ""},
		{"bird -f", "bird", "routing"},
		{"ucarp -i eth0 -s 10.0.0.2 -a 10.0.0.9", "ucarp", "floating addresses"},
		{"ucarp --interface=eth1 --addr 10.0.0.9", "", ""},
		{"keepalived", "keepalived", "floating addresses, not all known"},
		{"less keepalived", "", ""},
	} {
		t.Run(tt.command, func(t *testing.T) {
			h := newHost(t)
			h.look()
			h.start(7, tt.command)
			h.look()
			if tt.name == "" {
				h.shows(nil)
				return
			}
			h.shows(map[string]string{tt.name: tt.value})
			h.stop(7)
			h.look()
			h.shows(nil)
		})
	}
}

func TestOnlyPrivilegedProcessesCount(t *testing.T) {
	h := newHost(t)
	for pid := range 3 {
		h.start(pid, "ucarp -i eth0 -a 10.0.0.2")
	}
	h.write("proc/0/status", "Name:\tucarp\nCapPrm:\t0000000000000000\n")
	h.symlink("proc/1/ns/net", "net:[2]")
	h.symlink("proc/2/ns/user", "user:[2]")
	h.look()
	h.shows(nil)
	h.floating(false, "10.0.0.2")
}

func TestIfupdown(t *testing.T) {
	for _, tt := range []struct {
		file, text string
		want       map[string]string
	}{
		{"ifstate", "lo=lo\neth0=home\n", map[string]string{"ifupdown": "up"}},
		{"ifstate", "veth0=veth0\neth0.5=eth0.5\n", nil},
		{"ifstatenew", "\x80\x04\x8c\x04name\x94\x8c\x04eth0\x94", map[string]string{"ifupdown2": "up"}},
		{"ifstatenew", "\x80\x04\x8c\x04name\x94\x8c\x06eth0.5\x94", nil},
	} {
		h := newHost(t)
		h.write("run/network/"+tt.file, tt.text)
		h.look()
		h.shows(tt.want)
	}
}
