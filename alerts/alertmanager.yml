# An example that gives one page for one cause. Put your own integrations in the two receivers.
route:
  receiver: chat
  # Not by market or instance: a fault in 300 books, or a chain halt seen by every node, is one notification.
  group_by: [alertname, job]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 4h
  routes:
    - matchers: [severity="critical"]
      receiver: pager
      group_wait: 15s

receivers:
  - name: pager
    webhook_configs:
      - url: http://127.0.0.1:5001/pager
        send_resolved: true
  - name: chat
    webhook_configs:
      - url: http://127.0.0.1:5001/chat
        send_resolved: true

inhibit_rules:
  - source_matchers: [alertname="BookSidecarDown"]
    target_matchers: [severity="warning"]
    equal: [job, instance]

  # A stall lasts until something is delivered, so its page also covers the outage that may follow.
  - source_matchers: [alertname="NodeStreamStalled"]
    target_matchers: [alertname="NodeStreamDown"]
    equal: [job, instance]
  - source_matchers: [alertname=~"NodeStreamStalled|NodeStreamDown"]
    target_matchers: [alertname="NodeNeverSynced"]
    equal: [job, instance]
  - source_matchers: [alertname=~"NodeStreamStalled|NodeStreamDown|NodeNeverSynced"]
    target_matchers: [source="node", severity="warning"]
    equal: [job, instance]

  # A node that is stuck or behind is no yardstick for the Indexer, and a halted chain silences both.
  - source_matchers: [alertname=~"NodeStreamStalled|NodeBehindClock|NodeBehindFleet"]
    target_matchers: [alertname=~"IndexerDiverging|IndexerMarketFrozen"]
    equal: [job, instance]
  - source_matchers: [alertname="NodeStreamStalled"]
    target_matchers: [alertname="IndexerStreamStalled"]
    equal: [job, instance]
  - source_matchers: [alertname="NodeBehindClock"]
    target_matchers: [alertname="NodeBehindFleet"]
    equal: [job, instance]

  # A lost removal crosses the book, which pops levels, which may trap.
  - source_matchers: [alertname="NodeBookCrossed"]
    target_matchers: [alertname=~"NodeUncrossPops|NodeSameOffsetTraps|NodeMissingRemovals|IndexerDiverging"]
    equal: [job, instance, market]
  - source_matchers: [alertname=~"NodeMissingRemovals|NodeSameOffsetTraps"]
    target_matchers: [alertname="NodeUncrossPops"]
    equal: [job, instance, market]

  - source_matchers: [alertname=~"IndexerStreamDown|IndexerStreamStalled"]
    target_matchers: [source="indexer", alertname!~"IndexerStreamDown|IndexerStreamStalled"]
    equal: [job, instance]
  - source_matchers: [alertname="IndexerStreamDown"]
    target_matchers: [alertname="IndexerStreamStalled"]
    equal: [job, instance]
  - source_matchers: [alertname="IndexerLagging"]
    target_matchers: [alertname=~"IndexerDiverging|IndexerMarketFrozen"]
    equal: [job, instance]
  - source_matchers: [alertname=~"IndexerBookCrossedLong|IndexerBookCrossedOften|IndexerMarketFrozen"]
    target_matchers: [alertname=~"IndexerUncrossPops|IndexerSameOffsetTraps|IndexerStaleLevels|IndexerDiverging"]
    equal: [job, instance, market]

  - source_matchers: [alertname=~"StreamStallsRecurring|StreamUndecodable"]
    target_matchers: [alertname="StreamFlapping"]
    equal: [job, instance, source]
