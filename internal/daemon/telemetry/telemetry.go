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
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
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
	registry   *prometheus.Registry
	meters     *sdkmetric.MeterProvider
	tallies    tallies
	outlets    []*outlet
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
	t := &Telemetry{Source: s, registry: prometheus.NewRegistry()}
	t.registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	scraped, err := otelprometheus.New(otelprometheus.WithRegisterer(t.registry), otelprometheus.WithoutScopeInfo())
	if err != nil {
		return nil, err
	}
	// The labels are bounded by the NICs, and none of those may be left out.
	options := []sdkmetric.Option{sdkmetric.WithResource(res), sdkmetric.WithReader(scraped), sdkmetric.WithCardinalityLimit(0)}
	if p := protocols[metrics]; p != off {
		exporter, err := newMetricExporter(ctx, p)
		if err != nil {
			return nil, err
		}
		options = append(options, sdkmetric.WithReader(sdkmetric.NewPeriodicReader(metricOutlet{exporter, t.outlet(metrics)})))
	}
	for _, signal := range []signal{logs, traces} {
		if p := protocols[signal]; p != off {
			to, err := newSender(ctx, signal, p, res)
			if err != nil {
				return nil, err
			}
			t.forwarders = append(t.forwarders, newForwarder(s.History, to, t.outlet(signal)))
		}
	}
	t.meters = sdkmetric.NewMeterProvider(options...)
	return t, t.instrument(t.meters.Meter(scope))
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

func (t *Telemetry) outlet(s signal) *outlet {
	o := &outlet{signal: s, log: t.Log.With("signal", string(s))}
	t.outlets = append(t.outlets, o)
	return o
}

// Metrics serves Prometheus.
func (t *Telemetry) Metrics() http.Handler {
	// A compressor would hold more memory than the page is long.
	return promhttp.HandlerFor(t.registry, promhttp.HandlerOpts{DisableCompression: true, ErrorHandling: promhttp.ContinueOnError})
}

// Post counts an ereport, which must already be in the history. It never blocks.
func (t *Telemetry) Post(e ereports.Ereport) {
	t.tallies.add(e)
	t.tallies.sweep(t.Vitals)
	if _, ended := outage(e); ended || e.Class == ereports.LinkUp {
		for _, f := range t.forwarders {
			f.hurry()
		}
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
	all.Go(func() { _ = t.meters.Shutdown(ctx) }) // The outlet has told of any failure.
	for _, f := range t.forwarders {
		all.Go(func() { f.close(ctx) })
	}
	all.Wait()
}
