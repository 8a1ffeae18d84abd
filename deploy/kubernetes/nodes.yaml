# A peerlot node on every Kubernetes node. It needs the Secret of token.example.yaml.
apiVersion: v1
kind: Service
metadata:
  name: peerlot
spec:
  # The name stands for every node's address, so joining outlives the issuer.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: peerlot, app.kubernetes.io/component: node}
  ports:
    - {name: gossip, protocol: UDP, port: 7470}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: peerlot
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: peerlot, app.kubernetes.io/component: node}
  template:
    metadata:
      labels: {app.kubernetes.io/name: peerlot, app.kubernetes.io/component: node}
    spec:
      automountServiceAccountToken: false
      securityContext:
        # The kubelet makes host folders for root. It has no capabilities here.
        runAsUser: 0
        # The socket gets this group.
        runAsGroup: 7470
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: peerlot
          image: localhost/peerlot:latest
          imagePullPolicy: IfNotPresent
          args:
            - init
            - --run
            - --dir=/var/lib/peerlot
            - --token-file=/etc/peerlot-token/token
            - --prefer-name=$(NODE_NAME)
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: PEERLOT_ADVERTISE
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - {name: PEERLOT_SEEDS, value: "peerlot-issuer,peerlot"}
            - {name: PEERLOT_METRICS__LISTEN, value: ":7472"}
          ports:
            - {name: gossip, protocol: UDP, containerPort: 7470}
            - {name: metrics, containerPort: 7472}
          # There is no socket while the node waits for the issuer.
          startupProbe:
            exec: {command: [peerlot, status]}
            periodSeconds: 5
            timeoutSeconds: 10
            failureThreshold: 720
          livenessProbe:
            exec: {command: [peerlot, status]}
            timeoutSeconds: 10
          readinessProbe:
            exec: {command: [peerlot, status, --check]}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/peerlot}
            - {name: socket, mountPath: /run/peerlot}
            - {name: token, mountPath: /etc/peerlot-token, readOnly: true}
      volumes:
        # The key outlives the pod, so an upgrade takes no new place of the token's.
        - name: data
          hostPath: {path: /var/lib/peerlot-pod, type: DirectoryOrCreate}
        - name: socket
          hostPath: {path: /run/peerlot, type: DirectoryOrCreate}
        - name: token
          secret: {secretName: peerlot-token, defaultMode: 256}
