package managers

import (
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// mostFloating bounds each of a cluster's sets.
const mostFloating = 1 << 16

// A cluster is what a VRRP or cluster manager moves between hosts.
type cluster struct {
	name   string
	addrs  map[netip.Addr]bool
	routes map[routeKey]bool
	links  map[string]bool // "" stands for any
	// unsure says that it may move addresses besides addrs.
	unsure bool
}

// A routeKey tells a floating route from the host's own to the same place.
type routeKey struct {
	to     netip.Prefix
	via    netip.Addr
	metric uint32
	main   bool // Other tables may go by names.
}

func newCluster(name string) cluster {
	return cluster{name: name, addrs: map[netip.Addr]bool{}, routes: map[routeKey]bool{}, links: map[string]bool{}}
}

// readConfig keeps what floated before: a program holds what has left its file
// until it is told to reload.
func (p *process) readConfig() {
	c := newCluster(p.name)
	maps.Copy(c.addrs, p.cluster.addrs)
	maps.Copy(c.routes, p.cluster.routes)
	maps.Copy(c.links, p.cluster.links)
	p.config = newTree(p.dir + "/root")
	p.floats(*p, p.config, &c)
	p.cluster = c
}

func (c cluster) role(link string) string {
	switch {
	case c.unsure:
		return "floating addresses, not all known"
	case len(c.addrs)+len(c.routes) > 0 && (c.links[link] || c.links[""]):
		return "floating addresses"
	}
	return ""
}

// add takes an address with or without its length.
func (c *cluster) add(text string) {
	text, _, _ = strings.Cut(text, "/")
	addr, err := netip.ParseAddr(text)
	if err != nil || len(c.addrs) >= mostFloating {
		c.unsure = true
		return
	}
	c.addrs[addr.WithZone("")] = true
}

func (c *cluster) addLink(name string) {
	if len(c.links) >= mostFloating {
		name = ""
	}
	c.links[name] = true
}

func ucarp(p process, _ *tree, c *cluster) {
	const switches = "BDMPhnz"
	c.add(p.option(switches, "a", "addr"))
	c.addLink(p.option(switches, "i", "interface"))
}

func kubeVIP(p process, _ *tree, c *cluster) {
	text, err := readFile(p.dir+"/environ", mostConfig)
	env := map[string]string{}
	for entry := range strings.SplitSeq(text, "\x00") {
		name, value, _ := strings.Cut(entry, "=")
		env[name] = value
	}
	// The addresses of services are known only to the API server.
	services, _ := strconv.ParseBool(env["svc_enable"])
	c.unsure = err != nil || services || slices.ContainsFunc(p.args, func(arg string) bool { return strings.HasPrefix(arg, "--services") })
	for addr := range strings.SplitSeq(cmp.Or(env["address"], env["vip_address"], p.option("", "", "address"), p.option("", "", "vip")), ",") {
		c.add(addr)
	}
	c.addLink(cmp.Or(env["vip_interface"], p.option("", "", "interface")))
}

func pacemaker(_ process, t *tree, c *cluster) {
	text, err := t.read("/var/lib/pacemaker/cib/cib.xml")
	c.unsure = err != nil
	c.parseCIB(text)
}

// parseCIB finds the addresses of Pacemaker's address resources.
func (c *cluster) parseCIB(text string) {
	c.addLink("") // The agent picks one by the routing table.
	inside, whole := false, false
	for d := xml.NewDecoder(strings.NewReader(text)); ; {
		token, err := d.RawToken() // Token would keep a stack as deep as the input.
		if err != nil {
			c.unsure = c.unsure || !whole || !errors.Is(err, io.EOF)
			return
		}
		switch e := token.(type) {
		case xml.EndElement:
			inside = inside && e.Name.Local != "primitive" && e.Name.Local != "template"
			whole = e.Name.Local == "cib"
		case xml.StartElement:
			switch {
			case e.Name.Local == "primitive" || e.Name.Local == "template":
				inside = slices.Contains([]string{"IPaddr2", "IPaddr", "IPv6addr"}, attr(e, "type"))
				// What a template's type is, and a reference's value, stands elsewhere.
				c.unsure = c.unsure || inside && e.Name.Local == "template"
			case inside && attr(e, "id-ref") != "" && (e.Name.Local == "nvpair" || e.Name.Local == "instance_attributes"),
				inside && attr(e, "name") == "unique_clone_address", attr(e, "ip-range-start") != "":
				c.unsure = true
			case inside && (attr(e, "name") == "ip" || attr(e, "name") == "ipv6addr"):
				c.add(attr(e, "value"))
			}
		}
	}
}

func attr(e xml.StartElement, name string) string {
	for _, a := range e.Attr {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}
