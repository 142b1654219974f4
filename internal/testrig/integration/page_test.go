package integration

import (
	"context"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
)

// checkPage uses the status page of a host whose eth0 has had one outage, and whose eth1 two.
func checkPage(t *testing.T, h host) {
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: site})
	proxy.Transport = h.wire()
	front := httptest.NewServer(proxy)
	defer front.Close()

	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	// The lab runs as root, for whom Chromium has no sandbox. It can reach the page alone.
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:], chromedp.NoSandbox, chromedp.WSURLReadTimeout(time.Minute),
		chromedp.WindowSize(1200, 900), chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	defer cancel()
	ctx, cancel = chromedp.NewContext(ctx)
	defer cancel()

	want := func(script, value string) {
		t.Helper()
		got, err := chromedp.Run(ctx, chromedp.Evaluate[string]("String("+script+")"))
		must(t, err)
		if got != value {
			t.Errorf("%s is %q, want %q", script, got, value)
		}
	}
	texts := func(selector string) string {
		return "[...document.querySelectorAll('" + selector + "')].map(e => e.textContent)"
	}
	load := func(actions ...chromedp.Action[chromedp.Void]) {
		t.Helper()
		_, err := chromedp.RunResponse(ctx, actions...)
		must(t, err)
	}

	load(chromedp.Navigate(front.URL + "/?since=2m"))
	want(texts("#nics .state"), "ok,ok")
	want(texts("#outages rect.lost")+".length", "3")
	want(texts("#cases h3")+".map(text => text.split(':')[0])", "eth1")
	want("performance.getEntriesByType('resource').map(e => e.name)", front.URL+"/style.css")
	want("document.scripts.length + document.querySelectorAll('form[method]').length", "0")
	want("document.documentElement.scrollWidth <= innerWidth", "true")
	if path := os.Getenv("NICWARDEN_SCREENSHOT"); path != "" {
		png, err := chromedp.Run(ctx, chromedp.FullScreenshot(100))
		must(t, err)
		must(t, os.WriteFile(path, png, 0o644))
	}

	load(chromedp.SendKeys("[name=nic]", "eth1"), chromedp.SendKeys("[name=class]", "service.lost"), chromedp.Click("form button"))
	want(texts("#history td.class"), "service.lost,service.lost")
	load(chromedp.Click("#history td a"))
	want(texts("#history td.class")+".filter(c => !c.includes('case'))", "service.restored,service.lost,device.stall (fatal)")

	const markup = `"><img src=x>`
	load(chromedp.SendKeys("[name=since]", markup), chromedp.Click("form button"))
	want("document.querySelector('[name=since]').value + document.images.length", markup+"0")
	want(texts("[role=alert]")+"[0].includes('"+strings.TrimPrefix(markup, `"`)+"')", "true")
}
