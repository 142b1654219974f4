# nicwarden on every node. docs/kubernetes.md says how to build the image, and what has been tested.
apiVersion: v1
kind: ConfigMap
metadata:
  name: nicwarden
  namespace: kube-system
data:
  config.toml: |
    listen = ":9747"
    # With no [[nic]], every physical NIC is only observed. To arm:
    #[[nic]]
    #match = "enp*"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: nicwarden
  namespace: kube-system
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: nicwarden}
  template:
    metadata:
      labels: {app.kubernetes.io/name: nicwarden}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9747"}
    spec:
      hostNetwork: true
      hostPID: true # to find the pods' interfaces on top of a NIC, and the sockets and managers that use it
      dnsPolicy: ClusterFirstWithHostNet
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 120 # a reset in hand is finished first
      nodeSelector: {kubernetes.io/os: linux}
      tolerations:
        - operator: Exists # a node whose NIC has hung is tainted as unreachable
      containers:
        - name: nicwarden
          image: nicwarden:local
          imagePullPolicy: IfNotPresent # a restart must not need the network
          command: [/nicwarden, run, --json]
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - {name: OTEL_RESOURCE_ATTRIBUTES, value: k8s.node.name=$(NODE_NAME)}
            #- {name: OTEL_EXPORTER_OTLP_ENDPOINT, value: "https://collector.example.net:4318"}
          terminationMessagePath: /run/termination-log # the default would be made in the node's /dev
          securityContext:
            privileged: true # else /sys and /proc/sys are read-only
            readOnlyRootFilesystem: true
          ports:
            - {name: metrics, containerPort: 9747}
          livenessProbe:
            httpGet: {host: 127.0.0.1, port: 9747, path: /healthz}
            initialDelaySeconds: 30
            timeoutSeconds: 5
          resources:
            # It uses far less, but the request is its share of a busy node during a recovery.
            requests: {cpu: 100m, memory: 64Mi}
          volumeMounts:
            - {name: config, mountPath: /etc/nicwarden, readOnly: true}
            - {name: state, mountPath: /var/lib/nicwarden}
            - {name: socket, mountPath: /run/nicwarden}
            # A replay waits for udev.
            - {name: udev, mountPath: /run/udev, readOnly: true}
            # Who manages a NIC, and handing it back.
            - {name: dbus, mountPath: /run/dbus, readOnly: true}
            - {name: systemd, mountPath: /run/systemd/netif, readOnly: true}
            - {name: ifupdown, mountPath: /run/network, readOnly: true}
            # Pods' namespaces, which come and go.
            - {name: netns, mountPath: /run/netns, readOnly: true, mountPropagation: HostToContainer}
            # XDP and tcx programs are pinned during a reset.
            - {name: bpf, mountPath: /sys/fs/bpf}
            # A kernel in lockdown refuses some resets.
            - {name: security, mountPath: /sys/kernel/security, readOnly: true}
            # A container's own /dev lacks what appears later, such as a USB adapter after its reset.
            - {name: dev, mountPath: /dev}
      volumes:
        - name: config
          configMap: {name: nicwarden}
        - name: state
          hostPath: {path: /var/lib/nicwarden, type: DirectoryOrCreate}
        - name: socket
          hostPath: {path: /run/nicwarden, type: DirectoryOrCreate}
        - name: udev
          hostPath: {path: /run/udev, type: DirectoryOrCreate}
        - name: dbus
          hostPath: {path: /run/dbus, type: DirectoryOrCreate}
        - name: systemd
          hostPath: {path: /run/systemd/netif, type: DirectoryOrCreate}
        - name: ifupdown
          hostPath: {path: /run/network, type: DirectoryOrCreate}
        - name: netns
          hostPath: {path: /run/netns, type: DirectoryOrCreate}
        - name: bpf
          hostPath: {path: /sys/fs/bpf, type: Directory}
        - name: security
          hostPath: {path: /sys/kernel/security, type: Directory}
        - name: dev
          hostPath: {path: /dev, type: Directory}
