apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    metadata:
      labels:
        clover-sidecar/connect: clover-sidecar-connect
    spec:
      initContainers:
        - name: clover-sidecar
          env:
            - {name: CLOVER_SIDECAR_CONNECT_LISTEN, value: "0.0.0.0:4381"}
          ports:
            - {name: clover-connect, containerPort: 4381}
