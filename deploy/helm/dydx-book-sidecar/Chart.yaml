apiVersion: v2
name: dydx-book-sidecar
description: Order book monitor for dYdX v4 full nodes and the Indexer
type: application
version: 0.4.0
appVersion: 0.4.0
keywords: [dydx, orderbook, prometheus, monitoring]
