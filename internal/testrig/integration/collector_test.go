package integration

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"go.opentelemetry.io/collector/component"
	"go.opentelemetry.io/collector/confmap"
	"go.opentelemetry.io/collector/confmap/provider/fileprovider"
	"go.opentelemetry.io/collector/exporter/otlphttpexporter"
	"go.opentelemetry.io/collector/otelcol"
	"go.opentelemetry.io/collector/receiver/otlpreceiver"
	"go.opentelemetry.io/collector/service/telemetry"
	"golang.org/x/sys/unix"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
)

// collectorConfig writes deploy/collector.yaml with url for its three addresses.
func collectorConfig(t *testing.T, url string) (path string) {
	file, err := os.ReadFile(deploy + "collector.yaml")
	must(t, err)
	text := string(file)
	for _, address := range []string{"http://prometheus:9090", "http://tempo:4318", "http://loki:3100"} {
		text = strings.Replace(text, address, url, 1)
	}
	if strings.Count(text, url) != 3 || strings.Count(text, "://") != 3 {
		t.Fatalf("want three addresses, all replaced, in:\n%s", text)
	}
	path = t.TempDir() + "/collector.yaml"
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func collectorFactories() (f otelcol.Factories, err error) {
	// The Collector's reports on itself are left out, and the file says nothing of them.
	f.Telemetry = telemetry.NewFactory(func() component.Config { return &struct{}{} })
	if f.Receivers, err = otelcol.MakeFactoryMap(otlpreceiver.NewFactory()); err != nil {
		return f, err
	}
	f.Exporters, err = otelcol.MakeFactoryMap(otlphttpexporter.NewFactory())
	return f, err
}

// startCollector runs the OpenTelemetry Collector behind the NIC that will fail. Its receivers
// listen from the thread that runs it, at the far end. Its exporters dial from others, so reach this machine's loopback.
func (h host) startCollector(config string) (stop func()) {
	t := h.t
	collector, err := otelcol.NewCollector(otelcol.CollectorSettings{Factories: collectorFactories, DisableGracefulShutdown: true, SkipSettingGRPCLogger: true,
		ConfigProviderSettings: otelcol.ConfigProviderSettings{ResolverSettings: confmap.ResolverSettings{
			URIs: []string{"file:" + config}, ProviderFactories: []confmap.ProviderFactory{fileprovider.NewFactory()}}}})
	must(t, err)
	var farEnd *os.File
	must(t, h.AtFarEnd(func() (err error) {
		farEnd, err = os.Open("/proc/thread-self/ns/net")
		return err
	}))
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		runtime.LockOSThread() // The thread ends with the goroutine.
		err := cmp.Or(unix.Setns(int(farEnd.Fd()), unix.CLONE_NEWNET), farEnd.Close())
		if err == nil {
			err = collector.Run(ctx)
		}
		if err != nil {
			t.Errorf("the Collector: %v", err)
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	eventually(t, func() error {
		if state := collector.GetState(); state != otelcol.StateRunning && !t.Failed() {
			return fmt.Errorf("the Collector is %v", state)
		}
		return nil
	})
	if t.Failed() {
		t.FailNow()
	}
	return stop
}

// toldOfRefusal matches a page on which both logs and traces have failed, and wait.
var toldOfRefusal = regexp.MustCompile(`(?s)` +
	`backlog{nicwarden_signal="logs"} [1-9].*backlog{nicwarden_signal="traces"} [1-9].*` +
	`failures_total{nicwarden_signal="logs"} [1-9].*failures_total{nicwarden_signal="traces"} [1-9]`)

func TestCollector(t *testing.T) {
	t.Parallel()
	for protocol, port := range map[string]int{"grpc": 4317, "http/protobuf": 4318} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			h, b := boot(t, t.TempDir(), lab.Virtio), newBackEnds(t)
			h.Sh("hostname edge1")
			config := collectorConfig(t, b.url)
			command := fmt.Sprintf("OTEL_EXPORTER_OTLP_PROTOCOL=%s OTEL_EXPORTER_OTLP_ENDPOINT=http://%s:%d OTEL_METRIC_EXPORT_INTERVAL=1000 nicwarden run eth0 --listen %s",
				protocol, lab.Far(0), port, site)
			var cured time.Time
			incident := func() string {
				time.Sleep(time.Until(cured.Add(3 * time.Second))) // A relapse would get a higher rung.
				h.outage(0, lab.DMAOff)
				cured = time.Now()
				return h.Sh("nicwarden ereports --json -n1 --class service.lost | grep -o '0x[0-9a-f]\\{16\\}'")
			}
			stop, exited := h.startCollector(config), h.start(command)
			ena := incident()
			eventually(t, func() error {
				page, err := h.get("http://" + site + "/metrics")
				return cmp.Or(err, b.hasIncident(ena), b.counts(1), b.matches(string(page), "edge1"))
			})

			b.refusing.Store(true)
			ena = incident()
			eventually(t, func() error {
				if !b.refusedTraces.Load() || !b.refusedLogs.Load() {
					return errors.New("the back ends have had nothing to refuse")
				}
				page, err := h.get("http://" + site + "/metrics")
				if err == nil && !toldOfRefusal.Match(page) {
					return fmt.Errorf("the refusals have not reached the daemon:\n%s", page)
				}
				return err
			})
			b.small.Store(true)
			b.refusing.Store(false)
			eventually(t, func() error { return cmp.Or(b.hasIncident(ena), b.counts(2)) })

			stop()
			ena = incident()
			h.await("grep -q " + ena + " /var/lib/nicwarden/ereports.db; kill -9 $(cat /tmp/pid)")
			h.Wait(exited)
			h.startCollector(config)
			h.start(command)
			eventually(t, func() error { return b.hasIncident(ena) })
		})
	}
}
