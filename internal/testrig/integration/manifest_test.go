package integration

import (
	"bufio"
	"errors"
	"io"
	"os"
	"strconv"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	kubejson "k8s.io/apimachinery/pkg/runtime/serializer/json"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/yaml"
)

// A manifest is a DaemonSet, and perhaps its ConfigMap.
type manifest struct {
	set    *appsv1.DaemonSet
	config *corev1.ConfigMap
}

func deployed(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(deploy + name)
	must(t, err)
	return string(text)
}

// decodeManifest is as strict as the API server: a field that is unknown, repeated or in the wrong case is an error.
func decodeManifest(text string) (m manifest, _ error) {
	scheme := runtime.NewScheme()
	scheme.AddKnownTypes(appsv1.SchemeGroupVersion, &appsv1.DaemonSet{})
	scheme.AddKnownTypes(corev1.SchemeGroupVersion, &corev1.ConfigMap{})
	decoder := kubejson.NewSerializerWithOptions(kubejson.DefaultMetaFactory, scheme, scheme, kubejson.SerializerOptions{Yaml: true, Strict: true})
	for documents := yaml.NewYAMLReader(bufio.NewReader(strings.NewReader(text))); ; {
		document, err := documents.Read()
		if errors.Is(err, io.EOF) {
			return m, nil
		} else if err != nil {
			return m, err
		}
		object, _, err := decoder.Decode(document, nil, nil)
		if err != nil {
			return m, err
		}
		switch object := object.(type) {
		case *appsv1.DaemonSet:
			m.set = object
		case *corev1.ConfigMap:
			m.config = object
		}
	}
}

func loadManifest(t *testing.T, name string) manifest {
	t.Helper()
	m, err := decodeManifest(deployed(t, name))
	must(t, err)
	return m
}

func (m manifest) translate(imageEnv []string) (ociBundle, error) {
	configs := map[string]map[string]string{m.config.Name: m.config.Data}
	return translatePod("nicwarden", m.set.Spec.Template.Spec, configs, imageEnv)
}

func TestManifest(t *testing.T) {
	m := loadManifest(t, "daemonset.yaml")
	template := m.set.Spec.Template
	selector, err := metav1.LabelSelectorAsSelector(m.set.Spec.Selector)
	must(t, err)
	if selector.Empty() || !selector.Matches(labels.Set(template.Labels)) {
		t.Errorf("the selector %q does not pick the pod", selector)
	}
	if m.config.Namespace != m.set.Namespace {
		t.Error("the pod cannot read a ConfigMap of another namespace")
	}
	container := template.Spec.Containers[0]
	names := []string{m.set.Name, m.set.Namespace, m.config.Name, container.Name}
	for _, volume := range template.Spec.Volumes {
		names = append(names, volume.Name)
	}
	for _, name := range names {
		if faults := validation.IsDNS1123Label(name); faults != nil {
			t.Errorf("%q: %v", name, faults)
		}
	}
	port := template.Annotations["prometheus.io/port"]
	if !strings.Contains(m.config.Data["config.toml"], `listen = ":`+port+`"`) ||
		strconv.Itoa(int(container.Ports[0].ContainerPort)) != port || container.LivenessProbe.HTTPGet.Port.String() != port {
		t.Errorf("the config, the container and its probe do not all have the annotation's port, %s", port)
	}
	_, err = m.translate(nil)
	must(t, err)
}

func TestManifestMistakesAreFound(t *testing.T) {
	for _, c := range []struct{ right, wrong, complaint string }{
		{"hostPID:", "hostPid:", "hostPid"},
		{"hostPID: true", "hostPID: true\n      hostPID: false", "hostPID"},
		{`port: "9747"`, "port: 9747", "annotations"},
		{"apps/v1", "apps/v2", "apps/v2"},
		{"{name: state, ", "{name: stat, ", "stat"},
		// These are valid, and the guest would run something else than a cluster does.
		{"hostPID:", "hostIPC:", "hostIPC"},
		{"privileged: true", "runAsUser: 1", "runAsUser"},
		{"{name: state, ", "{name: state, subPath: a, ", "subPath"},
		{"requests:", "limits:", "limits"},
		{"configMap: {name: nicwarden}", "emptyDir: {}", "emptyDir"},
		{"spec.nodeName", "status.podIP", "status.podIP"},
		{"path: /healthz", "path: /healthz, scheme: HTTPS", "scheme"},
	} {
		m, err := decodeManifest(strings.Replace(deployed(t, "daemonset.yaml"), c.right, c.wrong, 1))
		if err == nil {
			_, err = m.translate(nil)
		}
		if err == nil || !strings.Contains(err.Error(), c.complaint) {
			t.Errorf("with %q: got %v", c.wrong, err)
		}
	}
}
