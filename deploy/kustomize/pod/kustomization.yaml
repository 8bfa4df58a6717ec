# Adds the sidecar to every workload labelled `clover-sidecar/inject: "true"`.
# It cannot patch a CronJob, whose pod template is nested deeper. The Helm templates fit any pod.
#
# It expects ../account, a ConfigMap and a Secret named clover-sidecar, and the Secret clover-sidecar-grants.
# Neither Secret is a resource here, so that no apply or prune can reset a grant or its key.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: pod.yaml
    target:
      kind: Deployment|StatefulSet|Job
      labelSelector: clover-sidecar/inject=true
