package managers

import (
	"cmp"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/nic/internal/sysfs"
)

// A program is a manager that is known by its process.
type program struct {
	name string
	// serves says what it does for a link, or "".
	serves func(p process, link string) string
	// floats reads the configuration of a VRRP or cluster manager.
	floats func(p process, t *tree, c *cluster)
}

// programs is keyed by short name, which the kernel cuts to 15 bytes.
var programs = map[string]program{
	"NetworkManager":  {name: networkManager},
	"systemd-network": {name: networkd},
	"dhclient":        {name: "dhclient", serves: dhclient},
	"dhcpcd":          {name: "dhcpcd", serves: dhcpcd},
	"udhcpc":          {name: "udhcpc", serves: udhcpc},
	"bird":            {name: "bird", serves: routing},
	"bird6":           {name: "bird", serves: routing},
	"zebra":           {name: "zebra", serves: routing},
	"bgpd":            {name: "bgpd", serves: routing},
	"ospfd":           {name: "ospfd", serves: routing},
	"ospf6d":          {name: "ospf6d", serves: routing},
	"isisd":           {name: "isisd", serves: routing},
	"ripd":            {name: "ripd", serves: routing},
	"babeld":          {name: "babeld", serves: routing},
	// Its addresses stay on their macvlans, which it switches with protodown.
	"vrrpd":           {name: "vrrpd", serves: routing},
	"keepalived":      {name: "keepalived", floats: keepalived},
	"pacemakerd":      {name: "pacemaker", floats: pacemaker},
	"pacemaker-remot": {name: "pacemaker", floats: pacemaker},
	"ucarp":           {name: "ucarp", floats: ucarp},
	"kube-vip":        {name: "kube-vip", floats: kubeVIP},
}

// A process is a running manager.
type process struct {
	program
	dir     string // its folder in /proc
	title   string // its zeroth argument
	args    []string
	cluster cluster
	config  *tree // what cluster was read from
}

type processes []process

func (ps processes) has(name string) bool {
	return slices.ContainsFunc(ps, func(p process) bool { return p.name == name })
}

// A census lists the managers that run.
type census struct {
	mu      sync.Mutex
	others  map[string]bool    // guarded by mu; the pids that are no managers
	since   time.Time          // guarded by mu; when others was last emptied
	running map[string]process // guarded by mu; by pid
}

// take needs mu. It always lists the pids, so that a new manager is seen at
// once, but believes for a while what it read of the others.
func (c *census) take(proc string) processes {
	if time.Since(c.since) > 2*time.Second {
		c.others, c.since = map[string]bool{}, time.Now()
	}
	var all processes
	running := map[string]process{}
	for _, pid := range sysfs.List(proc, "") {
		if c.others[pid] || pid[0] < '0' || pid[0] > '9' {
			continue
		}
		p, ok := identify(proc, pid)
		if !ok {
			c.others[pid] = true
			continue
		}
		if last := c.running[pid]; last.name == p.name && slices.Equal(last.args, p.args) {
			p = last
		}
		if p.floats != nil && (p.config == nil || p.config.changed()) {
			p.readConfig()
		}
		running[pid] = p
		all = append(all, p)
	}
	c.running = running
	return all
}

func identify(proc, pid string) (process, bool) {
	dir := proc + "/" + pid
	name := sysfs.Text(dir + "/comm")
	if _, ok := programs[name]; !ok && name != "busybox" {
		return process{}, false
	}
	cmdline, _ := readFile(dir+"/cmdline", mostConfig)
	args := strings.Split(strings.TrimRight(cmdline, "\x00"), "\x00")
	if name == "busybox" && len(args) > 1 {
		name, args = args[1], args[1:]
	}
	program, ok := programs[name]
	return process{program: program, dir: dir, args: args[1:], title: args[0]}, ok && cmdline != "" && privileged(proc, dir)
}

// privileged reports whether a process can configure our interfaces. Any user
// can give one a manager's name, and a container's own manager is not ours.
func privileged(proc, dir string) bool {
	for _, ns := range []string{"/ns/net", "/ns/user"} {
		if sysfs.LinkName(dir+ns) != sysfs.LinkName(proc+"/self"+ns) {
			return false
		}
	}
	status, _ := readFile(dir+"/status", mostConfig)
	_, rest, _ := strings.Cut(status, "\nCapPrm:\t")
	hex, _, _ := strings.Cut(rest, "\n")
	caps, _ := strconv.ParseUint(hex, 16, 64)
	return caps&(1<<unix.CAP_NET_ADMIN) != 0
}

// role says what the process does for a link, or "".
func (p process) role(link string) string {
	switch {
	case p.serves != nil:
		return p.serves(p, link)
	case p.floats != nil:
		return p.cluster.role(link)
	}
	return ""
}

// option returns the last value given for an option, in any of getopt's forms.
// The short one may follow the switches, which take no value, in one word.
func (p process) option(switches, short, long string) string {
	var found string
	for i, arg := range p.args {
		value, ok := "", arg == "--"+long
		if rest, joined := strings.CutPrefix(arg, "--"+long+"="); joined {
			value, ok = rest, true
		} else if letters, dash := strings.CutPrefix(arg, "-"); dash && !ok && short != "" {
			value, ok = strings.CutPrefix(strings.TrimLeft(letters, switches), short)
		}
		if ok && value == "" && i+1 < len(p.args) {
			value = p.args[i+1]
		}
		if ok {
			found = value
		}
	}
	return found
}

// absolute resolves a path from the command line.
func (p process) absolute(name string) string {
	if path.IsAbs(name) {
		return name
	}
	cwd, _ := os.Readlink(p.dir + "/cwd")
	return path.Join("/", cwd, name)
}

func routing(process, string) string { return "routing" }

func dhcpIf(serves bool) string {
	if serves {
		return "DHCP"
	}
	return ""
}

func dhclient(p process, link string) string { return dhcpIf(slices.Contains(p.args, link)) }

func udhcpc(p process, link string) string {
	return dhcpIf(cmp.Or(p.option("BCRSbfnoqv", "i", "interface"), "eth0") == link)
}

// dhcpcd rewrites its command line, and names no link when it serves them all.
func dhcpcd(p process, link string) string {
	return dhcpIf(slices.Contains(p.args, link) || slices.Contains(strings.Fields(p.title), link) ||
		(strings.Contains(p.title, "[manager]") || strings.Contains(p.title, "[master]")) &&
			sysfs.Exists(p.dir+"/root/var/lib/dhcpcd/"+link+".lease"))
}
