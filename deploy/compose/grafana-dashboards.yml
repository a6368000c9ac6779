apiVersion: 1
providers:
  - name: book-sidecar
    type: file
    options:
      path: /etc/dashboards
