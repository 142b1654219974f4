package telemetry

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	"go.opentelemetry.io/otel/sdk/resource"

	"github.com/nicwarden/nicwarden/ereports"
	"github.com/nicwarden/nicwarden/fma"
	"github.com/nicwarden/nicwarden/internal/base/timeline"
	"github.com/nicwarden/nicwarden/nic"
	"github.com/nicwarden/nicwarden/supervisor"
)

// setEnv makes these the only OTEL_ variables.
func setEnv(t *testing.T, pairs string) {
	for _, pair := range os.Environ() {
		if name, _, _ := strings.Cut(pair, "="); strings.HasPrefix(name, "OTEL_") {
			t.Setenv(name, "")
		}
	}
	for pair := range strings.FieldsSeq(pairs) {
		name, value, _ := strings.Cut(pair, "=")
		t.Setenv("OTEL_"+name, value)
	}
}

func TestEnvironment(t *testing.T) {
	const endpoint = "EXPORTER_OTLP_ENDPOINT=http://c:4318 "
	for env, want := range map[string]string{
		"":                                   ",,",
		"SERVICE_NAME=x":                     ",,",
		endpoint:                             "http/protobuf,http/protobuf,http/protobuf",
		endpoint + "SDK_DISABLED=TRUE":       ",,",
		"LOGS_EXPORTER=otlp":                 ",,http/protobuf",
		"EXPORTER_OTLP_ENDPOINT=me:secret@c": "OTEL_EXPORTER_OTLP_ENDPOINT is not a URL",
		endpoint + "TRACES_EXPORTER=zipkin":  "use otlp or none",
		endpoint + "EXPORTER_OTLP_PROTOCOL=http/json":                       "use grpc or http/protobuf",
		endpoint + "METRICS_EXPORTER=none EXPORTER_OTLP_LOGS_PROTOCOL=grpc": ",http/protobuf,grpc",
	} {
		setEnv(t, env)
		p, err := readEnv()
		if got := fmt.Sprintf("%s,%s,%s", p[metrics], p[traces], p[logs]); err == nil && got != want ||
			err != nil && (!strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret")) {
			t.Errorf("%s: got %s, %v; want %s", env, got, err, want)
		}
	}
}

var restored = ereports.Ereport{Class: ereports.ServiceRestored, NIC: "eth0", Address: "0000:01:00.0", Driver: "e1000e", ENA: 7, Detail: "\xff",
	Evidence: map[string]string{ereports.OutageMS: "2500", timeline.Key: "0s 1s rung:link failed no link\n1s 1s rung:rebind ok\n1s 1s rung:rebind/reset ok"}}

// The exporters give an HTTP status only as text, which a new version could reword.
func TestWhichAnswersAreFinal(t *testing.T) {
	for code, final := range map[int]bool{400: true, 413: true, 401: false, 404: false, 503: false} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }))
		t.Cleanup(server.Close)
		setEnv(t, "EXPORTER_OTLP_ENDPOINT="+server.URL)
		for _, s := range []signal{logs, traces} {
			to, err := newSender(t.Context(), s, overHTTP, resource.Empty())
			if err != nil {
				t.Fatal(err)
			}
			if err = to.send(t.Context(), []ereports.Ereport{restored}); err == nil || refused(err) != final {
				t.Errorf("%s with %d: got %v, want final to be %v", s, code, err, final)
			}
		}
	}
}

func TestMetricsCountIncidentsAndNeverGoBack(t *testing.T) {
	setEnv(t, "")
	vitals := []supervisor.Vitals{{Identity: nic.Identity{Name: "eth0", Address: restored.Address}, Service: supervisor.OK, Link: "up"}}
	tel, err := New(t.Context(), Source{Vitals: func() []supervisor.Vitals { return vitals }, Cases: func() []fma.Case { return nil },
		Trouble: func() []string { return nil }, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer tel.Close()
	scrape := func() string { return fetch(tel.Metrics(), "/") }
	want := func(value string, parts ...string) {
		t.Helper()
		page := scrape()
		for line := range strings.Lines(page) {
			if strings.HasPrefix(line, parts[0]+"{") && strings.Contains(line, parts[1]) && strings.HasSuffix(line, " "+value+"\n") {
				return
			}
		}
		t.Errorf("no %v of %s in\n%s", parts, value, page)
	}
	lost := restored
	lost.Class, lost.Evidence = ereports.ServiceLost, nil
	for _, e := range []ereports.Ereport{lost, lost, restored} {
		tel.Post(e)
	}
	want("1", "nicwarden_outages_total", "")
	want("2.5", "nicwarden_downtime_seconds_total", "")
	want("1", "nicwarden_resets_total", `nicwarden_result="failed",nicwarden_rung="link"`)
	want("1", "nicwarden_resets_total", `nicwarden_result="ok",nicwarden_rung="rebind"`)
	want("1", "nicwarden_outage_duration_seconds_count", "e1000e")
	want("1", "hw_status", `hw_state="ok"`)

	want("1", "nicwarden_outages_unplanned_total", "eth0")
	vitals = append(vitals, supervisor.Vitals{Identity: nic.Identity{Name: "eth1", Address: "0000:09:00.1"}})
	for i, c := range []struct{ first, then, unplanned, ofSibling string }{
		{"reset on request", "reset on request; it waits for its link", "1", "0"},
		{"reset on request", "reset on request; no reset cured it (link: failed); trying again", "2", "0"},
		{"transmit stall", "transmit stall; no reset cured it (link: failed); trying again", "3", "1"},
	} {
		lost.ENA, lost.Detail = ereports.ENA(i+1), c.first
		tel.Post(lost)
		tel.Post(ereports.Ereport{Class: ereports.ServiceLost, ENA: lost.ENA, Address: vitals[1].Address, Detail: "the reset of eth0 by bus hits this NIC too"})
		lost.Detail = c.then
		tel.Post(lost)
		want(c.unplanned, "nicwarden_outages_unplanned_total", "eth0")
		want(c.ofSibling, "nicwarden_outages_unplanned_total", "eth1")
	}
	want("4", "nicwarden_outages_total", "eth0")

	vitals[0].Counters.RxBytes = 900
	want("900", "hw_network_io_bytes_total", "receive")
	vitals[0].Counters.RxBytes = 50
	want("950", "hw_network_io_bytes_total", "receive")

	vitals = nil
	if strings.Contains(scrape(), "eth0") {
		t.Error("a NIC that has gone still has series")
	}
}

func TestFailuresStayWithTheFirmwareThatRan(t *testing.T) {
	setEnv(t, "")
	vitals := []supervisor.Vitals{{Identity: nic.Identity{Name: "eth0", Address: "a"}, Driver: "ice"}}
	tel := newTelemetry(t, vitals, nil)
	post := func(ena ereports.ENA, class ereports.Class, evidence map[string]string) {
		tel.Post(ereports.Ereport{Class: class, Address: "a", Driver: "ice", ENA: ena, Fatal: true, Evidence: evidence})
	}
	series := regexp.MustCompile(`nicwarden_(failures|info)\w*{hw_firmware_version="(.*?)".*nicwarden_driver="ice"} (\d+)`)
	want := func(when, want string) {
		t.Helper()
		var got []string
		for _, m := range series.FindAllStringSubmatch(fetch(tel.Metrics(), "/"), -1) {
			got = append(got, strings.Join(m[1:], " "))
		}
		if strings.Join(got, ", ") != want {
			t.Errorf("%s: got %q, want %s", when, got, want)
		}
	}
	want("before the firmware is read", "")
	vitals[0].Firmware, vitals[0].FirmwareRead = "4.1", true
	want("at the start", "failures 4.1 0, info 4.1 1")

	post(1, ereports.LinkSilent, map[string]string{ereports.Hearsay: "true"})
	post(2, ereports.DeviceStall, map[string]string{ereports.WhilePaused: "true"})
	post(3, ereports.DevicePFReset, nil)
	want("after what others caused", "failures 4.1 0, info 4.1 1")

	post(4, ereports.BusDisabled, nil)
	post(4, ereports.DeviceStall, nil)
	vitals[0].Firmware = "4.2"
	want("after a reset that loaded new firmware", "failures 4.1 1, failures 4.2 0, info 4.2 1")

	vitals[0].Firmware = "4.3"
	post(5, ereports.DeviceStall, map[string]string{"firmware_version": "4.3"})
	want("after an upgrade that no scrape saw", "failures 4.1 1, failures 4.3 1, info 4.3 1")
}
