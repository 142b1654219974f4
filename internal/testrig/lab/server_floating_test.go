package lab_test

import (
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/supervisor"
)

const (
	floatingAddress = "10.0.0.100"
	virtualRouter   = 51
	// floatingAdded prints each time that the address was put on the host.
	floatingAdded = "grep -v ^Deleted /run/addresses | grep -wF " + floatingAddress
)

// floating is the VRRP master whenever no better peer speaks.
var floating = host{
	setUp: func(s *server) {
		s.g.Start("exec ip -o monitor address >>/run/addresses")
		s.g.Sh(addressed + `cat >/etc/keepalived/keepalived.conf <<-END
			vrrp_instance service {
			  interface enp1s0
			  virtual_router_id 51
			  priority 100
			  virtual_ipaddress {
			    10.0.0.100/24
			  }
			}
			END
			systemctl start keepalived`)
	},
	serves: func(s *server) {
		routes(s)
		s.g.Ping(floatingAddress).Stop()
		s.g.Sh(floatingAdded) // or else its silence in a failover would prove nothing
	},
	managers: []string{"keepalived"},
}

func failovers(f lab.Fault) []trouble {
	troubles := []trouble{{f.Name, failover(inject(f)), fault(f).want}}
	for _, rung := range []nic.Rung{nic.RungRebind, nic.RungRemove} {
		troubles = append(troubles, trouble{string(rung), failover(func(s *server) { s.g.Start(resetBy(rung)) }), request(rung).want})
	}
	return troubles
}

// failover has a better peer take over while the link is down, and resign well after the recovery.
func failover(trigger func(*server)) func(*server) {
	// A backup that hears no master takes over after 3.6 s.
	const reign = 6 * time.Second
	return func(s *server) {
		s.g.Sh(": >/run/addresses")
		stopped := s.g.Start(stopAtLinkDown)
		s.g.Sh("until [ -e /run/watching ]; do sleep 0.05; done")
		trigger(s)
		if reply := s.g.Wait(stopped); reply.Exit != 0 {
			s.t.Fatalf("watching the link: %s", reply.Stderr)
		}
		eventually(s.t, "keepalived to let go", func() bool { return s.g.Sh("ip addr show to "+floatingAddress) == "" })
		resign := s.g.Usurp(0, virtualRouter, floatingAddress)
		s.g.Sh(resumeDaemon)
		back(s.t, s.ping, time.Now())
		s.await(uplink, supervisor.OK)
		time.Sleep(reign)
		if added := s.g.Try(floatingAdded).Stdout; added != "" {
			s.t.Errorf("the floating address came back beside the new master:\n%s", added)
		}
		if claims := resign(); claims > 0 {
			s.t.Errorf("the host claimed the floating address in %d frames", claims)
		}
	}
}
