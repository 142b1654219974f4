package integration

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/internal/testrig/lab/rpc"
)

// The hosts of the fleet. Host i is a daemon that has only the guest's NIC i.
const (
	flaky     = iota // stalls twice, which opens a case, and cannot export its logs
	renamed          // has a correctable PCIe error and a stall; its NIC is then renamed, and its daemon restarted
	dead             // is only observed, so it stays lost
	mistyped         // has a config that names a missing NIC
	cut              // loses the path by which it is scraped
	deaf             // loses a path, and is scraped by another
	unplugged        // loses a link, and is scraped by another
)

var members = [...]struct {
	name       string
	model      lab.Model
	scrapedBy  int // a NIC
	env, flags string
}{
	flaky:     {"flaky", lab.E1000e, flaky, "OTEL_EXPORTER_OTLP_LOGS_ENDPOINT=http://127.0.0.1:4318/v1/logs", "--serd-device 1/1h"},
	renamed:   {"renamed", lab.E1000e, renamed, "", ""},
	dead:      {"dead", lab.Virtio, mistyped, "", "--observe --case-lost 1s"},
	mistyped:  {"mistyped", lab.Virtio, mistyped, "", "--config /tmp/typo.toml"},
	cut:       {"cut", lab.Virtio, cut, "", ""},
	deaf:      {"deaf", lab.Virtio, mistyped, "", ""},
	unplugged: {"unplugged", lab.Virtio, mistyped, "", ""},
}

const scrapeInterval = 2 * time.Second

// A fleet is several daemons in one guest, and the Prometheus that scrapes them.
type fleet struct {
	host
	exited   [len(members)]<-chan rpc.Reply
	firmware string    // of the e1000e, by ethtool
	since    time.Time // when the dashboard's period begins
	dropped  vector    // frames, by NIC and host
	leastBad float64   // frames, of flaky within the period
}

func target(i int) string { return fmt.Sprintf("%s:%d", lab.Near(members[i].scrapedBy), 9750+i) }

// on makes a command line for host i.
func on(i int, command string) string {
	return fmt.Sprintf("nicwarden %s --state-dir /tmp/%d --socket /tmp/%[2]d.sock", command, i)
}

func newFleet(t *testing.T) *fleet {
	tools, dir := need(t, toolsEnv), t.TempDir()
	var models []lab.Model
	var targets []string
	for i, m := range members {
		models = append(models, m.model)
		targets = append(targets, fmt.Sprintf("{targets: [%q], labels: {instance: %s}}", target(i), m.name))
	}
	f := &fleet{host: boot(t, dir, models...), dropped: vector{}}
	f.firmware = f.Sh("ethtool -i eth0 | sed -n 's/^firmware-version: //p'")
	f.Sh(`printf '[[nic]]\nmatch = "eth9"\n' >/tmp/typo.toml`)
	for i := range members {
		f.run(i)
	}
	rules, err := filepath.Abs(deploy + "alerts.yaml")
	must(t, err)
	must(t, os.WriteFile(dir+"/prometheus.yml", fmt.Appendf(nil,
		"{global: {scrape_interval: %v, evaluation_interval: 1s}, rule_files: [%q], scrape_configs: [{job_name: nicwarden, static_configs: [%s]}]}",
		scrapeInterval, rules, strings.Join(targets, ", ")), 0o600))
	f.FarDaemon(tools+"/prometheus", "--config.file="+dir+"/prometheus.yml", "--storage.tsdb.path="+dir+"/data", "--web.listen-address="+prometheusAddress)
	f.awaitValue("count(last_over_time(nicwarden_info[1h]))", float64(len(members)))
	f.since = time.Now()
	f.awaitScrapes(len(members))
	return f
}

// run starts host i's daemon. However slow the test, a silence earns no reset.
func (f *fleet) run(i int) {
	f.exited[i] = f.Start(fmt.Sprintf("echo $$ >/tmp/%d.pid; exec env %s %s %s --silence-patience 1h --listen %s 2>>/tmp/log",
		i, members[i].env, on(i, "run "+lab.MAC(i)), members[i].flags, target(i)))
}

func (f *fleet) awaitValue(query string, want float64) {
	f.t.Helper()
	eventually(f.t, func() error {
		got, err := f.query(query, time.Now())
		if err := cmp.Or(err, scalar(want).check(got)); err != nil {
			return fmt.Errorf("%s: %w", query, err)
		}
		return nil
	})
}

// awaitScrapes waits until so many hosts have had three more.
func (f *fleet) awaitScrapes(hosts int) {
	f.t.Helper()
	from := time.Now()
	eventually(f.t, func() error {
		now := time.Now()
		got, err := f.query(fmt.Sprintf("count(sum_over_time(up[%dms]) >= 3)", now.Sub(from).Milliseconds()+1), now)
		return cmp.Or(err, scalar(float64(hosts)).check(got))
	})
}

func (f *fleet) awaitEreport(i int, class string) {
	f.t.Helper()
	f.await(on(i, "ereports --json --class "+class) + " | grep -q .")
}

// stall stops host i's transmitter, and waits for the end of its nth outage.
func (f *fleet) stall(i, n int) {
	defer f.Ping(lab.Near(i)).Stop()
	f.Inject(i, lab.TxEngineOff)
	f.await(fmt.Sprintf("[ $(%s | grep -c outage_ms) -ge %d ]", on(i, "ereports --json --class service.restored"), n))
}

func (f *fleet) noteDropped(i int) {
	var status struct{ Dropped float64 }
	must(f.t, json.Unmarshal([]byte(f.Sh(on(i, "status --json"))), &status))
	f.dropped.add(fmt.Sprintf("eth%d %s", i, members[i].name), status.Dropped)
}

type ereport struct {
	Class, NIC, Driver string
	Count              int
	Evidence           map[string]string
}

func (f *fleet) history(i int) (all []ereport) {
	for line := range strings.Lines(f.Sh(on(i, "ereports --json"))) {
		var e ereport
		must(f.t, json.Unmarshal([]byte(line), &e))
		all = append(all, e)
	}
	return all
}

// counter reads a statistic of NIC i from the guest's kernel.
func (f *fleet) counter(i int, name string) float64 {
	n, err := strconv.ParseFloat(f.Sh(fmt.Sprintf("cat /sys/class/net/eth%d/statistics/%s", i, name)), 64)
	must(f.t, err)
	return n
}

// badFrames counts flaky's. QEMU's e1000e finds about one in each scrape.
func (f *fleet) badFrames() float64 {
	return f.counter(flaky, "rx_errors") + f.counter(flaky, "tx_errors")
}

// check holds every query of the dashboard, and every alert, to its value at a stage.
// Each may take its own time, since a scrape of a busy guest can fail.
func (f *fleet) check(s stage) {
	f.t.Helper()
	queries, right := dashboardQueries(f.t), map[string]bool{}
	eventually(f.t, func() error {
		want, now := f.expect(s)
		got, err := f.alerts()
		if err != nil {
			return err
		}
		for name, query := range queries {
			v := view{".*", now.Sub(f.since), now.Sub(f.since), time.Second}
			if i, narrowed := hostInView[name]; narrowed {
				v.instance = members[i].name
			}
			if got[name], err = f.query(v.fill(query), now); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
		names := slices.Sorted(maps.Keys(got))
		if expected := slices.Sorted(maps.Keys(want)); !slices.Equal(names, expected) {
			f.t.Fatalf("the queries and alerts are\n%q, and there are values for\n%q", names, expected)
		}
		for _, name := range names {
			if wrong := want[name].check(got[name]); wrong != nil && !right[name] {
				err = errors.Join(err, fmt.Errorf("%s, %s: %w", s, name, wrong))
			} else {
				right[name] = true
			}
		}
		return err
	})
}

// TestFleet takes seven hosts through device faults and a network outage, under Debian's Prometheus.
func TestFleet(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	badBefore := f.badFrames()
	f.Sh(fmt.Sprintf("ping -q -A -c %d -s %d %s", burstFrames, burstBytes, lab.Far(unplugged)))

	f.Inject(renamed, lab.AERCorrectable)
	f.awaitEreport(renamed, "pciex.dl.btlp")
	f.stall(renamed, 1)
	f.stall(flaky, 1)
	f.stall(flaky, 2)
	f.Inject(dead, lab.DMAOff)
	f.awaitEreport(flaky, "case.opened")
	f.awaitEreport(dead, "case.opened")
	f.leastBad = f.badFrames() - badBefore
	f.noteDropped(flaky)
	f.noteDropped(renamed)
	f.awaitScrapes(len(members))

	f.Sh("ip link set eth1 name wan")
	f.awaitValue(`count(count_over_time(nicwarden_armed{hw_name="wan"}[1h]) >= 2)`, 1)
	f.Sh(fmt.Sprintf("kill $(cat /tmp/%d.pid)", renamed))
	f.Wait(f.exited[renamed])
	f.run(renamed)
	f.awaitValue(`sum(nicwarden_failures_total{hw_name="wan"})`, 0)
	f.check(faults)

	mends := []func(){f.Block(cut, lab.ToGuest, lab.FromGuest), f.Block(deaf, lab.ToGuest, lab.FromGuest), f.Unplug(unplugged)}
	f.awaitEreport(cut, "link.silent")
	f.awaitEreport(deaf, "link.silent")
	f.awaitEreport(unplugged, "link.down")
	f.awaitScrapes(len(members) - 1)
	f.check(networkDown)

	for _, mend := range mends {
		mend()
	}
	f.awaitEreport(cut, "service.restored")
	f.awaitEreport(deaf, "service.restored")
	f.awaitEreport(unplugged, "link.up")
	f.awaitScrapes(len(members))
	f.check(networkBack)
}
