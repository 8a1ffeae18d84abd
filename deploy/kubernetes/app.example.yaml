# All that an application needs: the socket's folder, and its group.
apiVersion: v1
kind: Pod
metadata:
  name: peerlot-app
spec:
  securityContext:
    runAsUser: 65534
    runAsGroup: 65534
    supplementalGroups: [7470]
  containers:
    - name: app
      image: localhost/peerlot-sidecar:latest
      imagePullPolicy: IfNotPresent
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: peerlot, mountPath: /run/peerlot, readOnly: true}
  volumes:
    - name: peerlot
      hostPath: {path: /run/peerlot, type: DirectoryOrCreate}
