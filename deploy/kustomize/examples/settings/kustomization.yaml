apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: clover-sidecar
    files: [config.yaml]
    # Under a fixed name a change is reloaded in place, with no rollout.
    options: {disableNameSuffixHash: true}
