# Copied by `make generate` from alerts/alertmanager.yml.
# Routing that gives one page for one cause. It touches only alerts labelled service="dydx-book-sidecar", so in a
# shared Alertmanager, copy the route under `routes`, the two receivers and the inhibit rules into your own file.
# Put your own integrations in the receivers.
route:
  receiver: others
  routes:
    - matchers: [service="dydx-book-sidecar"]
      receiver: chat
      # Never by market: a fault in 300 books is one notification.
      group_by: [alertname, job]
      group_wait: 30s
      group_interval: 5m
      repeat_interval: 4h
      routes:
        # Stalls on several nodes mostly have one cause, so they share a page, which is sent again for each new node.
        - matchers: [severity="critical", alertname="NodeStreamStalled"]
          receiver: pager
          group_wait: 15s
          group_interval: 30s
        # The sidecars of one node, where a target label says which they are, share a page.
        - matchers: [severity="critical", full_node!=""]
          receiver: pager
          group_by: [alertname, job, full_node]
          group_wait: 15s
          group_interval: 1m
        # Without that label, two that cannot subscribe may be shards of one node.
        - matchers: [severity="critical", alertname="NodeStreamDown"]
          receiver: pager
          group_wait: 15s
          group_interval: 1m
        # Otherwise each has its own. An alert for the whole fleet has no instance, and so is one page.
        - matchers: [severity="critical"]
          receiver: pager
          group_by: [alertname, job, instance]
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

inhibit_rules:
  # A halt silences every source, and the upgrade that ends it replaces every pod.
  - source_matchers: [service="dydx-book-sidecar", alertname="ChainHalted"]
    target_matchers: [service="dydx-book-sidecar", alertname!~"ChainHalted|NodeBookCrossed"]
    equal: [job]

  - source_matchers: [service="dydx-book-sidecar", alertname="BookSidecarDown"]
    target_matchers: [service="dydx-book-sidecar", severity="warning"]
    equal: [job, instance]

  # A stall lasts until something is delivered, so its page also covers the outage that may follow.
  - source_matchers: [service="dydx-book-sidecar", alertname="NodeStreamStalled"]
    target_matchers: [service="dydx-book-sidecar", alertname="NodeStreamDown"]
    equal: [job, instance]
  - source_matchers: [service="dydx-book-sidecar", alertname=~"NodeStreamStalled|NodeStreamDown"]
    target_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"NodeNeverSynced|NodeCrashLooping|NodeStreamLagging|NodeFallingBehind"
    equal: [job, instance]
  # NodeStreamDown names a node, and not its shards.
  - source_matchers: [service="dydx-book-sidecar", alertname="NodeStreamStalled", full_node!=""]
    target_matchers: [service="dydx-book-sidecar", alertname="NodeStreamDown"]
    equal: [job, full_node]
  - source_matchers: [service="dydx-book-sidecar", alertname="NodeStreamDown", full_node!=""]
    target_matchers: [service="dydx-book-sidecar", source="node", alertname!~"NodeStreamDown|NodeStreamStalled|NodeBookCrossed"]
    equal: [job, full_node]
  - source_matchers: [service="dydx-book-sidecar", alertname="NodeCrashLooping"]
    target_matchers: [service="dydx-book-sidecar", alertname=~"NodeNeverSynced|NodeStreamLagging|NodeFallingBehind"]
    equal: [job, instance]
  - source_matchers: [service="dydx-book-sidecar", alertname=~"NodeStreamLagging|NodeFallingBehind"]
    target_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"NodeBehindClock|NodeBehindFleet|NodePriceOffPeers|IndexerDiverging|IndexerMarketFrozen"
    equal: [job, instance]
  - source_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"NodeStreamStalled|NodeStreamDown|NodeNeverSynced|NodeCrashLooping"
    target_matchers: [service="dydx-book-sidecar", source="node", severity="warning"]
    equal: [job, instance]

  # A node that is stuck or behind is no yardstick for the Indexer.
  - source_matchers: [service="dydx-book-sidecar", alertname=~"NodeStreamStalled|NodeBehindClock|NodeBehindFleet"]
    target_matchers: [service="dydx-book-sidecar", alertname=~"IndexerDiverging|IndexerMarketFrozen"]
    equal: [job, instance]
  # Where a halt cannot be told from a stall, it still silences both sources.
  - source_matchers: [service="dydx-book-sidecar", alertname="NodeStreamStalled"]
    target_matchers: [service="dydx-book-sidecar", alertname="IndexerStreamStalled"]
    equal: [job, instance]
  - source_matchers: [service="dydx-book-sidecar", alertname="NodeBehindClock"]
    target_matchers: [service="dydx-book-sidecar", alertname="NodeBehindFleet"]
    equal: [job, instance]

  # A lost removal crosses the book, which pops levels, which may trap.
  - source_matchers: [service="dydx-book-sidecar", alertname="NodeBookCrossed"]
    target_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"NodeUncrossPops|NodeSameOffsetTraps|NodeMissingRemovals|NodePriceOffPeers|IndexerDiverging"
    equal: [job, instance, market]
  - source_matchers: [service="dydx-book-sidecar", alertname=~"NodeMissingRemovals|NodeSameOffsetTraps"]
    target_matchers: [service="dydx-book-sidecar", alertname="NodeUncrossPops"]
    equal: [job, instance, market]

  - source_matchers: [service="dydx-book-sidecar", alertname=~"IndexerStreamDown|IndexerStreamStalled|IndexerFrozen"]
    target_matchers:
      - service="dydx-book-sidecar"
      - source="indexer"
      - alertname!~"IndexerStreamDown|IndexerStreamStalled|IndexerFrozen"
    equal: [job, instance]
  - source_matchers: [service="dydx-book-sidecar", alertname=~"IndexerStreamDown|IndexerFrozen"]
    target_matchers: [service="dydx-book-sidecar", alertname="IndexerStreamStalled"]
    equal: [job, instance]
  - source_matchers: [service="dydx-book-sidecar", alertname=~"IndexerConnectionLagging|IndexerBehindClock"]
    target_matchers: [service="dydx-book-sidecar", source="indexer", alertname=~"IndexerLagging|StreamFlapping"]
    equal: [job, instance]
  - source_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"IndexerLagging|IndexerConnectionLagging|IndexerBehindClock"
    target_matchers: [service="dydx-book-sidecar", alertname=~"IndexerDiverging|IndexerMarketFrozen"]
    equal: [job, instance]
  - source_matchers: [service="dydx-book-sidecar", alertname="IndexerMarketFrozen"]
    target_matchers: [service="dydx-book-sidecar", alertname="IndexerDiverging"]
    equal: [job, instance, market]
  # These count the same events over the same window.
  - source_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"IndexerBookCrossedLong|IndexerBookCrossedOften|IndexerMarketFrozen"
    target_matchers:
      - service="dydx-book-sidecar"
      - alertname=~"IndexerUncrossPops|IndexerSameOffsetTraps|IndexerStaleLevels"
    equal: [job, instance, market]

  - source_matchers: [service="dydx-book-sidecar", alertname=~"StreamStallsRecurring|StreamUndecodable"]
    target_matchers: [service="dydx-book-sidecar", alertname="StreamFlapping"]
    equal: [job, instance, source]
