node:
  image: localhost/dydxprotocold  # your own node's image
  storage: 500Gi

dydx-book-sidecar:
  mode: sidecar
  podMonitor:
    enabled: true
