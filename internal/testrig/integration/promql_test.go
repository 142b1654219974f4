package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

const prometheusAddress = "127.0.0.1:9090" // at the far end

// A span holds the values that are right. Most are one number; rate() and increase() extrapolate.
type span struct{ low, high float64 }

func exactly(n float64) span { return span{n, n} }

// A vector is keyed by the values of each series' labels, in the order of their names.
type vector map[string]span

func scalar(n float64) vector { return vector{"": exactly(n)} }

func ones(keys ...string) vector {
	v := vector{}
	for _, key := range keys {
		v.add(key, 1)
	}
	return v
}

// add leaves out a zero.
func (v vector) add(key string, n float64) {
	if n != 0 {
		v[key] = span{v[key].low + n, v[key].high + n}
	}
}

// scaled multiplies the two ends of each span.
func (v vector) scaled(low, high float64) vector {
	out := vector{}
	for key, s := range v {
		out[key] = span{s.low * low, s.high * high}
	}
	return out
}

// put takes a series of an answer, less the labels that tell a reader nothing.
func (v vector) put(labels map[string]string, value string) error {
	var words []string
	for _, name := range slices.Sorted(maps.Keys(labels)) {
		if !slices.Contains([]string{"__name__", "alertname", "severity", "job", "hw_id", "hw_type"}, name) {
			words = append(words, labels[name])
		}
	}
	key := strings.Join(words, " ")
	if _, twice := v[key]; twice {
		return fmt.Errorf("two series are %q", key)
	}
	n, err := strconv.ParseFloat(value, 64)
	v[key] = exactly(n)
	return err
}

func (v vector) check(got vector) error {
	const rounding = 1e-9
	if !maps.EqualFunc(v, got, func(want, got span) bool { return got.low >= want.low-rounding && got.low <= want.high+rounding }) {
		return fmt.Errorf("got %v, want %v", got, v)
	}
	return nil
}

func askPrometheus[T any](h host, path string) (T, error) {
	var answer struct {
		Error string
		Data  T
	}
	body, err := h.get("http://" + prometheusAddress + "/api/v1/" + path)
	if err == nil {
		err = json.Unmarshal(body, &answer)
	}
	if answer.Error != "" {
		err = errors.New(answer.Error)
	}
	return answer.Data, err
}

func (h host) query(query string, at time.Time) (vector, error) {
	data, err := askPrometheus[struct {
		Result []struct {
			Metric map[string]string
			Value  [2]json.RawMessage
		}
	}](h, "query?"+url.Values{"query": {query}, "time": {at.Format(time.RFC3339Nano)}}.Encode())
	v := vector{}
	for _, series := range data.Result {
		err = errors.Join(err, v.put(series.Metric, strings.Trim(string(series.Value[1]), `"`)))
	}
	return v, err
}

// alerts gives each rule's alerts, pending or firing, with the values of its expression.
func (h host) alerts() (map[string]vector, error) {
	data, err := askPrometheus[struct {
		Groups []struct {
			Rules []struct {
				Name, Health, LastError string
				Alerts                  []struct {
					Labels map[string]string
					Value  string
				}
			}
		}
	}](h, "rules")
	all := map[string]vector{}
	for _, group := range data.Groups {
		for _, rule := range group.Rules {
			if rule.Health != "ok" {
				err = errors.Join(err, fmt.Errorf("the health of %s is %s: %s", rule.Name, rule.Health, rule.LastError))
			}
			all[rule.Name] = vector{}
			for _, alert := range rule.Alerts {
				err = errors.Join(err, all[rule.Name].put(alert.Labels, alert.Value))
			}
		}
	}
	return all, err
}
