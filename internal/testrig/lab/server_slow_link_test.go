package lab_test

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/internal/testrig/lab"
)

// linkDelay is how long the switch takes to give a link back.
const linkDelay = 28 * time.Second

func TestServerSlowLink(t *testing.T) {
	// virtio has no stall that the link rung cures.
	reset := func(s *server) { s.g.Start("nicwarden reset " + uplink) }
	play(t, []scene{
		{"e1000e", lab.E1000e, static, slowLink("tx-engine-off", inject(lab.TxEngineOff))},
		{"igb", lab.IGB, static, slowLink("tx-engine-off", inject(lab.TxEngineOff))},
		{"virtio", lab.Virtio, static, slowLink("reset", reset)},
	})
}

// stopAtLinkDown stops the daemon as it takes the link down, for an emulated link
// can be back before QEMU hears of a pulled cable. To win that race it shares
// the daemon's processor, at real-time priority.
const stopAtLinkDown = `
	pid=$(systemctl show -P MainPID nicwarden); taskset -apc 1 $pid; taskset -pc 1 $$; chrt -fp 50 $$
	mkfifo /run/events; ip -o monitor link dev enp1s0 >/run/events &
	exec </run/events; rm /run/events
	until grep -Eq '^\S+ +0 +'$!' +00000001 ' /proc/net/netlink; do sleep 0.05; done; touch /run/watching
	while read -r index name flags rest; do case $flags in *LOWER_UP*) ;; *) break ;; esac; done
	kill -STOP $pid; kill $!; rm /run/watching; taskset -apc 0,1 $pid`

func slowLink(name string, trigger func(*server)) []trouble {
	var plugged time.Time // by the guest's clock
	cause := func(s *server) {
		stopped := s.g.Start(stopAtLinkDown)
		s.g.Sh("until [ -e /run/watching ]; do sleep 0.05; done")
		trigger(s)
		if reply := s.g.Wait(stopped); reply.Exit != 0 {
			s.t.Fatalf("watching the link: %s", reply.Stderr)
		}
		plug := s.g.Unplug(0)
		s.g.Sh("kill -CONT $(systemctl show -P MainPID nicwarden)")
		s.holdLinkDown(linkDelay, func() {
			defer plug()
			plugged = s.now()
		})
	}
	return []trouble{{name, cause, func(t testing.TB, o outcome) { waitedForLink(t, o, plugged) }}}
}

func waitedForLink(t testing.TB, o outcome, plugged time.Time) {
	if o.resets != 1 || !o.sameIndex {
		t.Errorf("want one reset and the same index, got %d resets, same index %v", o.resets, o.sameIndex)
	}
	if !o.history.holds(ereports.ServiceLost, ereports.ServiceRestored) || o.history.count(ereports.ServiceRestored) != 1 {
		t.Fatal("want service lost, and restored once")
	}
	restored := o.history[slices.IndexFunc(o.history, func(e ereports.Ereport) bool { return e.Class == ereports.ServiceRestored })]
	if slices.ContainsFunc(o.history, func(e ereports.Ereport) bool {
		return (e.Fatal || e.Class == ereports.ServiceLost) && e.ENA != restored.ENA
	}) {
		t.Error("want one incident, under one ENA")
	}
	if rungs := restored.Evidence["rungs"]; rungs != "link" {
		t.Errorf("got the rungs %q, want link alone", rungs)
	}
	if restored.Time.Before(plugged) {
		t.Errorf("service was called restored %v before the link was back", plugged.Sub(restored.Time))
	}
	if ms, err := strconv.ParseInt(restored.Evidence[ereports.OutageMS], 10, 64); err != nil || ms < linkDelay.Milliseconds() {
		t.Errorf("got an outage of %q ms, want %v or more", restored.Evidence[ereports.OutageMS], linkDelay)
	}
}
