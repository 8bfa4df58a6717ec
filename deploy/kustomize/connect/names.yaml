# The label's value follows the Service's name through any prefix or suffix, so that each
# installation selects only its own pods.
nameReference:
  - kind: Service
    version: v1
    fieldSpecs:
      - {kind: Service, path: spec/selector/clover-sidecar\/connect}
      - {kind: Deployment, path: spec/template/metadata/labels/clover-sidecar\/connect}
      - {kind: StatefulSet, path: spec/template/metadata/labels/clover-sidecar\/connect}
