// Package telemetry shows the daemon to OpenTelemetry and Prometheus.
//
// Logs and traces are made from the stored history, not queued as they happen:
// the collector is usually reached through the NIC that has failed.
package telemetry

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/go-logr/logr"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/supervisor"
)

const scope = "github.com/nicwarden/nicwarden"

// Source is what is shown. None of its functions may wait for a device.
type Source struct {
	Vitals  func() []supervisor.Vitals
	Cases   func() []fma.Case
	Trouble func() []string
	History *ereports.Log
	Version string
	Log     *slog.Logger
}

// Telemetry is safe for concurrent use.
type Telemetry struct {
	Source
	protocols  map[signal]protocol
	scraper    *scraper
	meters     *meters // nil unless metrics are exported
	tallies    tallies
	statuses   []*exportStatus
	forwarders []*forwarder
}

// New sets up what the OTEL_ variables ask for. It does not wait for the network.
func New(ctx context.Context, s Source) (*Telemetry, error) {
	protocols, err := readEnv()
	if err != nil {
		return nil, err
	}
	otel.SetLogger(logr.FromSlogHandler(s.Log.Handler()).V(4)) // Its errors alone.
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { s.Log.Warn("telemetry", "error", err) }))
	res, err := describe(ctx, s.Version)
	if err != nil { // The rest of it is still good.
		s.Log.Warn("describing this host to OpenTelemetry", "error", err)
	}
	t := &Telemetry{Source: s, protocols: protocols}
	if t.scraper, err = newScraper(res, t.observe); err != nil {
		return nil, err
	}
	for _, signal := range []signal{logs, traces} {
		if p := protocols[signal]; p != off {
			to, err := newSender(ctx, signal, p, res)
			if err != nil {
				return nil, err
			}
			t.forwarders = append(t.forwarders, newForwarder(s.History, to, t.status(signal)))
		}
	}
	if p := protocols[metrics]; p != off {
		exporter, err := newMetricExporter(ctx, p)
		if err != nil {
			return nil, err
		}
		if t.meters, err = newMeters(sdkmetric.NewPeriodicReader(metricExporter{exporter, t.status(metrics)}), res, t.observe); err != nil {
			return nil, err
		}
	}
	return t, nil
}

func describe(ctx context.Context, version string) (*resource.Resource, error) {
	host, err := resource.New(ctx, resource.WithHost())
	name, _ := host.Set().Value("host.name")
	// Prometheus makes its instance label of service.instance.id.
	res, envErr := resource.New(ctx, resource.WithTelemetrySDK(), resource.WithAttributes(
		attribute.String("service.name", "nicwarden"), attribute.String("service.version", version),
		attribute.String("host.name", name.AsString()), attribute.String("service.instance.id", name.AsString()),
	), resource.WithFromEnv())
	return res, errors.Join(err, envErr)
}

func (t *Telemetry) status(s signal) *exportStatus {
	o := &exportStatus{signal: s, log: t.Log.With("signal", string(s))}
	t.statuses = append(t.statuses, o)
	return o
}

// Metrics serves Prometheus.
func (t *Telemetry) Metrics() http.Handler { return t.scraper }

// Post counts an ereport, which must already be in the history. It never blocks.
func (t *Telemetry) Post(e ereports.Ereport) {
	t.tallies.add(e)
	t.tallies.sweep(t.Vitals)
	if age, cause := milliseconds(e, ereports.DetectedMS); cause {
		t.record(detectionTime, e.Driver, age)
	}
	length, ended := outage(e)
	if ended {
		t.record(outageTime, e.Driver, length)
	}
	if ended || e.Class == ereports.LinkUp {
		for _, f := range t.forwarders {
			f.hurry()
		}
	}
}

func (t *Telemetry) record(m *measure, driver string, length time.Duration) {
	t.scraper.record(m, driver, length)
	if t.meters != nil {
		t.meters.record(m, driver, length)
	}
}

// Forward sends the history as logs and traces until ctx ends.
func (t *Telemetry) Forward(ctx context.Context) {
	var all sync.WaitGroup
	for _, f := range t.forwarders {
		all.Go(func() { f.run(ctx) })
	}
	all.Wait()
}

// Close makes one brief try at sending what is left. Forward must have returned.
func (t *Telemetry) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	var all sync.WaitGroup
	if t.meters != nil {
		all.Go(func() { _ = t.meters.provider.Shutdown(ctx) }) // Its status has told of any failure.
	}
	for _, f := range t.forwarders {
		all.Go(func() { f.close(ctx) })
	}
	all.Wait()
}
