# To try this example, make the two Secrets as docs/kubernetes.md says. Put your App ID in
# ../settings/config.yaml and your image in ../../pod/pod.yaml. Then, in deploy/kustomize, run
# `kubectl apply -k account` and `kubectl apply -k examples/deployment`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../settings
  - deployment.yaml
components:
  - ../../pod
