apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: clover-sidecar-connect
spec:
  tls:
    - hosts: [clover.example.com]
      secretName: clover-example-com-tls
  rules:
    - host: clover.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: clover-sidecar-connect, port: {name: http}}
