package lab_test

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
)

// comeback is how long a fault may keep a NIC out of service.
const comeback = 15 * time.Second

var image lab.Image

func TestMain(m *testing.M) { os.Exit(run(m)) }

func run(m *testing.M) int {
	dir, err := os.MkdirTemp("", "lab-image")
	defer func() { _ = os.RemoveAll(dir) }()
	if base := os.Getenv(lab.ImageEnv); base != "" && err == nil {
		image, err = lab.BuildImage(base, dir)
	}
	if base := os.Getenv(lab.ServerEnv); base != "" && err == nil {
		serverImage, err = buildServer(base, dir+"/server")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return m.Run()
}

func needLab(t testing.TB) {
	t.Helper()
	if os.Getenv(lab.ImageEnv) == "" {
		t.Skip("the lab did not run: use 'make test'")
	}
}

func boot(t testing.TB, m lab.Machine) *lab.Guest {
	t.Helper()
	needLab(t)
	if t, ok := t.(*testing.T); ok {
		t.Parallel()
	}
	return lab.Boot(t, image, m)
}

func with(models ...lab.Model) lab.Machine { return lab.Machine{NICs: models} }

// step runs a subtest on a guest that is already up, and stops at the first failure.
func step(t *testing.T, g *lab.Guest, name string, f func(t *testing.T)) {
	t.Helper()
	if !t.Run(name, func(t *testing.T) {
		defer g.For(t)()
		f(t)
	}) {
		t.FailNow()
	}
}

// traffic pings NIC i from the far end, and the far end from the guest.
func traffic(t testing.TB, g *lab.Guest, i int) *lab.Ping {
	t.Helper()
	g.Start(fmt.Sprintf("exec ping -q -i 0.02 -w 1800 %s >/dev/null 2>&1", lab.Far(i)))
	return g.Ping(lab.Near(i))
}

// back waits until the wire shows service again, and returns the outage.
func back(t testing.TB, ping *lab.Ping, since time.Time) time.Duration {
	t.Helper()
	outage, ok := ping.Outage(since, comeback)
	if !ok {
		t.Fatalf("service was not back within %v", comeback)
	}
	return outage
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	within(t, 40*time.Second, what, holds)
}

func within(t testing.TB, limit time.Duration, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(limit); !holds(); time.Sleep(200 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}
