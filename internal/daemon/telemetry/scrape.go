package telemetry

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/otlptranslator"
	"go.opentelemetry.io/otel/sdk/resource"
)

// A scraper serves the measures to Prometheus. Its page is the one
// that OpenTelemetry's exporter would make, which a test holds. That exporter copies
// each series four times over, and would keep the SDK and protobuf in memory.
type scraper struct {
	observe   func(sink)
	process   process
	families  map[*measure]*family
	target    *family
	resource  []label
	pages     sync.Pool
	mu        sync.Mutex
	durations map[series]*buckets // guarded by mu
}

// A family is a metric as Prometheus knows it.
type family struct{ name, kind, help string }

// A series is one of a histogram.
type series struct {
	*measure
	driver string
}

type buckets struct {
	upTo []int64 // for each bound, and then for none
	sum  time.Duration
}

func newScraper(res *resource.Resource, observe func(sink)) (*scraper, error) {
	s := &scraper{observe: observe, process: newProcess(), families: map[*measure]*family{}, durations: map[series]*buckets{},
		target: &family{"target_info", "gauge", "Target metadata"}, pages: sync.Pool{New: func() any { return new(page) }}}
	namer := otlptranslator.NewMetricNamer("", otlptranslator.UnderscoreEscapingWithSuffixes)
	for _, m := range measures {
		f, metric := &family{help: m.help}, otlptranslator.Metric{Name: m.name, Unit: m.unit}
		switch m.kind {
		case level:
			f.kind, metric.Type = "gauge", otlptranslator.MetricTypeNonMonotonicCounter
		case counter, timeCounter:
			f.kind, metric.Type = "counter", otlptranslator.MetricTypeMonotonicCounter
		case histogram:
			f.kind, metric.Type = "histogram", otlptranslator.MetricTypeHistogram
		}
		var err error
		if f.name, err = namer.Build(metric); err != nil {
			return nil, err
		}
		s.families[m] = f
	}
	values := map[string][]string{} // Several keys can have one name.
	for _, attr := range res.Attributes() {
		if name, err := new(otlptranslator.LabelNamer).Build(string(attr.Key)); err == nil {
			values[name] = append(values[name], attr.Value.String())
		}
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		s.resource = append(s.resource, label{name, strings.Join(values[name], ";")})
	}
	return s, nil
}

func (s *scraper) record(m *measure, driver string, length time.Duration) {
	driver = strings.ToValidUTF8(driver, "\uFFFD") // Names that are shown alike must share a series.
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.durations[series{m, driver}]
	if b == nil {
		b = &buckets{upTo: make([]int64, len(m.bounds)+1)}
		s.durations[series{m, driver}] = b
	}
	b.sum += length
	first, _ := slices.BinarySearch(m.bounds, length.Seconds())
	for i := first; i < len(b.upTo); i++ {
		b.upTo[i]++
	}
}

func (s *scraper) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p := s.pages.Get().(*page)
	defer s.pages.Put(p)
	p.start(negotiate(r.Header.Get("Accept")))
	s.observe(func(m *measure, value int64, labels []label) {
		slices.SortFunc(labels, func(a, b label) int { return cmp.Compare(a.key, b.key) })
		if m.kind == timeCounter {
			p.add(s.families[m], time.Duration(value).Seconds(), labels...)
		} else {
			p.add(s.families[m], float64(value), labels...)
		}
	})
	s.addHistograms(p)
	s.process.addTo(p)
	p.add(s.target, 1, s.resource...)

	body := p.assemble(r.URL.Query()["name[]"])
	w.Header().Set("Content-Type", p.format.contentType())
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // The client has gone.
}

func (s *scraper) addHistograms(p *page) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for of, b := range s.durations {
		p.addHistogram(s.families[of.measure], of.bounds, *b, label{"nicwarden.driver", of.driver})
	}
}
