package cost

import (
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// churn gives ip the commands for a round, ten times a second, until the benchmark ends.
func (h host) churn(commands func(round int) string) {
	h.b.Helper()
	cmd := exec.Command("sh", "-c", "exec "+h.enter()+"ip -batch -")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	var complaints strings.Builder
	cmd.Stderr = &complaints
	in, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		h.b.Fatal(err)
	}
	began, rounds := time.Now(), make(chan int, 1)
	go func() {
		defer in.Close() //nolint:errcheck // Wait tells of any failure.
		tick, round := time.Tick(100*time.Millisecond), 0
		for ; h.b.Context().Err() == nil; round++ {
			_, _ = io.WriteString(in, commands(round))
			<-tick
		}
		rounds <- round
	}()
	h.b.Cleanup(func() {
		if err := cmd.Wait(); err != nil {
			h.b.Errorf("the churn ended early: %v: %s", err, &complaints)
		}
		// A slower churn would flatter the daemon.
		if rate := float64(<-rounds) / time.Since(began).Seconds(); rate < 9 {
			h.b.Errorf("the churn made only %.1f rounds a second", rate)
		}
	})
}

func median(all []float64) float64 { return slices.Sorted(slices.Values(all))[len(all)/2] }

// load returns each process's share of a core, in percent: the median of three windows
// of 30 s, after as long to settle. Each holds two scrapes.
func load(all ...process) []float64 {
	const windows, scrapes = 3, 2
	shares := make([][]float64, len(all))
	for range 1 + windows {
		began, before := time.Now(), make([]time.Duration, len(all))
		for i, p := range all {
			before[i] = p.busy()
		}
		for range scrapes {
			next := time.After(scrapeEvery)
			for _, p := range all {
				p.scrape()
			}
			<-next
		}
		for i, p := range all {
			shares[i] = append(shares[i], 100*(p.busy()-before[i]).Seconds()/time.Since(began).Seconds())
		}
	}
	medians := make([]float64, len(all))
	for i := range all {
		medians[i] = median(shares[i][1:])
	}
	return medians
}

// supervised starts a build on a host of its own, and makes sure at the end that it has every NIC in service.
func supervised(b *testing.B, v build, nics int) (host, process) {
	b.Helper()
	program, h := v.path(b), newHost(b)
	h.addNICs(nics)
	p, command := h.run(program, "")
	b.Cleanup(func() {
		if status := h.sh(command + "status --json"); strings.Count(status, `"service":"ok"`) != nics {
			b.Errorf("%s has not all %d NICs in service: %.2000s", v, nics, status)
		}
	})
	return h, p
}

func wantQuarter(b *testing.B, ours, released float64) {
	b.Helper()
	if ours > released/4 {
		b.Errorf("took %.2f%% of a core; want at most a quarter of the release's %.2f%%", ours, released)
	}
}

// BenchmarkContainers makes and deletes ten veths each second beside four NICs.
func BenchmarkContainers(b *testing.B) {
	const nics, lifetime = 4, 20 // rounds
	var daemons []process
	for _, v := range []build{checkout, release} {
		h, p := supervised(b, v, nics)
		daemons = append(daemons, p)
		h.churn(func(round int) string {
			made := fmt.Sprintf("link add pod%d up type veth peer name end%[1]d\nlink set end%[1]d up\nroute add 172.16.0.%d dev pod%[1]d\n", round, round%256)
			if round < lifetime {
				return made
			}
			return fmt.Sprintf("%slink del pod%d\n", made, round-lifetime)
		})
	}
	_, quiet := supervised(b, checkout, nics)
	used := load(append(daemons, quiet)...)
	report(b, map[string]float64{"%core": used[0], "release-%core": used[1], "ratio": used[0] / used[1], "quiet-%core": used[2]})
	wantQuarter(b, used[0], used[1])
}

// BenchmarkScale supervises 250 idle interfaces.
func BenchmarkScale(b *testing.B) {
	const nics = 250
	_, ours := supervised(b, checkout, nics)
	_, released := supervised(b, release, nics)
	used := load(ours, released)
	report(b, map[string]float64{"%core": used[0], "release-%core": used[1], "ratio": used[0] / used[1],
		"MiB": ours.mebibytes(), "release-MiB": released.mebibytes()})
	wantQuarter(b, used[0], used[1])
}
