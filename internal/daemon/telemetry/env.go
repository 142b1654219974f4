package telemetry

import (
	"cmp"
	"fmt"
	"net/url"
	"os"
	"strings"
)

// A signal is one of OpenTelemetry's kinds of data.
type signal string

const (
	metrics signal = "metrics"
	traces  signal = "traces"
	logs    signal = "logs"
)

// A protocol is how a signal is exported.
type protocol string

const (
	off      protocol = ""
	overGRPC protocol = "grpc"
	overHTTP protocol = "http/protobuf"
)

// CheckEnv says what is wrong with the OTEL_ variables. The SDK would send to
// its default address instead, and say little.
func CheckEnv() error {
	_, err := readEnv()
	return err
}

// readEnv settles what the SDK leaves to its caller: which exporters to make.
func readEnv() (map[signal]protocol, error) {
	protocols := map[signal]protocol{}
	if strings.EqualFold(strings.TrimSpace(os.Getenv("OTEL_SDK_DISABLED")), "true") {
		return protocols, nil
	}
	for _, s := range []signal{metrics, traces, logs} {
		var err error
		if protocols[s], err = s.protocol(); err != nil {
			return nil, err
		}
	}
	return protocols, nil
}

// setting returns the variable that applies to a signal, and its value.
func (s signal) setting(suffix string) (name, value string) {
	for _, name = range []string{"OTEL_EXPORTER_OTLP_" + strings.ToUpper(string(s)) + "_" + suffix, "OTEL_EXPORTER_OTLP_" + suffix} {
		value = strings.TrimSpace(os.Getenv(name))
		if value != "" {
			break
		}
	}
	return name, value
}

func (s signal) protocol() (protocol, error) {
	endpointName, endpoint := s.setting("ENDPOINT")
	wanted, name := endpoint != "", "OTEL_"+strings.ToUpper(string(s))+"_EXPORTER"
	if list := strings.ToLower(strings.TrimSpace(os.Getenv(name))); list != "" {
		wanted = false
		for item := range strings.SplitSeq(list, ",") {
			switch item = strings.TrimSpace(item); {
			case item == "otlp":
				wanted = true
			case item != "none" && (item != "prometheus" || s != metrics): // That is --listen.
				return off, fmt.Errorf("%s cannot be %.60q; use otlp or none", name, item)
			}
		}
	}
	if !wanted {
		return off, nil
	}
	name, value := s.setting("PROTOCOL")
	p := cmp.Or(protocol(strings.ToLower(value)), overHTTP)
	if p != overHTTP && p != overGRPC {
		return off, fmt.Errorf("%s cannot be %.60q; use %s or %s", name, value, overGRPC, overHTTP)
	}
	u, err := url.Parse(endpoint)
	switch web := err == nil && (u.Scheme == "http" || u.Scheme == "https"); {
	case endpoint == "", web && u.Host != "", p == overGRPC && err == nil && !web:
		return p, nil
	}
	// The value may hold a password.
	return off, fmt.Errorf("%s is not a URL; use one such as http://collector:4318, or http://collector:4317 with OTEL_EXPORTER_OTLP_PROTOCOL=grpc", endpointName)
}
