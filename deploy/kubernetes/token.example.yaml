# The Secret that nodes.yaml mounts. docs/kubernetes.md has a command that makes it.
apiVersion: v1
kind: Secret
metadata:
  name: peerlot-token
stringData:
  token: TOKEN
