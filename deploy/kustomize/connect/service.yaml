apiVersion: v1
kind: Service
metadata:
  name: clover-sidecar-connect
spec:
  selector:
    clover-sidecar/connect: clover-sidecar-connect
  ports:
    # A number: older clusters do not look for a named port among init containers.
    - {name: http, port: 80, targetPort: 4381}
