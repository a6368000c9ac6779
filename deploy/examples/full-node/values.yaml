node:
  image: localhost/dydxprotocold  # Name your own node's image here.
  storage: 500Gi
  resources: {}
  securityContext: {}

dydx-book-sidecar:
  mode: sidecar
  # A ResourceQuota on limits.cpu, or a LimitRange with a small default, refuses the node's whole pod if the sidecar has
  # no CPU limit of its own. One core is about four times what it needs for every market on both sources.
  resources:
    limits:
      cpu: 1
  podMonitor:
    enabled: true
  monitor:
    labels:
      release: kube-prometheus-stack  # Give the name of its Helm release, or it ignores the monitor.
  prometheusRule:
    enabled: false  # Enable the rules in only one release for each Prometheus.
    labels:
      release: kube-prometheus-stack
