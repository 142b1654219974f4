package integration

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"go.opentelemetry.io/collector/component/componenttest"
	"go.opentelemetry.io/collector/confmap/confmaptest"
	"go.opentelemetry.io/collector/consumer/consumertest"
	"go.opentelemetry.io/collector/pdata/pcommon"
	"go.opentelemetry.io/collector/pdata/pmetric"
	"go.opentelemetry.io/collector/pdata/ptrace"
	"go.opentelemetry.io/collector/receiver/otlpreceiver"
	"go.opentelemetry.io/collector/receiver/receivertest"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
)

// A collector is the OpenTelemetry Collector's receiver, as deploy/ configures
// it, behind the NIC that will fail.
type collector struct {
	metrics consumertest.MetricsSink
	traces  consumertest.TracesSink
	logs    consumertest.LogsSink
}

func (c *collector) start(h host) (stop func()) {
	t, factory := h.t, otlpreceiver.NewFactory()
	file, err := confmaptest.LoadConf(deploy + "collector.yaml")
	must(t, err)
	section, err := file.Sub("receivers::otlp")
	must(t, err)
	config, settings := factory.CreateDefaultConfig(), receivertest.NewNopSettings(factory.Type())
	must(t, section.Unmarshal(config))
	_, metricsErr := factory.CreateMetrics(t.Context(), settings, config, &c.metrics)
	_, tracesErr := factory.CreateTraces(t.Context(), settings, config, &c.traces)
	receiver, err := factory.CreateLogs(t.Context(), settings, config, &c.logs) // The three are one.
	must(t, cmp.Or(metricsErr, tracesErr, err))
	must(t, h.AtFarEnd(func() error { return receiver.Start(t.Context(), componenttest.NewNopHost()) }))
	stop = sync.OnceFunc(func() { must(t, receiver.Shutdown(context.Background())) })
	t.Cleanup(stop)
	return stop
}

func attr(attrs pcommon.Map, key string) string {
	if value, ok := attrs.Get(key); ok {
		return value.AsString()
	}
	return ""
}

// hasIncident checks that one trace holds an incident's steps and its ereports.
func (c *collector) hasIncident(ena string) error {
	spans := map[string]ptrace.Span{}
	for _, batch := range c.traces.AllTraces() {
		for _, s := range batch.ResourceSpans().At(0).ScopeSpans().At(0).Spans().All() {
			if attr(s.Attributes(), "nicwarden.ena") == ena {
				spans[s.Name()] = s
			}
		}
	}
	for name, parent := range map[string]string{
		"detect": "incident", "drop-mode": "incident", "ereport": "incident", "lost": "incident", "rung:rebind": "incident", "resume": "incident",
		"reset": "rung:rebind", "replay": "rung:rebind", "check": "rung:rebind",
	} {
		s, ok := spans[name]
		if p, okToo := spans[parent]; !ok || !okToo || s.TraceID() != p.TraceID() || s.ParentSpanID() != p.SpanID() {
			return fmt.Errorf("%s has no span %s under %s, among %d", ena, name, parent, len(spans))
		}
	}
	var classes []string
	for _, batch := range c.logs.AllLogs() {
		for _, r := range batch.ResourceLogs().At(0).ScopeLogs().At(0).LogRecords().All() {
			if r.TraceID() == spans["incident"].TraceID() && r.SpanID() == spans["incident"].SpanID() {
				classes = append(classes, r.EventName())
			}
		}
	}
	// Traffic in flight makes a stall a second cause.
	classes = slices.DeleteFunc(classes, func(class string) bool { return class == "ereport.io.device.stall" })
	if got := strings.Join(slices.Compact(classes), " "); got != "ereport.io.pciex.disabled ereport.io.service.lost ereport.io.service.restored" {
		return fmt.Errorf("the log records in the trace of %s are %q", ena, got)
	}
	return nil
}

// counts checks that the latest metrics tell of n cured outages.
func (c *collector) counts(n int64) error {
	all, got := c.metrics.AllMetrics(), map[string]int64{}
	if len(all) == 0 {
		return fmt.Errorf("no metrics")
	}
	for _, m := range all[len(all)-1].ResourceMetrics().At(0).ScopeMetrics().At(0).Metrics().All() {
		if m.Type() == pmetric.MetricTypeHistogram {
			got[m.Name()] = int64(m.Histogram().DataPoints().At(0).Count())
		} else if m.Type() == pmetric.MetricTypeSum {
			for _, p := range m.Sum().DataPoints().All() {
				got[m.Name()+attr(p.Attributes(), "hw.state")+attr(p.Attributes(), "nicwarden.result")] += p.IntValue()
			}
		}
	}
	for name, want := range map[string]int64{"hw.statusok": 1, "nicwarden.outages": n, "nicwarden.resetsok": n,
		"nicwarden.outage.duration": n, "nicwarden.detection.duration": n} {
		if got[name] != want {
			return fmt.Errorf("want %s to be %d, in %v", name, want, got)
		}
	}
	return nil
}

func TestCollector(t *testing.T) {
	t.Parallel()
	for protocol, port := range map[string]int{"grpc": 4317, "http/protobuf": 4318} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			h, c := boot(t, t.TempDir(), lab.Virtio), new(collector)
			command := fmt.Sprintf("OTEL_EXPORTER_OTLP_PROTOCOL=%s OTEL_EXPORTER_OTLP_ENDPOINT=http://%s:%d OTEL_METRIC_EXPORT_INTERVAL=1000 nicwarden run eth0", protocol, lab.Far(0), port)
			incident := func() string {
				h.outage(0, lab.DMAOff)
				return h.Sh("nicwarden ereports --json -n1 --class service.lost | grep -o '0x[0-9a-f]\\{16\\}'")
			}
			stop, exited := c.start(h), h.start(command)
			ena := incident()
			eventually(t, func() error { return cmp.Or(c.hasIncident(ena), c.counts(1)) })

			stop()
			ena = incident()
			stop = c.start(h)
			eventually(t, func() error { return cmp.Or(c.hasIncident(ena), c.counts(2)) })

			stop()
			ena = incident()
			h.await("grep -q " + ena + " /var/lib/nicwarden/ereports.db; kill -9 $(cat /tmp/pid)")
			h.Wait(exited)
			h.start(command)
			c.start(h)
			eventually(t, func() error { return c.hasIncident(ena) })
		})
	}
}
