package telemetry

import (
	"errors"
	"flag"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	"pgregory.net/rapid"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/supervisor"
)

func newTelemetry(t *testing.T, vitals []supervisor.Vitals, cases []fma.Case) *Telemetry {
	tel, err := New(t.Context(), Source{Vitals: func() []supervisor.Vitals { return vitals }, Cases: func() []fma.Case { return cases },
		Trouble: func() []string { return nil }, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	return tel
}

func fetch(h http.Handler, target string) string {
	page := httptest.NewRecorder()
	h.ServeHTTP(page, httptest.NewRequest(http.MethodGet, target, nil))
	return page.Body.String()
}

// fetchProtobuf has Prometheus's own library decode the page, and write it as text.
func fetchProtobuf(t *rapid.T, h http.Handler, target string) string {
	page, request := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, target, nil)
	request.Header.Set("Accept", string(expfmt.NewFormat(expfmt.TypeProtoDelim)))
	h.ServeHTTP(page, request)
	format := expfmt.ResponseFormat(page.Header())
	if format.FormatType() != expfmt.TypeProtoDelim {
		t.Fatalf("the page is %s", page.Header().Get("Content-Type"))
	}
	var text strings.Builder
	for decoder := expfmt.NewDecoder(page.Body, format); ; {
		var family dto.MetricFamily
		err := decoder.Decode(&family)
		if errors.Is(err, io.EOF) {
			return text.String()
		}
		if err == nil {
			_, err = expfmt.MetricFamilyToText(&text, &family)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestTheScraperGetsTheFormatThatItPrefers(t *testing.T) {
	const proto = "application/vnd.google.protobuf;proto=io.prometheus.client.MetricFamily;encoding=delimited"
	for accept, want := range map[string]format{
		"":    plainText{},
		"*/*": plainText{},
		proto: protobuf{},
		proto + ";q=0.7,text/plain;version=0.0.4;q=0.3":              protobuf{},
		proto + ";q=0.3,text/plain;version=0.0.4;q=0.7":              plainText{},
		"application/openmetrics-text," + proto + ";q=0.5":           protobuf{},
		"application/vnd.google.protobuf;proto=x;encoding=delimited": plainText{},
	} {
		if got := negotiate(accept); got != want {
			t.Errorf("%q gets %T", accept, got)
		}
	}
}

var (
	// unsteady are the values that differ from one scrape to the next, and help that is worded anew.
	unsteady = regexp.MustCompile(`(?m)^(# HELP process_\w+|nicwarden_goroutines|process_(?:cpu|open|res|net|virtual_memory_b)\w*) .*`)
	heading  = regexp.MustCompile(`(?m)^# HELP `)
)

// familiesOf leaves open the order of a family's lines.
func familiesOf(page string) (families [][]string) {
	for _, text := range heading.Split(unsteady.ReplaceAllString(page, "$1"), -1) {
		families = append(families, slices.Sorted(strings.Lines(text)))
	}
	return families
}

func TestThePageIsThatOfOpenTelemetrysExporter(t *testing.T) {
	setEnv(t, `RESOURCE_ATTRIBUTES=rack.id=a%22b,rack_id=c,9lives=%5C%0A`)
	word := rapid.OneOf(rapid.SampledFrom([]string{"eth0", `a"b\`, "a\nb", "\xff", "\uFFFD", "{é},="}), rapid.StringN(1, 8, -1))
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		_ = seed.Set("1")
	}
	rapid.Check(t, func(r *rapid.T) {
		var vitals []supervisor.Vitals
		var cases []fma.Case
		var posted []ereports.Ereport
		for i := range rapid.IntRange(0, 3).Draw(r, "NICs") {
			v := supervisor.Vitals{Identity: nic.Identity{Name: word.Draw(r, "name"), Address: strconv.Itoa(i)}, Driver: word.Draw(r, "driver"),
				Firmware: word.Draw(r, "firmware"), FirmwareRead: true, Service: supervisor.OK, Link: "up", Speed: 2500, Counters: nic.Counters{RxBytes: rapid.Uint64Max(1<<62).Draw(r, "bytes")}}
			vitals, cases = append(vitals, v), append(cases, fma.Case{Address: v.Address, State: fma.Open, Class: fma.DeviceDead})
			for _, quarters := range rapid.SliceOfN(rapid.IntRange(0, 20000), 0, 4).Draw(r, "lengths") { // Their sums are exact.
				key := rapid.SampledFrom([]string{ereports.OutageMS, ereports.DetectedMS}).Draw(r, "evidence")
				posted = append(posted, ereports.Ereport{Class: ereports.ServiceRestored, Address: v.Address, Driver: v.Driver,
					Evidence: map[string]string{key: strconv.Itoa(250 * quarters)}})
			}
		}
		tel, registry := newTelemetry(t, vitals, cases), prometheus.NewRegistry()
		registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
		exporter, err := otelprometheus.New(otelprometheus.WithRegisterer(registry), otelprometheus.WithoutScopeInfo())
		if err != nil {
			r.Fatal(err)
		}
		res, _ := describe(t.Context(), "")
		if tel.meters, err = newMeters(exporter, res, tel.observe); err != nil {
			r.Fatal(err)
		}
		defer tel.Close()
		for _, e := range posted {
			tel.Post(e)
		}
		for _, target := range []string{"/", "/?name[]=hw_status&name[]=nicwarden_outage_duration_seconds"} {
			want := fetch(promhttp.HandlerFor(registry, promhttp.HandlerOpts{}), target)
			if diff := cmp.Diff(familiesOf(want), familiesOf(fetch(tel.Metrics(), target))); diff != "" {
				r.Fatal(target, diff)
			}
			if diff := cmp.Diff(familiesOf(want), familiesOf(fetchProtobuf(r, tel.Metrics(), target))); diff != "" {
				r.Fatal(target, "as protobuf", diff)
			}
		}
	})
}

func TestBucketsRise(t *testing.T) {
	setEnv(t, "")
	tel := newTelemetry(t, nil, nil)
	tel.Post(restored)
	var got string
	for _, m := range regexp.MustCompile(`le="(.*)"} (\d)`).FindAllStringSubmatch(fetch(tel.Metrics(), "/"), -1) {
		got += m[1] + ":" + m[2] + " "
	}
	if want := "0.25:0 0.5:0 1:0 2:0 3:1 5:1 10:1 15:1 30:1 60:1 300:1 3600:1 +Inf:1 "; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
