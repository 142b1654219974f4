package integration

import (
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/prometheus/otlptranslator"
	"go.opentelemetry.io/collector/consumer/consumertest"
	"go.opentelemetry.io/collector/pdata/pcommon"
	"go.opentelemetry.io/collector/pdata/plog"
	"go.opentelemetry.io/collector/pdata/pmetric"
	"go.opentelemetry.io/collector/pdata/ptrace"
)

// backEnds take OTLP at the paths of Prometheus, Tempo and Loki.
type backEnds struct {
	url     string
	metrics consumertest.MetricsSink
	traces  consumertest.TracesSink
	logs    consumertest.LogsSink

	refusing atomic.Bool // of traces and logs
	small    atomic.Bool // logs are too large unless they come one at a time

	refusedTraces, refusedLogs atomic.Bool
}

func newBackEnds(t *testing.T) *backEnds {
	b, mux := new(backEnds), http.NewServeMux()
	handle := func(path string, take func(body []byte) (status int, err error)) {
		mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
			body, err := gunzip(r.Body)
			if err != nil { // The Collector was stopped in mid-request.
				w.WriteHeader(http.StatusServiceUnavailable)
				return
			}
			status, err := take(body)
			if err != nil {
				t.Errorf("%s: %v", path, err)
			}
			w.WriteHeader(status)
		})
	}
	handle("/api/v1/otlp/v1/metrics", func(body []byte) (int, error) {
		batch, err := new(pmetric.ProtoUnmarshaler).UnmarshalMetrics(body)
		if err != nil {
			return http.StatusBadRequest, err
		}
		return http.StatusOK, b.metrics.ConsumeMetrics(t.Context(), batch)
	})
	handle("/v1/traces", func(body []byte) (int, error) {
		batch, err := new(ptrace.ProtoUnmarshaler).UnmarshalTraces(body)
		switch {
		case err != nil:
			return http.StatusBadRequest, err
		case b.refusing.Load(): // The Collector deems this one final.
			b.refusedTraces.Store(true)
			return http.StatusInternalServerError, nil
		}
		return http.StatusOK, b.traces.ConsumeTraces(t.Context(), batch)
	})
	handle("/otlp/v1/logs", func(body []byte) (int, error) {
		batch, err := new(plog.ProtoUnmarshaler).UnmarshalLogs(body)
		switch {
		case err != nil:
			return http.StatusBadRequest, err
		case b.refusing.Load():
			b.refusedLogs.Store(true)
			return http.StatusServiceUnavailable, nil
		case b.small.Load() && batch.LogRecordCount() > 1:
			return http.StatusRequestEntityTooLarge, nil
		}
		return http.StatusOK, b.logs.ConsumeLogs(t.Context(), batch)
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	b.url = server.URL
	return b
}

func gunzip(r io.Reader) ([]byte, error) {
	plain, err := gzip.NewReader(r)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(plain)
}

func attr(attrs pcommon.Map, key string) string {
	if value, ok := attrs.Get(key); ok {
		return value.AsString()
	}
	return ""
}

// hasIncident checks that one trace holds an incident's steps and its ereports.
func (b *backEnds) hasIncident(ena string) error {
	spans := map[string]ptrace.Span{}
	for _, batch := range b.traces.AllTraces() {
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
	seen := map[string]bool{} // Delivery is at least once.
	for _, batch := range b.logs.AllLogs() {
		for _, r := range batch.ResourceLogs().At(0).ScopeLogs().At(0).LogRecords().All() {
			uid := attr(r.Attributes(), "log.record.uid")
			if !seen[uid] && r.TraceID() == spans["incident"].TraceID() && r.SpanID() == spans["incident"].SpanID() {
				seen[uid] = true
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
func (b *backEnds) counts(n int64) error {
	all, got := b.metrics.AllMetrics(), map[string]int64{}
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

// matches checks that the latest metrics, under the names that Prometheus gives OTLP's, are the series of a scraped page.
func (b *backEnds) matches(page, hostname string) error {
	all := b.metrics.AllMetrics()
	if len(all) == 0 {
		return errors.New("no metrics")
	}
	latest := all[len(all)-1].ResourceMetrics().At(0)
	if of := latest.Resource().Attributes(); attr(of, "service.name") != "nicwarden" || attr(of, "service.instance.id") != hostname {
		return fmt.Errorf("job and instance would be made of %v", of.AsRaw())
	}
	var pushed, scraped []string
	for _, m := range latest.ScopeMetrics().At(0).Metrics().All() {
		series, err := seriesOf(m)
		if err != nil {
			return err
		}
		pushed = append(pushed, series...)
	}
	for line := range strings.Lines(page) {
		name, _, _ := strings.Cut(line, "{")
		if (strings.HasPrefix(name, "hw_") || strings.HasPrefix(name, "nicwarden_")) && !strings.HasSuffix(name, "_bucket") && !strings.HasSuffix(name, "_sum") {
			scraped = append(scraped, line[:strings.LastIndex(line, " ")])
		}
	}
	slices.Sort(pushed)
	slices.Sort(scraped)
	if !slices.Equal(pushed, scraped) {
		return fmt.Errorf("pushed:\n%s\nscraped:\n%s", strings.Join(pushed, "\n"), strings.Join(scraped, "\n"))
	}
	return nil
}

// seriesOf gives only the _count of a histogram.
func seriesOf(m pmetric.Metric) (series []string, err error) {
	metric, suffix := otlptranslator.Metric{Name: m.Name(), Unit: m.Unit(), Type: otlptranslator.MetricTypeNonMonotonicCounter}, ""
	var points []pcommon.Map
	switch {
	case m.Type() == pmetric.MetricTypeHistogram && m.Histogram().AggregationTemporality() == pmetric.AggregationTemporalityCumulative:
		metric.Type, suffix = otlptranslator.MetricTypeHistogram, "_count"
		for _, p := range m.Histogram().DataPoints().All() {
			points = append(points, p.Attributes())
		}
	case m.Type() == pmetric.MetricTypeSum && m.Sum().AggregationTemporality() == pmetric.AggregationTemporalityCumulative:
		if m.Sum().IsMonotonic() {
			metric.Type = otlptranslator.MetricTypeMonotonicCounter
		}
		for _, p := range m.Sum().DataPoints().All() {
			points = append(points, p.Attributes())
		}
	default:
		return nil, fmt.Errorf("%s is no cumulative sum or histogram", m.Name())
	}
	namer := otlptranslator.NewMetricNamer("", otlptranslator.UnderscoreEscapingWithSuffixes)
	name, err := namer.Build(metric)
	if err != nil {
		return nil, err
	}
	for _, attrs := range points {
		var labels []string
		for key, value := range attrs.All() {
			label, err := new(otlptranslator.LabelNamer).Build(key)
			if err != nil {
				return nil, err
			}
			labels = append(labels, fmt.Sprintf("%s=%q", label, value.AsString()))
		}
		slices.Sort(labels)
		series = append(series, strings.TrimSuffix(name+suffix+"{"+strings.Join(labels, ",")+"}", "{}"))
	}
	return series, nil
}
