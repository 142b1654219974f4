package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"text/template"
	"time"

	"github.com/grafana/grafana-foundation-sdk/go/cog"
	"github.com/grafana/grafana-foundation-sdk/go/dashboard"
	"github.com/grafana/grafana-foundation-sdk/go/prometheus"
	"github.com/grafana/grafana-foundation-sdk/go/stat"
	"github.com/grafana/grafana-foundation-sdk/go/table"
	"github.com/grafana/grafana-foundation-sdk/go/timeseries"
)

// strictly mends the SDK's strict unmarshalling, which gives an empty list of errors for none.
// That misleads the SDK too, which then leaves out the panels, so only its verdict is of use.
func strictly(err error) error {
	if list, ok := errors.AsType[cog.BuildErrors](err); ok && len(list) == 0 {
		return nil
	}
	return err
}

func loadDashboard(text []byte) (d dashboard.Dashboard, err error) { //nolint:staticcheck // Every Grafana imports this schema, and only the newest take version 2.
	variants := cog.NewRuntime()
	variants.RegisterPanelcfgVariant(stat.VariantConfig())
	variants.RegisterPanelcfgVariant(table.VariantConfig())
	variants.RegisterPanelcfgVariant(timeseries.VariantConfig())
	variants.RegisterDataqueryVariant(prometheus.VariantConfig())
	if err := strictly(new(dashboard.Dashboard).UnmarshalJSONStrict(text)); err != nil { //nolint:staticcheck // The same.
		return d, err
	}
	// The SDK takes a panel of an unknown type, and any panel's fieldConfig, without a close look.
	var raw struct {
		Panels []struct {
			Type        string
			FieldConfig json.RawMessage
		}
	}
	if err := json.Unmarshal(text, &raw); err != nil {
		return d, err
	}
	for i, p := range raw.Panels {
		if p.Type == "row" {
			continue
		}
		if _, known := cog.ConfigForPanelcfgVariant(p.Type); !known {
			return d, fmt.Errorf("panels[%d] is of the unknown type %q", i, p.Type)
		}
		if err := strictly(new(dashboard.FieldConfigSource).UnmarshalJSONStrict(p.FieldConfig)); err != nil {
			return d, fmt.Errorf("panels[%d]: %w", i, err)
		}
	}
	if err := json.Unmarshal(text, &d); err != nil {
		return d, err
	}
	return d, d.Validate()
}

var labelValues = regexp.MustCompile(`^label_values\((.*), (\w+)\)$`)

// dashboardQueries names each by its panel's title, with its letter if there are several, or as "$variable".
func dashboardQueries(t *testing.T) map[string]string {
	text, err := os.ReadFile(deploy + "dashboard.json")
	must(t, err)
	d, err := loadDashboard(text)
	must(t, err)
	queries := map[string]string{}
	for _, p := range d.Panels {
		if p.Panel == nil {
			continue
		}
		for _, target := range p.Panel.Targets {
			query, ok := target.(*prometheus.Dataquery)
			if !ok {
				t.Fatalf("%s has a query of type %T", *p.Panel.Title, target)
			}
			name := *p.Panel.Title
			if len(p.Panel.Targets) > 1 {
				name += " " + *query.RefId
			}
			queries[name] = query.Expr
		}
	}
	for _, v := range d.Templating.List {
		if v.Type != dashboard.VariableTypeQuery {
			continue
		}
		m := labelValues.FindStringSubmatch(*v.Query.String)
		if m == nil {
			t.Fatalf("$%s is no label_values", v.Name)
		}
		queries["$"+v.Name] = fmt.Sprintf("group by (%s) (%s)", m[2], m[1])
	}
	if want := strings.Count(string(text), `"expr"`) + strings.Count(string(text), "label_values("); len(queries) != want {
		t.Fatalf("found %d of %d queries", len(queries), want)
	}
	return queries
}

// A view is what Grafana makes its variables of.
type view struct {
	instance           string
	period, rate, step time.Duration
}

func (v view) fill(query string) string {
	ms := func(d time.Duration) string { return strconv.FormatInt(d.Milliseconds(), 10) }
	return strings.NewReplacer("$instance", v.instance, "$nic", ".*", "$__range", ms(v.period)+"ms",
		"$__rate_interval", ms(v.rate)+"ms", "$__interval_ms", ms(v.step), "$__interval", ms(v.step)+"ms").Replace(query)
}

func TestDashboardLoadsStrictly(t *testing.T) {
	text, err := os.ReadFile(deploy + "dashboard.json")
	must(t, err)
	_, err = loadDashboard(text)
	must(t, err)
	for right, wrong := range map[string]string{
		`"graphTooltip"`: `"graphTooltips"`, `"legendFormat"`: `"legend"`, `"showHeader"`: `"showHeaders"`, `"noValue"`: `"noValues"`,
		`"type": "stat"`: `"type": "stats"`, `"h": 4`: `"h": 0`,
	} {
		if _, err := loadDashboard([]byte(strings.Replace(string(text), right, wrong, 1))); err == nil {
			t.Errorf("it loads with %s for %s", wrong, right)
		}
	}
}

// Links to a panel, and pages that embed it, go by the dashboard's UID and the panel's ID.
func TestDashboardKeepsItsReleasedPanels(t *testing.T) {
	var d struct {
		UID    string
		Panels []struct {
			ID    int
			Title string
		}
	}
	must(t, json.Unmarshal([]byte(deployed(t, "dashboard.json")), &d))
	titles := map[int]string{}
	for _, p := range d.Panels {
		titles[p.ID] = p.Title
	}
	if d.UID != "nicwarden" || len(titles) != len(d.Panels) {
		t.Errorf("the UID is %q, and %d panels have %d IDs", d.UID, len(d.Panels), len(titles))
	}
	for i, want := range []string{
		"NICs in service", "Degraded", "Lost", "Outages", "Cases", "Armed", "NICs by state",
		"Open cases", "Longest out of service", "Ereports", "Resets", "Time to recover", "Time to detect", "Traffic",
		"Bad frames", "PCIe errors", "Dropped in drop-mode", "Daemons' health", "Daemons heard from",
	} {
		if got := titles[i+1]; got != want {
			t.Errorf("panel %d is %q, want %q", i+1, got, want)
		}
	}
}

// TestDashboardOverHours gives promtool what the lab cannot stage, such as a firmware upgrade.
func TestDashboardOverHours(t *testing.T) {
	tools, queries := need(t, toolsEnv), dashboardQueries(t)
	cases, err := template.New("dashboard.yaml").Funcs(template.FuncMap{"query": func(name string) (string, error) {
		if queries[name] == "" {
			return "", fmt.Errorf("the dashboard has no query %q", name)
		}
		query := view{".*", 4 * time.Hour, 4 * time.Minute, time.Minute}.fill(queries[name])
		return strconv.Quote("round(" + query + ", 0.01)"), nil
	}}).ParseFiles("testdata/dashboard.yaml")
	must(t, err)
	var text strings.Builder
	must(t, cases.Execute(&text, nil))
	path := t.TempDir() + "/dashboard.yaml"
	must(t, os.WriteFile(path, []byte(text.String()), 0o600))
	sh(t, `"$1"/promtool test rules "$2"`, tools, path)
}
