# The one source of the alert rules. The chart fills in each placeholder from prometheusRule.thresholds,
# and `make generate` writes alerts/book-sidecar.rules.yml from the defaults.
groups:
  - name: book-sidecar
    rules:
      - alert: BookSidecarDown
        expr: up{job=~".*book-sidecar.*"} == 0
        for: ${downFor}
        labels:
          severity: critical
        annotations:
          summary: A book sidecar cannot be scraped
          description: '{{ $labels.instance }} has had up = {{ $value }} for ${downFor}. Nothing is watching its books.'
          runbook_url: ${runbookUrl}#booksidecardown
      - alert: BookSidecarAbsent
        expr: absent(dydx_sidecar_build_info) unless on () up{job=~".*book-sidecar.*"}
        for: ${absentFor}
        labels:
          severity: critical
        annotations:
          summary: Prometheus knows of no book sidecar
          description: 'No sidecar has been a scrape target for ${absentFor} (absent = {{ $value }}). Every other book alert is blind.'
          runbook_url: ${runbookUrl}#booksidecarabsent
      - alert: BookSidecarOverloaded
        expr: dydx_sidecar_event_loop_lag_seconds > ${loopLagSeconds}
        for: ${loopLagFor}
        labels:
          severity: warning
        annotations:
          summary: A book sidecar is short of CPU
          description: 'The event loop of {{ $labels.instance }} runs {{ $value | humanizeDuration }} late.'
          runbook_url: ${runbookUrl}#booksidecaroverloaded
      - alert: BookSidecarCannotSaveEvidence
        expr: increase(dydx_sidecar_write_errors_total[${recurringWindow}]) > 0
        labels:
          severity: warning
        annotations:
          summary: A book sidecar cannot write to its data directory
          description: '{{ $labels.instance }} failed to save {{ $labels.what }} {{ $value | printf "%.0f" }} times in ${recurringWindow}.'
          runbook_url: ${runbookUrl}#booksidecarcannotsaveevidence

  - name: book-sidecar-streams
    rules:
      - alert: BookNotSynced
        expr: dydx_book_synced == 0
        for: ${unsyncedFor}
        labels:
          severity: warning
        annotations:
          summary: A book has no snapshot
          description: '{{ $labels.market }} on the {{ $labels.source }} of {{ $labels.instance }} has had synced = {{ $value }} for ${unsyncedFor}.'
          runbook_url: ${runbookUrl}#booknotsynced
      - alert: StreamStallsRecurring
        expr: sum without (cause) (increase(dydx_stream_stalls_total[${recurringWindow}])) >= ${recurringStalls}
        labels:
          severity: warning
        annotations:
          summary: A stream keeps stalling and recovering
          description: 'The {{ $labels.source }} stream of {{ $labels.instance }} stalled {{ $value | printf "%.0f" }} times in ${recurringWindow}.'
          runbook_url: ${runbookUrl}#streamstallsrecurring
      - alert: StreamFlapping
        expr: |
          sum without (reason) (
            increase(dydx_stream_reconnects_total{reason!~"unreachable|markets_changed|quiet_check"}[${recurringWindow}])
          )
          / clamp_min(sum without (state) (dydx_stream_connections), 1)
          >= ${recurringReconnects}
        labels:
          severity: warning
        annotations:
          summary: A stream keeps reconnecting
          description: 'Each {{ $labels.source }} connection of {{ $labels.instance }} was remade about {{ $value | printf "%.0f" }} times in ${recurringWindow}.'
          runbook_url: ${runbookUrl}#streamflapping
      - alert: StreamUndecodable
        expr: increase(dydx_stream_anomalies_total{kind=~"undecodable|over_limit|unknown_type"}[${recurringWindow}]) > 0
        labels:
          severity: warning
        annotations:
          summary: A source sends messages that the sidecar cannot use
          description: 'The {{ $labels.source }} of {{ $labels.instance }} sent {{ $value | printf "%.0f" }} {{ $labels.kind }} messages in ${recurringWindow}.'
          runbook_url: ${runbookUrl}#streamundecodable

  - name: book-sidecar-node
    rules:
      - alert: NodeBookCrossed
        # By seconds and not by the gauge, so that episodes cut short by a resync, or lying between scrapes, add up.
        expr: increase(dydx_book_crossed_seconds_total{source="node"}[${nodeCrossedWindow}]) >= ${nodeCrossedSeconds}
        labels:
          severity: critical
        annotations:
          summary: A full node's order book is crossed
          description: '{{ $labels.market }} on {{ $labels.instance }} was crossed for {{ $value | printf "%.0f" }} s of the last ${nodeCrossedWindow}.'
          runbook_url: ${runbookUrl}#nodebookcrossed
      - alert: NodeStreamStalled
        expr: dydx_stream_stalled{source="node"} == 1
        for: ${nodeStallFor}
        labels:
          severity: critical
        annotations:
          summary: A full node's stream has fallen silent
          description: 'The node stream of {{ $labels.instance }} has had stalled = {{ $value }} for ${nodeStallFor}. Its books are out of date.'
          runbook_url: ${runbookUrl}#nodestreamstalled
      - alert: NodeStreamDown
        expr: dydx_stream_up{source="node"} == 0
        for: ${downFor}
        labels:
          severity: critical
        annotations:
          summary: A full node's stream cannot be opened
          description: 'The node stream of {{ $labels.instance }} has had up = {{ $value }} for ${downFor}.'
          runbook_url: ${runbookUrl}#nodestreamdown
      - alert: NodeNeverSynced
        expr: sum without (market) (dydx_book_synced{source="node"}) == 0
        for: ${unsyncedFor}
        labels:
          severity: critical
        annotations:
          summary: A full node gives no usable snapshot
          description: '{{ $labels.instance }} has had {{ $value }} synced node books for ${unsyncedFor}.'
          runbook_url: ${runbookUrl}#nodeneversynced
      - alert: NodeUncrossPops
        expr: sum without (side) (increase(dydx_book_uncross_pops_total{source="node"}[${nodeSignalWindow}])) > 0
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's book crossed briefly
          description: 'Uncrossing dropped {{ $value | printf "%.0f" }} levels of {{ $labels.market }} on {{ $labels.instance }} in ${nodeSignalWindow}.'
          runbook_url: ${runbookUrl}#nodeuncrosspops
      - alert: NodeSameOffsetTraps
        expr: sum without (outcome) (increase(dydx_book_same_offset_traps_total{source="node"}[${nodeSignalWindow}])) > 0
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's book crossed within one message
          description: '{{ $labels.market }} on {{ $labels.instance }} had {{ $value | printf "%.0f" }} same-offset traps in ${nodeSignalWindow}.'
          runbook_url: ${runbookUrl}#nodesameoffsettraps
      - alert: NodeMissingRemovals
        expr: sum without (kind) (increase(dydx_book_missing_removals_total{source="node"}[${nodeSignalWindow}])) > 0
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's stream left out removals
          description: '{{ $labels.market }} on {{ $labels.instance }} had {{ $value | printf "%.0f" }} missing removals in ${nodeSignalWindow}.'
          runbook_url: ${runbookUrl}#nodemissingremovals
      - alert: NodeStreamInconsistent
        expr: increase(dydx_stream_anomalies_total{source="node", kind=~"unknown_removal|overfill|snapshot_mismatch"}[${nodeSignalWindow}]) > 0
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's stream contradicts itself
          description: '{{ $labels.instance }} saw {{ $labels.kind }} {{ $value | printf "%.0f" }} times in ${nodeSignalWindow}.'
          runbook_url: ${runbookUrl}#nodestreaminconsistent
      - alert: NodeBehindFleet
        # A stream's height stands still while its markets are quiet, which says nothing about the node.
        expr: |
          max by (job) (dydx_stream_block_height{source="node"})
          - on (job) group_right () (dydx_stream_block_height{source="node"} > 0)
          > ${behindFleetBlocks}
          unless timestamp(dydx_stream_last_message_timestamp_seconds) - dydx_stream_last_message_timestamp_seconds > 10
        for: ${behindFor}
        labels:
          severity: warning
        annotations:
          summary: A full node is behind the others
          description: '{{ $labels.instance }} is {{ $value | printf "%.0f" }} blocks behind the best node of {{ $labels.job }}.'
          runbook_url: ${runbookUrl}#nodebehindfleet
      - alert: NodeBehindClock
        expr: |
          timestamp(dydx_stream_block_timestamp_seconds{source="node"})
          - dydx_stream_block_timestamp_seconds{source="node"}
          > ${behindClockSeconds}
        for: ${behindFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's latest block is old
          description: 'The latest block of {{ $labels.instance }} is {{ $value | humanizeDuration }} old.'
          runbook_url: ${runbookUrl}#nodebehindclock

  - name: book-sidecar-indexer
    rules:
      - alert: IndexerStreamDown
        expr: dydx_stream_up{source="indexer"} == 0
        for: ${indexerFor}
        labels:
          severity: warning
        annotations:
          summary: The Indexer's websocket cannot be opened
          description: 'The Indexer stream of {{ $labels.instance }} has had up = {{ $value }} for ${indexerFor}.'
          runbook_url: ${runbookUrl}#indexerstreamdown
      - alert: IndexerStreamStalled
        expr: dydx_stream_stalled{source="indexer"} == 1
        for: ${indexerFor}
        labels:
          severity: warning
        annotations:
          summary: An Indexer connection has fallen silent
          description: 'The Indexer stream of {{ $labels.instance }} has had stalled = {{ $value }} for ${indexerFor}.'
          runbook_url: ${runbookUrl}#indexerstreamstalled
      - alert: IndexerBookCrossedLong
        expr: increase(dydx_book_crossed_seconds_total{source="indexer"}[${indexerWindow}]) >= ${indexerCrossedSeconds}
        labels:
          severity: warning
        annotations:
          summary: An Indexer book is crossed much of the time
          description: '{{ $labels.market }}, as {{ $labels.instance }} sees it, was crossed for {{ $value | printf "%.0f" }} s of the last ${indexerWindow}.'
          runbook_url: ${runbookUrl}#indexerbookcrossedlong
      - alert: IndexerBookCrossedOften
        expr: increase(dydx_book_crossings_total{source="indexer"}[${indexerWindow}]) >= ${indexerCrossings}
        labels:
          severity: warning
        annotations:
          summary: An Indexer book crosses again and again
          description: '{{ $labels.market }}, as {{ $labels.instance }} sees it, crossed {{ $value | printf "%.0f" }} times in ${indexerWindow}.'
          runbook_url: ${runbookUrl}#indexerbookcrossedoften
      - alert: IndexerUncrossPops
        expr: sum without (side) (increase(dydx_book_uncross_pops_total{source="indexer"}[${indexerWindow}])) >= ${indexerPops}
        labels:
          severity: warning
        annotations:
          summary: Uncrossing drops many Indexer levels
          description: 'Uncrossing dropped {{ $value | printf "%.0f" }} levels of {{ $labels.market }} on {{ $labels.instance }} in ${indexerWindow}.'
          runbook_url: ${runbookUrl}#indexeruncrosspops
      - alert: IndexerSameOffsetTraps
        expr: sum without (outcome) (increase(dydx_book_same_offset_traps_total{source="indexer"}[${indexerWindow}])) >= ${indexerTraps}
        labels:
          severity: warning
        annotations:
          summary: An Indexer book often crosses within one message
          description: '{{ $labels.market }} on {{ $labels.instance }} had {{ $value | printf "%.0f" }} same-offset traps in ${indexerWindow}.'
          runbook_url: ${runbookUrl}#indexersameoffsettraps
      - alert: IndexerStaleLevels
        expr: increase(dydx_book_missing_removals_total{source="indexer", kind="stale_level"}[${indexerWindow}]) >= ${indexerStaleLevels}
        labels:
          severity: warning
        annotations:
          summary: The Indexer leaves many levels unremoved
          description: '{{ $labels.market }} on {{ $labels.instance }} had {{ $value | printf "%.0f" }} stale levels in ${indexerWindow}.'
          runbook_url: ${runbookUrl}#indexerstalelevels
      - alert: IndexerLagging
        expr: |
          dydx_stream_block_height{source="node"}
          - ignoring (source) group_right () (dydx_stream_block_height{source="indexer"} > 0)
          > ${indexerLagBlocks}
        for: ${indexerFor}
        labels:
          severity: warning
        annotations:
          summary: The Indexer is behind the node
          description: 'The Indexer is {{ $value | printf "%.0f" }} blocks behind the node of {{ $labels.instance }}.'
          runbook_url: ${runbookUrl}#indexerlagging
      - alert: IndexerDiverging
        expr: dydx_book_divergence_ratio > ${indexerDivergence}
        for: ${indexerFor}
        labels:
          severity: warning
          source: indexer
        annotations:
          summary: The Indexer's price differs from the node's
          description: 'The mid price of {{ $labels.market }} differs by {{ $value | humanizePercentage }} on {{ $labels.instance }}.'
          runbook_url: ${runbookUrl}#indexerdiverging
      - alert: IndexerMarketFrozen
        expr: |
          timestamp(dydx_book_last_update_timestamp_seconds{source="indexer"})
          - dydx_book_last_update_timestamp_seconds{source="indexer"}
          > ${frozenSeconds}
          and dydx_book_synced{source="indexer"} == 1
          and ignoring (source)
          sum without (side) (changes(dydx_book_best_price{source="node"}[${frozenWindow}])) >= ${frozenNodeMoves}
        labels:
          severity: warning
        annotations:
          summary: An Indexer market stands still while the node's moves
          description: 'The Indexer has sent {{ $labels.instance }} nothing for {{ $labels.market }} in {{ $value | humanizeDuration }}.'
          runbook_url: ${runbookUrl}#indexermarketfrozen
