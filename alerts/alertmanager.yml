# Routing for the book sidecar's alerts. It touches only alerts labelled service="dydx-book-sidecar". In a shared
# Alertmanager, copy the route under `routes`, the two receivers and the inhibit rules into your own file.
# Put your own integrations in the receivers.
route:
  receiver: others
  routes:
    - matchers: [service="dydx-book-sidecar"]
      receiver: chat
      # Alerts are never grouped by market, so a fault in 300 books is one notification.
      group_by: [alertname, job]
      group_wait: 30s
      group_interval: 5m
      repeat_interval: 4h
      routes:
        # Stalls on several nodes mostly have one cause, and so does a label that several targets have taken. They share
        # a page, which is sent again for each new node.
        - matchers: [severity="critical", alertname=~"NodeStreamStalled|BookSidecarAbsent"]
          receiver: pager
          group_wait: 15s
          group_interval: 30s
        - matchers: [severity="critical", alertname="ChainHalted"]
          receiver: pager
          group_by: [alertname, job, chain_id, instance]
          group_wait: 15s
          group_interval: 1m
        # The sidecars of one node share a page, where the target label full_node says which they are.
        - matchers: [severity="critical", full_node!=""]
          receiver: pager
          group_by: [alertname, job, namespace, helm_release, full_node]
          group_wait: 15s
          group_interval: 1m
        # Without that label, two sidecars that cannot subscribe may be shards of one node.
        - matchers: [severity="critical", alertname="NodeStreamDown"]
          receiver: pager
          group_wait: 15s
          group_interval: 1m
        # Otherwise each sidecar has a page of its own.
        - matchers: [severity="critical"]
          receiver: pager
          group_by: [alertname, job, namespace, instance]
          group_wait: 15s
          group_interval: 1m

receivers:
  - name: others
  - name: pager
    webhook_configs:
      - url: http://127.0.0.1:5001/pager
        send_resolved: true
  - name: chat
    webhook_configs:
      - url: http://127.0.0.1:5001/chat
        send_resolved: true

# These mute only warnings, and only for an alert about the same sidecar or node. No page is muted here, because two
# Prometheuses that share this Alertmanager may use the same names for different nodes.
inhibit_rules:
  - source_matchers: [service="dydx-book-sidecar", alertname="BookSidecarDown"]
    target_matchers: [service="dydx-book-sidecar", severity="warning"]
    equal: [job, namespace, helm_release, instance]

  # A node that gives no stream explains every warning about its books.
  - source_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"NodeStreamStalled|NodeStreamDown|NodeNeverSynced|NodeCrashLooping"
    target_matchers: [service="dydx-book-sidecar", severity="warning", source="node"]
    equal: [job, namespace, helm_release, instance]
  # A page names a node, while warnings name its shards. Only one shard may be at fault, so this mutes less.
  - source_matchers:
      - service="dydx-book-sidecar"
      - full_node!=""
      - alertname=~"NodeStreamStalled|NodeStreamDown|NodeNeverSynced|NodeCrashLooping|NodeFallingBehind|NodeBooksUntrusted"
    target_matchers:
      - service="dydx-book-sidecar"
      - severity="warning"
      - source="node"
      - alertname=~"BookNotSynced|BookUntrusted|NodeBehindClock|NodeBehindFleet|StreamFlapping|StreamStallsRecurring"
    equal: [job, namespace, helm_release, full_node]

  # The books of a node that is late or stuck are no yardstick for anything else.
  - source_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"NodeStreamStalled|NodeStreamLagging|NodeFallingBehind|NodeBehindClock"
    target_matchers:
      - service="dydx-book-sidecar"
      - severity="warning"
      - alertname=~"NodeBehindFleet|NodePriceOffPeers|IndexerDiverging|IndexerMarketFrozen"
    equal: [job, namespace, helm_release, instance]
  - source_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"NodeStreamLagging|NodeFallingBehind|NodeBooksUntrusted|NodeBehindClock|IndexerConnectionLagging|IndexerBehindClock"
    target_matchers: [service="dydx-book-sidecar", severity="warning", alertname=~"BookUntrusted|NodeBehindClock"]
    equal: [job, namespace, helm_release, instance, source]
  - source_matchers: [service="dydx-book-sidecar", alertname="BookNotSynced"]
    target_matchers: [service="dydx-book-sidecar", severity="warning", alertname="BookUntrusted"]
    equal: [job, namespace, helm_release, instance, source, market]

  # A lost removal crosses the book, and uncrossing it then drops levels.
  - source_matchers: [service="dydx-book-sidecar", alertname="NodeBookCrossed"]
    target_matchers:
      - service="dydx-book-sidecar"
      - severity="warning"
      - alertname=~"BookUntrusted|NodeUncrossPops|NodeSameOffsetTraps|NodeMissingRemovals|NodePriceOffPeers|IndexerDiverging"
    equal: [job, namespace, helm_release, instance, market]
  - source_matchers: [service="dydx-book-sidecar", alertname=~"NodeMissingRemovals|NodeSameOffsetTraps"]
    target_matchers: [service="dydx-book-sidecar", severity="warning", alertname="NodeUncrossPops"]
    equal: [job, namespace, helm_release, instance, market]

  # An Indexer that gives no updates explains every other warning about it.
  - source_matchers: [service="dydx-book-sidecar", alertname=~"IndexerStreamDown|IndexerStreamStalled|IndexerFrozen"]
    target_matchers:
      - service="dydx-book-sidecar"
      - severity="warning"
      - source="indexer"
      - alertname!~"IndexerStreamDown|IndexerStreamStalled|IndexerFrozen"
    equal: [job, namespace, helm_release, instance]
  - source_matchers: [service="dydx-book-sidecar", alertname=~"IndexerStreamDown|IndexerFrozen"]
    target_matchers: [service="dydx-book-sidecar", severity="warning", alertname="IndexerStreamStalled"]
    equal: [job, namespace, helm_release, instance]
  # An Indexer that is late, or on another chain, differs from the node for that reason.
  - source_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"IndexerLagging|IndexerConnectionLagging|IndexerBehindClock|SourcesOnDifferentChains"
    target_matchers:
      - service="dydx-book-sidecar"
      - severity="warning"
      - alertname=~"IndexerLagging|IndexerDiverging|IndexerMarketFrozen"
    equal: [job, namespace, helm_release, instance]
  # These count the same events over the same window.
  - source_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"IndexerBookCrossedLong|IndexerBookCrossedOften|IndexerMarketFrozen"
    target_matchers:
      - service="dydx-book-sidecar"
      - severity="warning"
      - alertname=~"IndexerUncrossPops|IndexerSameOffsetTraps|IndexerStaleLevels|IndexerDiverging"
    equal: [job, namespace, helm_release, instance, market]

  # The sidecar answers each of these by connecting again.
  - source_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"StreamStallsRecurring|StreamUndecodable|IndexerConnectionLagging|IndexerBehindClock"
    target_matchers: [service="dydx-book-sidecar", severity="warning", alertname="StreamFlapping"]
    equal: [job, namespace, helm_release, instance, source]
