# The cluster's first node, which holds the authority and enrols the others. See docs/kubernetes.md.
apiVersion: v1
kind: Service
metadata:
  name: peerlot-issuer
spec:
  clusterIP: None
  # An issuer that is failing may need other nodes to reach it in order to recover.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: peerlot, app.kubernetes.io/component: issuer}
  ports:
    - {name: gossip, protocol: UDP, port: 7470}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: peerlot-issuer
spec:
  serviceName: peerlot-issuer
  # A second replica would found a cluster of its own.
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: peerlot, app.kubernetes.io/component: issuer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: peerlot, app.kubernetes.io/component: issuer}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 7470
        runAsGroup: 7470
        fsGroup: 7470
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: peerlot
          image: localhost/peerlot:latest
          imagePullPolicy: IfNotPresent
          args: [init, --new-cluster, --run, --dir=/var/lib/peerlot]
          env:
            - {name: PEERLOT_SEEDS, value: peerlot}
            - {name: PEERLOT_METRICS__LISTEN, value: ":7472"}
          ports:
            - {name: gossip, protocol: UDP, containerPort: 7470}
            - {name: metrics, containerPort: 7472}
          # A restart cures only a daemon that does not answer, so failing health is no reason.
          livenessProbe:
            exec: {command: [peerlot, status]}
            initialDelaySeconds: 10
            timeoutSeconds: 10
          readinessProbe:
            exec: {command: [peerlot, status, --check]}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/peerlot}
            - {name: socket, mountPath: /run/peerlot}
      volumes:
        - {name: socket, emptyDir: {}}
  volumeClaimTemplates:
    # It holds the authority's key. Back it up.
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
