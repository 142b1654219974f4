package lab_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/ereports"
)

// clearlySlower wants more than a worse median, for on a busy machine those of
// one package differ by a quarter, and single outages twofold.
func clearlySlower(ours, theirs []time.Duration) bool {
	const jitter = 200 * time.Millisecond // a sample interval or two
	return slices.Min(ours) > slices.Max(theirs) && median(ours) > median(theirs)*5/4+jitter
}

// BenchmarkServerOutage compares the candidate's package with the release's. Run it with -benchtime=1x.
func BenchmarkServerOutage(b *testing.B) {
	needServer(b)
	table := "| NIC | fault | release | checkout | ratio |\n|---|---|---|---|---|\n"
	for _, r := range serverMatrix {
		b.Run(r.name(), func(b *testing.B) {
			s := bootServer(b, r.model, static)
			outages := map[string][]time.Duration{}
			// Turns, so that a busy spell on this machine costs both.
			for range 3 {
				for _, deb := range []string{release, candidate} {
					s.install(deb)
					outages[deb] = append(outages[deb], s.timeOutage(r))
				}
			}
			theirs, ours := median(outages[release]), median(outages[candidate])
			b.Logf("release %v, checkout %v", outages[release], outages[candidate])
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(ours.Seconds()/theirs.Seconds(), "ratio")
			table += fmt.Sprintf("| %s | %s | %.2f s | %.2f s | %.2f |\n", r.model.Name, r.fault.Name, theirs.Seconds(), ours.Seconds(), ours.Seconds()/theirs.Seconds())
			if clearlySlower(outages[candidate], outages[release]) {
				b.Errorf("the outage is %v, and was %v in the release", ours, theirs)
			}
		})
	}
	fmt.Print("\n" + table + "\n")
}

func (s *server) timeOutage(r row) time.Duration {
	defer s.stop()
	s.start()
	injected := time.Now()
	s.g.Inject(0, r.fault)
	// Asking the daemon any sooner would take the processor from it.
	back(s.t, s.ping, time.Now())
	eventually(s.t, "service to be restored", func() bool { return s.news().holds(ereports.ServiceRestored) })
	return back(s.t, s.ping, injected).Round(time.Millisecond)
}
