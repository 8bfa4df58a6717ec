apiVersion: apps/v1
kind: Deployment
metadata:
  name: any # the target in kustomization.yaml decides the kind and the name
spec:
  template:
    spec:
      serviceAccountName: clover-sidecar
      # The token opens the grants Secret, so only the sidecar gets it.
      automountServiceAccountToken: false
      initContainers:
        - name: clover-sidecar
          image: registry.example.com/clover-sidecar:0.3.0
          restartPolicy: Always
          env:
            - {name: CLOVER_SIDECAR_CONFIG, value: /etc/clover-sidecar/config.yaml}
            # Other pods can reach only the probes and the metrics here. On an IPv6 cluster, write
            # [::] for 0.0.0.0, here and in ../connect.
            - {name: CLOVER_SIDECAR_ADMIN_LISTEN, value: "0.0.0.0:4382"}
            - {name: CLOVER_SIDECAR_ADMIN_SOCKET, value: /run/clover-sidecar/admin.sock}
          ports:
            - {name: clover-admin, containerPort: 4382}
          # Holds the application back until the grants are loaded. With the path
          # /readyz?merchant=any it waits for a connected merchant too, and with /livez for neither.
          startupProbe:
            httpGet: {path: /readyz, port: clover-admin}
            periodSeconds: 1
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /readyz, port: clover-admin}
            timeoutSeconds: 5
          # Patient, since a restart can cost a grant.
          livenessProbe:
            httpGet: {path: /livez, port: clover-admin}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 128Mi}
          # This meets the restricted Pod Security Standard.
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          terminationMessagePolicy: FallbackToLogsOnError
          # Whole directories: the kubelet never updates a subPath, so it could not be reloaded.
          volumeMounts:
            - {name: clover-sidecar-settings, mountPath: /etc/clover-sidecar, readOnly: true}
            - {name: clover-sidecar-socket, mountPath: /run/clover-sidecar}
            - name: clover-sidecar-token
              mountPath: /var/run/secrets/kubernetes.io/serviceaccount
              readOnly: true
      volumes:
        - name: clover-sidecar-settings
          projected:
            sources:
              - configMap: {name: clover-sidecar}
              - secret: {name: clover-sidecar}
        - name: clover-sidecar-socket
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
        - name: clover-sidecar-token
          projected:
            sources:
              - serviceAccountToken: {path: token}
              - configMap:
                  name: kube-root-ca.crt
                  items: [{key: ca.crt, path: ca.crt}]
              - downwardAPI:
                  items: [{path: namespace, fieldRef: {fieldPath: metadata.namespace}}]
