package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
)

const toolsEnv = "NICWARDEN_TOOLS"

var site = lab.Near(0) + ":9747"

func TestAlertRules(t *testing.T) {
	sh(t, `cd "$2"; "$1"/promtool check rules alerts.yaml; "$1"/promtool test rules alerts_test.yaml`, need(t, toolsEnv), deploy)
}

// TestWatching looks at one troubled host through Prometheus and a browser.
func TestWatching(t *testing.T) {
	t.Parallel()
	tools, dir := need(t, toolsEnv), t.TempDir()
	h := boot(t, dir, lab.Virtio, lab.E1000e)
	h.Sh("hostname edge1")
	h.start("nicwarden run eth0 eth1 --serd-device 1/1h --listen " + site)

	must(t, os.WriteFile(dir+"/prometheus.yml", fmt.Appendf(nil,
		"scrape_configs: [{job_name: nicwarden, scrape_interval: 1s, static_configs: [{targets: [%q]}]}]", site), 0o600))
	server := exec.Command(tools+"/prometheus", "--config.file="+dir+"/prometheus.yml", "--storage.tsdb.path="+dir+"/data", "--web.listen-address=127.0.0.1:9090")
	server.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, h.AtFarEnd(server.Start))
	t.Cleanup(func() { _, _ = server.Process.Kill(), server.Wait() })
	eventually(t, func() error { return h.hasData("nicwarden_outages_total") })

	h.outage(1, lab.TxEngineOff)
	h.outage(0, lab.DMAOff)
	h.outage(1, lab.TxEngineOff)

	for _, query := range dashboardQueries(t) {
		eventually(t, func() error { return h.hasData(query) })
	}
	page, err := h.get("http://" + site + "/metrics")
	must(t, err)
	must(t, os.WriteFile(dir+"/metrics", page, 0o600))
	sh(t, `"$1"/promtool check metrics <"$2"/metrics`, tools, dir)
	checkPage(t, h)
}

// dashboardQueries fills in the variables as Grafana would.
func dashboardQueries(t *testing.T) (queries []string) {
	text, err := os.ReadFile(deploy + "dashboard.json")
	must(t, err)
	var dashboard struct {
		Panels     []struct{ Targets []struct{ Expr string } }
		Templating struct{ List []struct{ Query string } }
	}
	must(t, json.Unmarshal(text, &dashboard))
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
		}
	}
	if want := strings.Count(string(text), `"expr"`); len(queries) != want || want == 0 {
		t.Fatalf("found %d of %d queries", len(queries), want)
	}
	for _, variable := range dashboard.Templating.List {
		if m := regexp.MustCompile(`^label_values\((.*), (\w+)\)$`).FindStringSubmatch(variable.Query); m != nil {
			queries = append(queries, fmt.Sprintf("count by (%s) (%s)", m[2], m[1]))
		}
	}
	fill := strings.NewReplacer("$instance", ".*", "$nic", ".*", "$__range", "1h", "$__rate_interval", "5m")
	for i := range queries {
		queries[i] = fill.Replace(queries[i])
	}
	return queries
}

func (h host) get(url string) ([]byte, error) {
	resp, err := (&http.Client{Transport: h.wire()}).Get(url)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close() //nolint:errcheck // It was only read.
	return io.ReadAll(resp.Body)
}

func (h host) hasData(query string) error {
	body, err := h.get("http://127.0.0.1:9090/api/v1/query?query=" + url.QueryEscape(query))
	if err == nil && !regexp.MustCompile(`"value":\[[\d.]+,"\d`).Match(body) {
		return fmt.Errorf("%s gives no number: %s", query, body)
	}
	return err
}
