node:
  image: localhost/dydxprotocold  # your own node's image
  storage: 500Gi
  resources: {}
  securityContext: {}

dydx-book-sidecar:
  mode: sidecar
  podMonitor:
    enabled: true
  monitor:
    labels:
      release: kube-prometheus-stack  # the name of its release: by default it selects no other monitors
  prometheusRule:
    enabled: false  # enable the rules in one release for each Prometheus
    labels:
      release: kube-prometheus-stack
