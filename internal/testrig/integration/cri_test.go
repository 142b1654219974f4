package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	corev1 "k8s.io/api/core/v1"
)

const (
	// nodeName is not the guest's host name.
	nodeName = "node-7"
	// The one image that the node has, and where it is unpacked.
	imageName = "nicwarden:local"
	imageRoot = "/image"
)

var allCapabilities = strings.Fields(`CAP_CHOWN CAP_DAC_OVERRIDE CAP_DAC_READ_SEARCH CAP_FOWNER CAP_FSETID CAP_KILL
	CAP_SETGID CAP_SETUID CAP_SETPCAP CAP_LINUX_IMMUTABLE CAP_NET_BIND_SERVICE CAP_NET_BROADCAST CAP_NET_ADMIN CAP_NET_RAW
	CAP_IPC_LOCK CAP_IPC_OWNER CAP_SYS_MODULE CAP_SYS_RAWIO CAP_SYS_CHROOT CAP_SYS_PTRACE CAP_SYS_PACCT CAP_SYS_ADMIN
	CAP_SYS_BOOT CAP_SYS_NICE CAP_SYS_RESOURCE CAP_SYS_TIME CAP_SYS_TTY_CONFIG CAP_MKNOD CAP_LEASE CAP_AUDIT_WRITE
	CAP_AUDIT_CONTROL CAP_SETFCAP CAP_MAC_OVERRIDE CAP_MAC_ADMIN CAP_SYSLOG CAP_WAKE_ALARM CAP_BLOCK_SUSPEND CAP_AUDIT_READ
	CAP_PERFMON CAP_BPF CAP_CHECKPOINT_RESTORE`)

// An ociBundle is what the kubelet and containerd make of a pod with one container.
type ociBundle struct {
	dir     string
	spec    specs.Spec
	prepare []string // commands that the node runs first
	probe   string   // the liveness probe, as a command
	delay   time.Duration
	grace   time.Duration
	errs    []error
}

// take clears a field as it reads it, so that whatever is left was not understood.
func take[T any](field *T) T {
	var value T
	value, *field = *field, value
	return value
}

// takeOptional is take for a field that may be absent.
func takeOptional[T any](field **T) (value T) {
	given := take(field)
	if given != nil {
		return *given
	}
	return value
}

func (b *ociBundle) refuse(format string, args ...any) {
	b.errs = append(b.errs, fmt.Errorf(format, args...))
}

// refuseRest refuses the fields that were not taken from some structures.
func (b *ociBundle) refuseRest(structures ...any) {
	for _, rest := range structures {
		if !reflect.ValueOf(rest).IsZero() {
			text, err := json.Marshal(rest)
			b.errs = append(b.errs, err, fmt.Errorf("not understood in %T: %s", rest, text))
		}
	}
}

// translatePod takes the ConfigMaps by name, and the image's environment.
func translatePod(id string, original corev1.PodSpec, configs map[string]map[string]string, imageEnv []string) (ociBundle, error) {
	pod := *original.DeepCopy()
	containers := take(&pod.Containers)
	if len(containers) != 1 {
		return ociBundle{}, fmt.Errorf("the pod has %d containers", len(containers))
	}
	c := containers[0]
	b := ociBundle{dir: "/var/lib/pods/" + id, grace: time.Duration(takeOptional(&pod.TerminationGracePeriodSeconds)) * time.Second}
	b.spec = specs.Spec{
		Version: "1.0.2",
		Root:    &specs.Root{Path: "rootfs"},
		Process: &specs.Process{Cwd: "/", Args: append(take(&c.Command), take(&c.Args)...), Env: slices.Clone(imageEnv)},
		Linux:   &specs.Linux{CgroupsPath: "/kubepods/" + id, Resources: &specs.LinuxResources{}},
	}
	b.root(take(&c.Image))
	b.namespaces(take(&pod.HostNetwork), take(&pod.HostPID))
	b.environment(take(&c.Env))
	b.resources(take(&c.Resources), take(&pod.PriorityClassName))
	b.liveness(take(&c.LivenessProbe))
	privileged := b.security(takeOptional(&c.SecurityContext))
	b.usualMounts(privileged, take(&c.TerminationMessagePath))
	b.mounts(take(&c.VolumeMounts), b.volumes(take(&pod.Volumes), configs))
	if privileged && !slices.ContainsFunc(b.spec.Mounts, func(m specs.Mount) bool { return m.Source == "/dev" }) {
		b.refuse("not understood: a privileged container without the node's /dev, which gets a copy of its devices")
	}
	token := take(&pod.AutomountServiceAccountToken)
	if token != nil && *token {
		b.refuse("there is no token to mount")
	}
	// These concern the scheduler, the registry and the cluster's DNS.
	pod.NodeSelector, pod.Tolerations, pod.DNSPolicy = nil, nil, ""
	c.Name, c.Ports, c.ImagePullPolicy = "", nil, ""
	b.refuseRest(pod, c)
	return b, errors.Join(b.errs...)
}

// root lays the container over its image, or over nothing if a patch names none.
func (b *ociBundle) root(image string) {
	lower := "empty"
	if image != "" {
		lower = b.image(image)
	}
	b.prepare = append(b.prepare, "mkdir -p rootfs upper work empty; touch termination-log",
		"mountpoint -q rootfs || mount -t overlay -o lowerdir="+lower+",upperdir=upper,workdir=work overlay rootfs")
}

func (b *ociBundle) image(name string) (dir string) {
	if name != imageName {
		b.refuse("the node has no image %s", name)
	}
	return imageRoot
}

func (b *ociBundle) namespaces(hostNetwork, hostPID bool) {
	own := []specs.LinuxNamespace{{Type: specs.MountNamespace}, {Type: specs.IPCNamespace}}
	if !hostNetwork {
		own = append(own, specs.LinuxNamespace{Type: specs.NetworkNamespace}, specs.LinuxNamespace{Type: specs.UTSNamespace})
	}
	if !hostPID {
		own = append(own, specs.LinuxNamespace{Type: specs.PIDNamespace})
	}
	b.spec.Linux.Namespaces = own
}

func (b *ociBundle) environment(variables []corev1.EnvVar) {
	var earlier []string
	for _, v := range variables {
		name, value := take(&v.Name), strings.NewReplacer(earlier...).Replace(take(&v.Value))
		if from := v.ValueFrom; from != nil && from.FieldRef != nil && from.FieldRef.FieldPath == "spec.nodeName" {
			value, v.ValueFrom = nodeName, nil
		}
		b.refuseRest(v)
		earlier = append(earlier, "$("+name+")", value)
		b.spec.Process.Env = append(b.spec.Process.Env, name+"="+value)
	}
}

func (b *ociBundle) resources(r corev1.ResourceRequirements, priority string) {
	for name, amount := range take(&r.Requests) {
		if name == corev1.ResourceCPU {
			b.spec.Linux.Resources.CPU = &specs.LinuxCPU{Shares: new(uint64(amount.MilliValue() * 1024 / 1000))}
		} else if name != corev1.ResourceMemory { // That is for the scheduler.
			b.refuse("not understood: a request for %s", name)
		}
	}
	if priority == "system-node-critical" {
		b.spec.Process.OOMScoreAdj = new(-997)
	}
	b.refuseRest(r)
}

func (b *ociBundle) liveness(probe *corev1.Probe) {
	if probe == nil {
		return
	}
	get := takeOptional(&probe.HTTPGet)
	b.delay = time.Duration(take(&probe.InitialDelaySeconds)) * time.Second
	b.probe = fmt.Sprintf("timeout %d busybox wget -qO- http://%s:%d%s",
		max(1, take(&probe.TimeoutSeconds)), take(&get.Host), take(&get.Port).IntVal, take(&get.Path))
	b.refuseRest(*probe, get)
}

// security gives an unprivileged container no capability, which is fewer than a runtime would.
func (b *ociBundle) security(s corev1.SecurityContext) (privileged bool) {
	privileged = takeOptional(&s.Privileged)
	b.spec.Root.Readonly = takeOptional(&s.ReadOnlyRootFilesystem)
	b.spec.Process.Capabilities = &specs.LinuxCapabilities{}
	if privileged {
		b.spec.Process.Capabilities = &specs.LinuxCapabilities{Bounding: allCapabilities, Effective: allCapabilities, Permitted: allCapabilities}
		b.spec.Linux.Resources.Devices = []specs.LinuxDeviceCgroup{{Allow: true, Access: "rwm"}}
	}
	b.refuseRest(s)
	return privileged
}

// usualMounts are those that every container has. A CRI runtime mounts nothing on /run or /tmp.
func (b *ociBundle) usualMounts(privileged bool, terminationLog string) {
	access := "ro"
	if privileged {
		access = "rw"
	}
	b.spec.Mounts = []specs.Mount{
		{Destination: "/proc", Type: "proc", Source: "proc", Options: []string{"nosuid", "noexec", "nodev"}},
		{Destination: "/dev", Type: "tmpfs", Source: "tmpfs", Options: []string{"nosuid", "mode=755"}},
		{Destination: "/sys", Type: "sysfs", Source: "sysfs", Options: []string{"nosuid", "noexec", "nodev", access}},
		{Destination: "/sys/fs/cgroup", Type: "cgroup", Source: "cgroup", Options: []string{"nosuid", "noexec", "nodev", access}},
	}
	for _, file := range []string{"/etc/hosts", "/etc/hostname", "/etc/resolv.conf"} {
		b.bind(file, file, "rprivate", "ro")
	}
	if terminationLog != "" {
		b.bind(b.dir+"/termination-log", terminationLog, "rprivate", "rw")
	}
}

func (b *ociBundle) bind(source, destination, propagation, access string) {
	b.spec.Mounts = append(slices.DeleteFunc(b.spec.Mounts, func(m specs.Mount) bool { return m.Destination == destination }),
		specs.Mount{Destination: destination, Type: "bind", Source: source, Options: []string{"rbind", propagation, access}})
}

// volumes returns their folders on the node, by name.
func (b *ociBundle) volumes(volumes []corev1.Volume, configs map[string]map[string]string) map[string]string {
	dirs := map[string]string{}
	for _, v := range volumes {
		name := take(&v.Name)
		switch {
		case v.HostPath != nil:
			dirs[name] = b.hostPath(takeOptional(&v.HostPath))
		case v.ConfigMap != nil:
			source := takeOptional(&v.ConfigMap)
			dirs[name] = b.configMap(name, configs[take(&source.Name)])
			b.refuseRest(source)
		case v.Image != nil:
			dirs[name] = b.image(take(&v.Image).Reference)
		}
		b.refuseRest(v)
	}
	return dirs
}

func (b *ociBundle) hostPath(source corev1.HostPathVolumeSource) (dir string) {
	dir = take(&source.Path)
	kind := takeOptional(&source.Type)
	switch kind {
	case corev1.HostPathDirectoryOrCreate:
		b.prepare = append(b.prepare, "mkdir -p "+dir)
	case corev1.HostPathDirectory:
		b.prepare = append(b.prepare, "test -d "+dir)
	default:
		b.refuse("not understood: a hostPath of type %q", kind)
	}
	b.refuseRest(source)
	return dir
}

// configMap writes the files behind symbolic links, as the kubelet does.
func (b *ociBundle) configMap(volume string, files map[string]string) (dir string) {
	if files == nil {
		b.refuse("the ConfigMap of %s is missing", volume)
	}
	dir = path.Join(b.dir, "volumes", volume)
	b.prepare = append(b.prepare, "mkdir -p "+dir+"/..data")
	for name, text := range files {
		b.prepare = append(b.prepare, writeCommand(dir+"/..data/"+name, text), "ln -sf ..data/"+name+" "+dir)
	}
	return dir
}

func (b *ociBundle) mounts(mounts []corev1.VolumeMount, dirs map[string]string) {
	for _, m := range mounts {
		name, readOnly, propagation, access := take(&m.Name), take(&m.ReadOnly), "rprivate", "rw"
		if dirs[name] == "" {
			b.refuse("there is no volume %s", name)
		}
		if readOnly {
			access = "ro"
		}
		if m.MountPropagation != nil && *m.MountPropagation == corev1.MountPropagationHostToContainer {
			propagation, b.spec.Linux.RootfsPropagation, m.MountPropagation = "rslave", "rslave", nil
		}
		b.bind(dirs[name], take(&m.MountPath), propagation, access)
		b.refuseRest(m)
	}
}

func writeCommand(file, text string) string {
	return "printf %s '" + strings.ReplaceAll(text, "'", `'\''`) + "' >" + file
}

// create leaves the bundle in the guest, and returns the command that runs it.
func (b *ociBundle) create(h host) (run string) {
	h.t.Helper()
	config, err := json.Marshal(b.spec)
	must(h.t, err)
	h.Sh(fmt.Sprintf("mkdir -p %s; cd %[1]s\n%s\n%s", b.dir, strings.Join(b.prepare, "\n"), writeCommand("config.json", string(config))))
	return "runc run --bundle " + b.dir + " " + path.Base(b.dir)
}
