apiVersion: v2
name: full-node
description: An example of a parent chart that puts the book sidecar into its full node's pod
type: application
version: 0.4.0
dependencies:
  - name: dydx-book-sidecar
    version: 0.4.0
    repository: file://../../helm/dydx-book-sidecar
