package integration

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
)

const npdFile = "node-problem-detector.json"

// An npdConfig has those keys of node-problem-detector's CustomPluginConfig that deploy/ uses.
// The detector itself would ignore a misspelt one.
type npdConfig struct {
	Plugin       string `json:"plugin"`
	Source       string `json:"source"`
	PluginConfig struct {
		InvokeInterval    string `json:"invoke_interval"`
		Timeout           string `json:"timeout"`
		MaxOutputLength   int    `json:"max_output_length"`
		UpdateMessage     bool   `json:"enable_message_change_based_condition_update"`
		SkipInitialStatus bool   `json:"skip_initial_status"`
	} `json:"pluginConfig"`
	Conditions []struct{ Type, Reason, Message string } `json:"conditions"`
	Rules      []npdRule                                `json:"rules"`
}

type npdRule struct {
	Type, Condition, Reason, Path string
	Args                          []string
}

func loadNPD(t *testing.T) (c npdConfig) {
	t.Helper()
	decoder := json.NewDecoder(strings.NewReader(deployed(t, npdFile)))
	decoder.DisallowUnknownFields()
	must(t, decoder.Decode(&c))
	return c
}

// bundle is the detector's container as the patch leaves it, with the rule's plugin in the detector's place.
func (r npdRule) bundle(t *testing.T) ociBundle {
	t.Helper()
	pod := loadManifest(t, "node-problem-detector-patch.yaml").set.Spec.Template.Spec
	pod.Containers[0].Command, pod.Containers[0].Args = []string{r.Path}, r.Args
	b, err := translatePod(r.Condition, pod, map[string]map[string]string{"nicwarden-plugin": {npdFile: deployed(t, npdFile)}}, nil)
	must(t, err)
	return b
}

// wantConditions runs each rule once. Those that are to be True or Unknown must also say why.
func (h host) wantConditions(want map[string]corev1.ConditionStatus, why string) {
	h.t.Helper()
	c := loadNPD(h.t)
	if len(c.Rules) != len(want) {
		h.t.Fatalf("there are %d rules, for %v", len(c.Rules), want)
	}
	for _, rule := range c.Rules {
		b := rule.bundle(h.t)
		reply, got := h.Try(b.create(h)), corev1.ConditionUnknown
		if reply.Exit == 0 || reply.Exit == 1 {
			got = [...]corev1.ConditionStatus{corev1.ConditionFalse, corev1.ConditionTrue}[reply.Exit]
		}
		message := strings.TrimSpace(reply.Stdout)
		h.t.Logf("%s is %s: %s", rule.Condition, got, message)
		if got != want[rule.Condition] || len(message) > c.PluginConfig.MaxOutputLength || got != corev1.ConditionFalse && !strings.Contains(message, why) {
			h.t.Errorf("want %s to be %s, with %q and not cut short: %+v", rule.Condition, want[rule.Condition], why, reply)
		}
	}
}

func TestManifestOfTheProblemDetector(t *testing.T) {
	c := loadNPD(t)
	interval, err := time.ParseDuration(c.PluginConfig.InvokeInterval)
	must(t, err)
	timeout, err := time.ParseDuration(c.PluginConfig.Timeout)
	must(t, err)
	// The detector keeps 4 KiB of output, and check gives a silent daemon 5 s.
	if c.Plugin != "custom" || c.Source == "" || c.PluginConfig.MaxOutputLength > 4096 || timeout <= 5*time.Second || timeout > interval {
		t.Errorf("got %+v", c)
	}
	var declared, ruled []string
	for _, condition := range c.Conditions {
		declared = append(declared, condition.Type)
	}
	for _, rule := range c.Rules {
		if rule.Type == "permanent" {
			ruled = append(ruled, rule.Condition)
		}
		rule.bundle(t)
	}
	// With two rules, one would clear what the other has set.
	if len(ruled) == 0 || !slices.Equal(declared, ruled) {
		t.Errorf("want one permanent rule for each of %v, got %v", declared, ruled)
	}
	container := loadManifest(t, "node-problem-detector-patch.yaml").set.Spec.Template.Spec.Containers[0]
	if want := "--config.custom-plugin-monitor=" + container.VolumeMounts[0].MountPath + "/" + npdFile; !slices.Contains(container.Args, want) {
		t.Errorf("want %s in %v", want, container.Args)
	}
}
