apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
# Its ConfigMap is its own, so that deleting the Job takes nothing from the Deployment.
nameSuffix: -job
resources:
  - ../settings
  - job.yaml
components:
  - ../../pod
