package lab_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/supervisor"
)

// linuxPatience is how long Linux gets to cure a fault by itself.
const linuxPatience = 20 * time.Second

// remedies are the rungs as an operator who knew the fault would type them.
var remedies = map[string]string{
	"mend": `before=$(setpci -s $addr COMMAND); setpci -s $addr COMMAND=6:6 CAP_MSIX+2.w=0:4000
		[ $(setpci -s $addr COMMAND) = $before ] || { ip link set eth0 down; ip link set eth0 up; }`,
	"link":   "ip link set eth0 down; ip link set eth0 up",
	"rebind": "setpci -s $addr COMMAND=6:6; cd -P $dir/driver; echo $addr >unbind; echo $addr >bind" + reconfigure,
	"remove": `port=$(basename ${dir%/*}); buses=$(setpci -s $port 18.l); setpci -s $port 18.l=0
		echo 1 >$dir/remove; setpci -s $port 18.l=$buses; echo 1 >${dir%/*}/pci_bus/${addr%:*}/rescan` + reconfigure,
}

// once measures in a guest of its own, which is gone before the next starts.
func once(b *testing.B, name string, m lab.Machine, measure func(b *testing.B, g *lab.Guest) time.Duration) (outage time.Duration) {
	b.Run(name, func(b *testing.B) {
		outage = measure(b, boot(b, m))
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(outage.Seconds(), "s")
	})
	return outage
}

func supervised(b *testing.B, g *lab.Guest, ping *lab.Ping, nics string, f lab.Fault) time.Duration {
	d := start(b, g, nics)
	time.Sleep(3 * time.Second)
	injected := time.Now()
	g.Inject(0, f)
	back(b, ping, injected.Add(time.Second))
	d.await("eth0", supervisor.OK)
	return back(b, ping, injected)
}

// BenchmarkOutage prints the table of docs/performance.md. Run it with -benchtime=1x.
func BenchmarkOutage(b *testing.B) {
	needLab(b)
	table := "| NIC | fault | Linux alone | cure | nicwarden | beyond the cure |\n|---|---|---|---|---|---|\n"
	for _, r := range matrix {
		linux := once(b, r.name()+"/linux", with(r.model), func(b *testing.B, g *lab.Guest) time.Duration {
			ping, injected := traffic(b, g, 0), time.Now()
			g.Inject(0, r.fault)
			time.Sleep(time.Second)
			if outage, ok := ping.Outage(injected, linuxPatience); ok {
				return outage
			}
			return linuxPatience
		})
		cure := once(b, r.name()+"/cure", with(r.model), func(b *testing.B, g *lab.Guest) time.Duration {
			ping := traffic(b, g, 0)
			g.Inject(0, r.fault)
			time.Sleep(500 * time.Millisecond)
			began := time.Now()
			// A fresh question, or the answer could wait a second for ARP to ask again.
			g.Sh(lab.Locate(0) + remedies[r.rungs] + "\nuntil grep -q 1 /sys/class/net/eth0/carrier; do sleep 0.01; done; ip neigh flush dev eth0")
			return back(b, ping, began)
		})
		ours := once(b, r.name()+"/nicwarden", with(r.model), func(b *testing.B, g *lab.Guest) time.Duration {
			return supervised(b, g, traffic(b, g, 0), "eth0", r.fault)
		})
		alone := "dead"
		if linux < linuxPatience {
			alone = fmt.Sprintf("%.1f s (ratio %.2f)", linux.Seconds(), ours.Seconds()/linux.Seconds())
		}
		if r.model == lab.E1000e && r.fault == lab.TxEngineOff && ours > linux/2 {
			b.Errorf("%s took %v, more than half of Linux's %v", r.name(), ours, linux)
		}
		table += fmt.Sprintf("| %s | %s | %s | %.1f s | %.1f s | %.1f s |\n",
			r.model.Name, r.fault.Name, alone, cure.Seconds(), ours.Seconds(), (ours - cure).Seconds())
	}
	fmt.Print("\n" + table + "\n")
}

// BenchmarkBond measures what a hung active member costs an active-backup bond.
func BenchmarkBond(b *testing.B) {
	needLab(b)
	const most = 1500 * time.Millisecond
	table := "| members | fault | outage |\n|---|---|---|\n"
	for _, r := range bondRows {
		outage := once(b, r.name(), with(r.model, r.model), func(b *testing.B, g *lab.Guest) time.Duration {
			return supervised(b, g, bondUp(b, g), "eth0 eth1", r.fault)
		})
		if outage > most {
			b.Errorf("%s cost %v, more than %v", r.name(), outage, most)
		}
		table += fmt.Sprintf("| %s | %s | %.2f s |\n", r.model.Name, r.fault.Name, outage.Seconds())
	}
	fmt.Print("\n" + table + "\n")
}
