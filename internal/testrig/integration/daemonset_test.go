package integration

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.opentelemetry.io/collector/pdata/pmetric"
	corev1 "k8s.io/api/core/v1"

	"github.com/nicwarden/nicwarden/internal/testrig/lab"
	"github.com/nicwarden/nicwarden/internal/testrig/lab/rpc"
)

// buildContainerImage works in $1, where it leaves the image's files for the guest, and its description.
const buildContainerImage = `
	export CONTAINERS_STORAGE_CONF="$1"/storage.conf
	printf '[storage]\ndriver = "vfs"\ngraphroot = "%s"\nrunroot = "%s"\n' "$1"/store "$1"/run >"$CONTAINERS_STORAGE_CONF"
	BUILDER=buildah BUILDAH_ISOLATION=chroot EXTRA_ROOTS="$1"/ca.pem unshare --net --mount ../../../scripts/image "$2"
	buildah inspect --type image ` + imageName + ` >"$1"/image.json
	buildah push --quiet --disable-compression ` + imageName + ` oci:"$1"/oci:image
	mkdir -p "$1"/root/overlay
	umoci raw unpack --image "$1"/oci:image "$1"/root/overlay` + imageRoot

// managedNICs leaves NetworkManager no way back to its profile but to be asked over D-Bus.
const managedNICs = `
	printf '[main]\nno-auto-default=*\n[keyfile]\nunmanaged-devices=except:interface-name:enp1s0\n' >/etc/NetworkManager/conf.d/lab.conf
	printf '[Match]\nName=enp2s0\n[Network]\nAddress=10.0.1.2/24\nIPv6AcceptRA=no\n' >/etc/systemd/network/second.network
	systemctl start NetworkManager systemd-networkd
	nmcli connection add type ethernet con-name uplink ifname enp1s0 autoconnect no ip4 10.0.0.2/24 gw4 10.0.0.1
	nmcli connection up uplink`

const (
	inDaemonPod = "runc exec nicwarden /nicwarden "
	onNode      = imageRoot + "/nicwarden " // runc is too slow for polling
	armBoth     = "[[nic]]\nmatch = 'enp*'\n"
	// The fault takes a rebind on virtio, so this NIC stays lost.
	secondIncurable = "[[nic]]\nmatch = 'enp2s0'\nhighest-rung = 'link'\n"
)

// A kubeNode is a whole server that runs the DaemonSet's pod.
type kubeNode struct {
	host
	imageEnv  []string
	collector string       // its URL
	exported  atomic.Value // the node's name in the latest metrics there
	pod       ociBundle
	exited    <-chan rpc.Reply
}

// privateCA writes a certificate for the far end, which only the image will trust.
func privateCA(t *testing.T, file string) tls.Certificate {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true, IPAddresses: []net.IP{net.ParseIP(lab.Far(0))},
	}
	template.Subject.CommonName = "collector"
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	must(t, os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}
}

func bootKubeNode(t *testing.T) *kubeNode {
	base, deb, dir := need(t, lab.ServerEnv), need(t, lab.PackageEnv), t.TempDir()
	certificate := privateCA(t, dir+"/ca.pem")
	sh(t, buildContainerImage, dir, deb)
	var image struct {
		OCIv1 struct{ Config struct{ Env []string } }
	}
	must(t, json.Unmarshal([]byte(sh(t, `cat "$1"/image.json`, dir)), &image))
	disk, err := lab.BuildServer(base, "6.12", dir, nil)
	must(t, err)
	g := lab.BootServer(t, disk, lab.Machine{NICs: []lab.Model{lab.Virtio, lab.Virtio}})
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(g.Try("cat /tmp/log; " + onNode + "ereports -v; ip addr").Stdout)
		}
	})
	g.Sh(managedNICs)
	n := &kubeNode{host: host{g, t}, imageEnv: image.OCIv1.Config.Env}
	n.collect(certificate)
	return n
}

// collect takes OTLP over TLS at the far end.
func (n *kubeNode) collect(certificate tls.Certificate) {
	server := &httptest.Server{TLS: &tls.Config{Certificates: []tls.Certificate{certificate}}}
	server.Config = &http.Server{Handler: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil || r.URL.Path != "/v1/metrics" {
			return
		}
		if metrics, err := new(pmetric.ProtoUnmarshaler).UnmarshalMetrics(body); err == nil {
			n.exported.Store(attr(metrics.ResourceMetrics().At(0).Resource().Attributes(), "k8s.node.name"))
		}
	})}
	must(n.t, n.AtFarEnd(func() (err error) {
		server.Listener, err = net.Listen("tcp", lab.Far(0)+":0")
		return err
	}))
	server.StartTLS()
	n.t.Cleanup(server.Close)
	n.collector = server.URL
}

// startPod makes an operator's edits: more of the config, and a collector.
func (n *kubeNode) startPod(config string) {
	n.t.Helper()
	m := loadManifest(n.t, "daemonset.yaml")
	m.config.Data["config.toml"] += config
	container := &m.set.Spec.Template.Spec.Containers[0]
	container.Env = append(container.Env,
		corev1.EnvVar{Name: "OTEL_EXPORTER_OTLP_ENDPOINT", Value: n.collector}, corev1.EnvVar{Name: "OTEL_METRIC_EXPORT_INTERVAL", Value: "5000"})
	var err error
	n.pod, err = m.translate(n.imageEnv)
	must(n.t, err)
	n.exited = n.Start("exec " + n.pod.create(n.host) + " >>/tmp/log 2>&1")
	started := time.Now()
	n.await(n.pod.probe)
	if took := time.Since(started); took > n.pod.delay {
		n.t.Errorf("the probe first passed after %v", took)
	}
}

func (n *kubeNode) stopPod() {
	n.t.Helper()
	asked := time.Now()
	n.Sh("runc kill nicwarden TERM")
	if reply := n.Wait(n.exited); reply.Exit != 0 || time.Since(asked) > n.pod.grace {
		n.t.Errorf("%v after SIGTERM: %+v", time.Since(asked), reply)
	}
	if n.Try(n.pod.probe).Exit == 0 {
		n.t.Error("the probe passes with no daemon")
	}
}

func (n *kubeNode) awaitStatus(nic, field string) {
	n.t.Helper()
	n.await(onNode + fmt.Sprintf("status --json %s | grep -F '%s'", nic, field))
}

func (n *kubeNode) wantNICs(lost, retired corev1.ConditionStatus, why string) {
	n.t.Helper()
	n.wantConditions(map[string]corev1.ConditionStatus{"NICLost": lost, "NICRetired": retired}, why)
}

func TestDaemonSet(t *testing.T) {
	t.Parallel()
	n := bootKubeNode(t)
	const yes, no, unknown = corev1.ConditionTrue, corev1.ConditionFalse, corev1.ConditionUnknown

	t.Log("the manifest's own config only observes")
	n.startPod("")
	n.awaitStatus("enp1s0", `"observe":true`)
	n.namesItsNode()
	n.stopPod()
	n.wantNICs(unknown, unknown, "no daemon")

	t.Log("armed, it cures a fault, and keeps a schedule in another time zone")
	// Tokyo is always nine hours ahead, so in UTC this is hours away.
	hour := time.Now().UTC().Hour() + 9
	n.startPod(fmt.Sprintf("audit = 'TZ=Asia/Tokyo * %d,%d * * *'\n", hour%24, (hour+1)%24) + armBoth + secondIncurable)
	n.await(onNode + "set enp2s0 mtu=1400") // The audit finds the drift from this.
	n.Sh("ip link set enp2s0 mtu 1300")
	n.cureUnderAPod()
	n.await(onNode + "ereports --json --class drift enp2s0 | grep mtu")
	n.Sh("ip link set enp2s0 mtu 1400; grep 'VmLck:.*[1-9]' /proc/$(pgrep -f '^/nicwarden run')/status")
	n.awaitStatus("enp2s0", `"managers":["systemd-networkd"]`)
	n.wantNICs(no, no, "")

	t.Log("a NIC is lost, and then retired")
	n.Ping(lab.Near(1)).Stop()
	n.Inject(1, lab.DMAOff)
	n.awaitStatus("enp2s0", `"stranded":true`)
	n.wantNICs(yes, no, "enp2s0 is lost: ")
	n.stopPod()
	n.startPod("retire = true\ncase-lost = '1s'\n" + armBoth + secondIncurable)
	n.awaitStatus("enp2s0", `"retired":true`)
	n.wantNICs(yes, yes, "enp2s0 is lost and retired: ")

	t.Log("a cure clears both conditions, though the case stays open")
	n.stopPod()
	n.startPod(armBoth)
	n.awaitStatus("enp2s0", `"service":"ok"`)
	n.Ping(lab.Near(1)).Stop()
	n.Sh("networkctl list enp2s0 | grep 'routable *configured'")
	n.wantNICs(no, no, "")
	n.Sh(inDaemonPod + `faults --json enp2s0 | grep '"state":"open"'`)

	t.Log("the pod sees the node as the node does")
	n.seesTheNode()
	n.stopPod()
	if log := n.Sh("cat /tmp/log"); strings.Contains(log, "read-only") || strings.Contains(log, "not permitted") || strings.Contains(log, "no such file") {
		t.Error("the pod lacks something that the daemon uses")
	}
}

// namesItsNode also shows that the daemon trusts the image's roots.
func (n *kubeNode) namesItsNode() {
	n.t.Helper()
	eventually(n.t, func() error {
		if got := n.exported.Load(); got != nodeName {
			return fmt.Errorf("the collector has the node's name as %v", got)
		}
		return nil
	})
	n.Sh("grep -c 'BEGIN CERTIFICATE' " + imageRoot + "/etc/ssl/certs/ca-certificates.crt | grep '...'") // The public ones are there too.
	page, err := n.get("http://" + lab.Near(0) + ":9747/metrics")
	must(n.t, err)
	if !strings.Contains(string(page), `k8s_node_name="`+nodeName+`"`) {
		n.t.Errorf("the node's name is not in:\n%s", page)
	}
}

// cureUnderAPod breaks the uplink below another pod, which is younger than the daemon's and has no process.
func (n *kubeNode) cureUnderAPod() {
	n.t.Helper()
	const (
		podAddress = "10.0.0.4"
		stock      = `cat /sys/class/net/enp1s0/ifindex; ip -4 route show dev enp1s0; ip -n cni-1 route
			nmcli -g GENERAL.STATE,GENERAL.CONNECTION device show enp1s0`
		inode = "stat -Lc %i /sys/class/net/enp1s0"
	)
	n.Sh(`ip netns add cni-1; ip link add link enp1s0 name eth0 netns cni-1 type macvlan mode bridge
		ip -n cni-1 link set eth0 up; ip -n cni-1 addr add ` + podAddress + `/24 dev eth0; ip -n cni-1 route add default via 10.0.0.1`)
	n.awaitStatus("enp1s0", `"managers":["NetworkManager"]`)
	before, oldInode := n.Sh(stock), n.Sh(inode)
	pings, injected := []*lab.Ping{n.Ping(lab.Near(0)), n.Ping(podAddress)}, time.Now()
	n.Inject(0, lab.DMAOff)
	n.await(onNode + "ereports --json --class service.restored enp1s0 | grep rebind")
	for _, ping := range pings {
		if outage, ok := ping.Outage(injected, time.Since(injected)+15*time.Second); !ok {
			n.t.Fatalf("no service after %v", outage)
		}
		ping.Stop()
	}
	n.awaitStatus("enp1s0", `"service":"ok"`)
	if after := n.Sh(stock); after != before || n.Sh(inode) == oldInode {
		n.t.Errorf("want a new interface with\n%s\ngot\n%s", before, after)
	}
	n.t.Log(n.Sh(inDaemonPod + "incidents"))
	// A mount that stayed in the daemon's pod would keep the other's namespace alive.
	n.Sh("mounts=/proc/$(pgrep -f '^/nicwarden run')/mountinfo; grep cni-1 $mounts; ip netns del cni-1; ! grep cni-1 $mounts")
}

// seesTheNode compares two doctors, under a lockdown, which cannot be undone.
func (n *kubeNode) seesTheNode() {
	n.t.Helper()
	n.Sh("echo integrity >/sys/kernel/security/lockdown")
	inside := n.Sh(inDaemonPod + "doctor --json")
	outside := n.Sh("ln -s " + n.pod.dir + "/volumes/config /etc/nicwarden; " + onNode + "doctor --json")
	if inside != outside || !strings.Contains(inside, "locked down") {
		n.t.Errorf("in the pod, doctor says\n%s\nand on the node\n%s", inside, outside)
	}
}
