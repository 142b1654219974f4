package lab_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/supervisor"
)

// A packager has the commands for one format. None is told what to do with an edited file.
type packager struct {
	format                   string
	install, upgrade, remove string
	version                  string // prints the installed package's
}

var packagers = []packager{
	{"deb", "dpkg -i", "dpkg -i", "dpkg -r", "dpkg-query -W -f '${Version}' nicwarden"},
	{"rpm", "rpm -i", "rpm -U", "rpm -e", "rpm -q --qf '%{VERSION}' nicwarden"},
}

func (p packager) boot(t *testing.T) *server {
	t.Helper()
	built, _ := filepath.Glob(filepath.Join(os.Getenv("NICWARDEN_DIST"), "*."+p.format))
	if len(built) != 1 {
		t.Fatalf("want one .%s in NICWARDEN_DIST, got %q", p.format, built)
	}
	packages := map[string]string{candidate: built[0], release: os.Getenv("NICWARDEN_RELEASE_" + strings.ToUpper(p.format))}
	img, err := lab.BuildServer(os.Getenv(lab.ServerEnv), os.Getenv("NICWARDEN_KERNEL"), t.TempDir(), packages)
	if err != nil {
		t.Fatal(err)
	}
	return setUpServer(t, lab.BootServer(t, img, with(lab.E1000e)), static)
}

// armed has the first fault open a case.
const armed = `printf 'serd-device = "0/1h"\n\n[[nic]]\nmatch = "enp1s0"\n' >>/etc/nicwarden/config.toml
	echo '# The operator wrote this.' >>/etc/default/nicwarden`

// kept is what an upgrade may not change.
type kept struct {
	History          []ereports.Ereport
	Cases            []fma.Case
	Pinned, Config   string
	Host             []string
	Index, LinkFlaps int
}

func (s *server) kept() kept {
	s.t.Helper()
	return kept{
		History:   decode[ereports.Ereport](s.t, s.g.Sh("nicwarden ereports --json")),
		Cases:     s.cases(uplink),
		Pinned:    s.g.Sh("nicwarden get enp1s0 | tr -s ' ' | grep -w pinned"),
		Config:    s.g.Sh("cat /etc/nicwarden/config.toml /etc/default/nicwarden"),
		Host:      dump(s.g),
		Index:     s.number("ifindex"),
		LinkFlaps: s.number("carrier_changes"),
	}
}

// cures causes a fault, and sees from the wire and the history that it is over.
func (s *server) cures(f lab.Fault) {
	s.t.Helper()
	s.g.Inject(0, f)
	var h history
	eventually(s.t, "service to be restored", func() bool {
		h = append(h, s.news()...)
		return h.holds(ereports.ServiceLost, ereports.ServiceRestored)
	})
	back(s.t, s.ping, time.Now())
	s.serves()
}

func TestUpgrade(t *testing.T) {
	if os.Getenv("NICWARDEN_RELEASE_RPM") == "" {
		t.Skip("the packages were not upgraded: use 'make upgrade'")
	}
	for _, p := range packagers {
		t.Run(p.format, func(t *testing.T) {
			t.Parallel()
			s := p.boot(t)
			for _, stage := range []struct {
				name string
				run  func(*server)
			}{{"release", p.liveWithRelease}, {"upgrade", p.upgradeInService}, {"remove", p.removeInService}, {"install", p.installAfresh}} {
				step(t, s.g, stage.name, func(sub *testing.T) {
					s.t = sub
					defer func() { s.t = t }()
					stage.run(s)
				})
			}
		})
	}
}

// run gives a command one of the packages.
func (p packager) run(s *server, command, name string) {
	s.t.Helper()
	reply := s.g.Try(command + " /root/" + name + "." + p.format)
	s.t.Log(reply.Stdout, reply.Stderr)
	if reply.Exit != 0 {
		s.t.Fatalf("%s exited with %d", command, reply.Exit)
	}
}

func (p packager) liveWithRelease(s *server) {
	p.run(s, p.install, release)
	s.g.Sh(armed + "\nsystemctl enable nicwarden")
	s.start()
	s.g.Sh("nicwarden set enp1s0 mtu=1300")
	s.cures(lab.TxEngineOff)
	eventually(s.t, "a case", func() bool { return len(s.cases(uplink)) == 1 })
	time.Sleep(aftermath)
}

func (p packager) upgradeInService(s *server) {
	// Emulated processors that unpack a package can keep a ping waiting. Training the link takes longer.
	const longestGap = 500 * time.Millisecond
	before, began := s.kept(), time.Now()
	p.run(s, p.upgrade, candidate)
	s.ready()
	time.Sleep(aftermath)
	gap := back(s.t, s.ping, began)
	s.t.Logf("the longest gap on the wire was %v", gap.Round(time.Millisecond))
	if gap > longestGap {
		s.t.Errorf("want no gap above %v", longestGap)
	}
	running := s.g.Sh("systemctl is-enabled -q nicwarden; /proc/$(systemctl show -P MainPID nicwarden)/exe version")
	if installed := s.g.Sh(p.version); !strings.Contains(running, " "+installed+" ") {
		s.t.Errorf("%s runs, and %s is installed", running, installed)
	}
	if status := s.status(uplink); status.Resets != 0 || status.Observe || status.Service != supervisor.OK {
		s.t.Errorf("want the NIC armed, ok and never reset, got %+v", status)
	}
	if diff := cmp.Diff(before, s.kept(), cmpopts.IgnoreUnexported(fma.Case{})); diff != "" {
		s.t.Errorf("-before +after:\n%s", diff)
	}

	s.cures(lab.DMAOff)
	s.g.Sh(resetBy(nic.RungRebind))
	s.serves()
	if mtu, cases := s.number("mtu"), s.cases(uplink); mtu != 1300 || len(cases) != 1 || cases[0].UUID != before.Cases[0].UUID || cases[0].Errors <= before.Cases[0].Errors {
		s.t.Errorf("want the pinned MTU, and the release's case with one more error, got %d and %+v", mtu, cases)
	}
}

func (p packager) removeInService(s *server) {
	flaps := s.number("carrier_changes")
	s.t.Log(s.g.Sh(p.remove + " nicwarden 2>&1"))
	if left := s.g.Sh(`find /usr /etc/systemd /run -xdev -name '*nicwarden*'; pgrep -ax nicwarden || :
		systemctl show -P LoadState nicwarden | grep -vx not-found || :`); left != "" {
		s.t.Errorf("it left:\n%s", left)
	}
	// rpm renames an edited file.
	s.g.Sh("[ -s /var/lib/nicwarden/ereports.db ]; grep enp1s0 /etc/nicwarden/config.toml*; grep operator /etc/default/nicwarden*")
	s.serves()
	if s.number("carrier_changes") != flaps {
		s.t.Error("the link went down")
	}
}

func (p packager) installAfresh(s *server) {
	if p.format == "deb" {
		s.g.Sh("dpkg --purge nicwarden; [ ! -e /etc/nicwarden ]")
	}
	p.run(s, p.install, candidate)
	if state := s.g.Sh("systemctl show -p ActiveState -p UnitFileState nicwarden | sort | xargs"); state != "ActiveState=inactive UnitFileState=disabled" {
		s.t.Errorf("the unit has %s", state)
	}
	s.g.Sh("[ -s /etc/nicwarden/config.toml ]; [ $(stat -c %a /etc/default/nicwarden) = 600 ]; systemctl start nicwarden")
	s.ready()
	if status, cases := s.status(uplink), s.cases(uplink); !status.Observe || len(cases) != 1 {
		s.t.Errorf("want an observer that has the old case, got %+v and %+v", status, cases)
	}
}
