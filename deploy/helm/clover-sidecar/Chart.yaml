apiVersion: v2
name: clover-sidecar
description: Named templates that put clover-sidecar in your chart's pod, and what it needs around it
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.29.0-0" # native sidecars
