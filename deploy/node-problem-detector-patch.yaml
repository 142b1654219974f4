# A patch for node-problem-detector's own DaemonSet: see docs/kubernetes.md.
apiVersion: apps/v1
kind: DaemonSet
spec:
  template:
    spec:
      containers:
        - name: node-problem-detector
          args: [--config.custom-plugin-monitor=/etc/nicwarden/node-problem-detector.json]
          volumeMounts:
            - {name: nicwarden-plugin, mountPath: /etc/nicwarden, readOnly: true}
            - {name: nicwarden-program, mountPath: /opt/nicwarden, readOnly: true}
            - {name: nicwarden-socket, mountPath: /run/nicwarden, readOnly: true}
      volumes:
        - name: nicwarden-plugin
          configMap: {name: nicwarden-plugin}
        - name: nicwarden-program
          image: {reference: "nicwarden:local", pullPolicy: IfNotPresent}
        - name: nicwarden-socket
          hostPath: {path: /run/nicwarden, type: DirectoryOrCreate}
