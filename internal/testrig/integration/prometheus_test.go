package integration

import (
	"io"
	"net/http"
	"os"
	"testing"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
)

const toolsEnv = "NICWARDEN_TOOLS"

var site = lab.Near(0) + ":9747"

func TestAlertRules(t *testing.T) {
	sh(t, `cd "$2"; "$1"/promtool check rules alerts.yaml; "$1"/promtool test rules alerts_test.yaml`, need(t, toolsEnv), deploy)
}

// TestWatching looks at one troubled host through promtool and a browser.
func TestWatching(t *testing.T) {
	t.Parallel()
	tools, dir := need(t, toolsEnv), t.TempDir()
	h := boot(t, dir, lab.Virtio, lab.E1000e)
	h.Sh("hostname edge1")
	h.start("nicwarden run eth0 eth1 --serd-device 1/1h --listen " + site)

	h.outage(1, lab.TxEngineOff)
	h.outage(0, lab.DMAOff)
	h.outage(1, lab.TxEngineOff)
	h.await("nicwarden faults --json | grep -q device.unstable")

	page, err := h.get("http://" + site + "/metrics")
	must(t, err)
	must(t, os.WriteFile(dir+"/metrics", page, 0o600))
	sh(t, `"$1"/promtool check metrics <"$2"/metrics`, tools, dir)
	checkPage(t, h)
}

func (h host) get(url string) ([]byte, error) {
	resp, err := (&http.Client{Transport: h.wire()}).Get(url)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close() //nolint:errcheck // It was only read.
	return io.ReadAll(resp.Body)
}
