package managers

import (
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"
)

// mostIncludes bounds how deeply files include each other.
const mostIncludes = 16

// keepalivedDefaults differ by how it was built.
var keepalivedDefaults = []string{"/etc/keepalived/keepalived.conf", "/usr/local/etc/keepalived/keepalived.conf", "/usr/etc/keepalived/keepalived.conf"}

var (
	includeWords = []string{"include", "includer", "includem", "includew", "includeb", "includea"}
	listWords    = []string{"virtual_ipaddress", "virtual_ipaddress_excluded", "virtual_routes"}
	spaceBraces  = strings.NewReplacer("{", " { ", "}", " } ", `"`, "", "'", "")
)

func keepalived(p process, t *tree, c *cluster) {
	files := keepalivedDefaults
	if name := p.option("ABCDGILNPRVXabdelnx", "f", "use-file"); name != "" {
		files = []string{p.absolute(name)}
	}
	k := keepalivedParser{tree: t, cluster: c}
	for _, name := range files {
		k.include("/", name, 0)
	}
	c.unsure = c.unsure || k.files == 0 || k.list != ""
}

// A keepalivedParser follows only the lists of what floats, which hold no
// blocks. It takes every conditional line, whichever host that is for.
type keepalivedParser struct {
	*cluster
	tree  *tree
	files int    // read so far
	list  string // the keyword of the list that is open
}

func (k *keepalivedParser) include(dir, pattern string, depth int) {
	if path.IsAbs(pattern) {
		dir = "/"
	}
	if depth > mostIncludes || strings.ContainsAny(pattern, "${") {
		k.unsure = true
		return
	}
	names, err := k.tree.glob(dir, pattern)
	k.unsure = k.unsure || err != nil
	for _, name := range names {
		text, err := k.tree.read(name)
		if err != nil {
			k.unsure = k.unsure || !absent(err) // It too passes over what is not there.
			continue
		}
		k.files++
		k.parse(text, path.Dir(name), depth)
	}
}

func (k *keepalivedParser) parse(text, dir string, depth int) {
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) > 1 && slices.Contains(includeWords, fields[0]) {
			name, _, _ := strings.Cut(strings.TrimSpace(line)[len(fields[0]):], "#")
			name, _, _ = strings.Cut(name, " !")
			k.include(dir, strings.Trim(strings.TrimSpace(name), `"'`), depth+1)
			continue
		}
		if i := strings.IndexAny(line, "#!"); i >= 0 {
			line = line[:i]
		}
		words := strings.Fields(spaceBraces.Replace(line))
		if len(words) > 0 && words[0][0] == '@' {
			words = words[1:]
		}
		if len(words) > 0 && strings.ContainsAny(words[0][:1], "$~") {
			k.unsure = true // A substitution can stand for anything.
		}
		start := 0
		for i, word := range words {
			if word == "{" || word == "}" {
				k.statement(words[start:i])
				start = i + 1
			}
			if word == "}" {
				k.list = ""
			}
		}
		k.statement(words[start:])
	}
}

func (k *keepalivedParser) statement(words []string) {
	switch {
	case len(words) == 0:
	case slices.Contains(listWords, words[0]):
		k.list = words[0]
	case k.list == "virtual_routes":
		k.route(words)
	case k.list != "":
		k.add(words[0])
		if i := slices.Index(words, "dev"); i > 0 && i+1 < len(words) {
			k.addLink(words[i+1])
		}
	case words[0] == "interface" && len(words) > 1:
		k.addLink(words[1])
	}
}

// route matters for one that is given a protocol other than keepalived's own.
func (k *keepalivedParser) route(words []string) {
	key, everywhere := routeKey{main: true}, false
	for i, word := range words {
		before := words[max(0, i-1)]
		addr, err := netip.ParseAddr(word)
		switch {
		case before == "via" || before == "gw" || before == "inet" && i > 1 || before == "inet6" && i > 1:
			key.via = addr
		case before == "table":
			key.main = word == "main" || word == "254"
		case before == "metric" || before == "priority" || before == "preference":
			metric, _ := strconv.ParseUint(word, 10, 32)
			key.metric = uint32(metric)
		case before == "src" || before == "from" || before == "or" || everywhere || key.to.IsValid():
		case word == "default" || word == "default6":
			everywhere = true
		case err == nil:
			key.to = netip.PrefixFrom(addr, addr.BitLen())
		default:
			key.to, _ = netip.ParsePrefix(word)
		}
	}
	if everywhere {
		key.to = defaultRoute(key.via.Is6() || slices.Contains(words, "default6") || words[0] == "inet6")
	}
	key.to = key.to.Masked()
	if key.metric == 0 && key.to.Addr().Is6() {
		key.metric = 1024 // the kernel's default
	}
	if key.to.IsValid() && len(k.routes) < mostFloating {
		k.routes[key] = true
	}
}
