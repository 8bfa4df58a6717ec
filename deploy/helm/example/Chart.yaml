apiVersion: v2
name: example
description: An application's chart with clover-sidecar in its pod
version: 0.3.0
dependencies:
  - name: clover-sidecar
    alias: clover
    version: 0.3.0
    repository: file://../clover-sidecar
