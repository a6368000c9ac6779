# The one source of the alert rules. The chart fills in each ${placeholder} from prometheusRule.thresholds, gives
# ${seconds:name} a duration in seconds, and adds the service label and the links. `make generate` writes
# alerts/book-sidecar.rules.yml from the defaults.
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
          description: >-
            Prometheus has not been able to scrape {{ $labels.instance }} for ${downFor}, so nothing is watching its
            books.
      - alert: BookSidecarAbsent
        expr: absent(dydx_sidecar_build_info) unless on () up{job=~".*book-sidecar.*"}
        for: ${absentFor}
        labels:
          severity: critical
        annotations:
          summary: Prometheus knows of no book sidecar
          description: >-
            No sidecar has been a scrape target for ${absentFor}. Every other book alert is blind.
      - alert: BookSidecarJobAbsent
        expr: |
          max by (job, namespace) (max_over_time(up{job=~".*book-sidecar.*"}[${absentMemory}]))
          unless on (job) up
          and on () up{job=~".*book-sidecar.*"}
        for: ${absentFor}
        labels:
          severity: critical
        annotations:
          summary: Every sidecar of one job has gone
          description: >-
            The job {{ $labels.job }} has had no scrape target for ${absentFor}, so nothing is watching the books of
            its chain.
      - alert: BookSidecarOverloaded
        expr: dydx_sidecar_event_loop_lag_seconds > ${loopLagSeconds}
        for: ${loopLagFor}
        labels:
          severity: warning
        annotations:
          summary: A book sidecar is short of CPU
          description: >-
            {{ $labels.instance }} is running up to {{ $value | humanizeDuration }} late. If that gets worse, its
            stream will lag behind the node.
      - alert: BookSidecarCannotSaveEvidence
        expr: |
          increase(dydx_sidecar_write_errors_total[${recurringWindow}]) > 0
          or min_over_time(dydx_sidecar_data_dir_busy[${downFor}]) == 1 and dydx_sidecar_data_dir_busy offset ${downFor} == 1
        labels:
          severity: warning
        annotations:
          summary: A book sidecar cannot write to its data directory
          description: >-
            {{ $labels.instance }} {{ if $labels.what }}failed to save {{ $labels.what }} in the last
            ${recurringWindow}{{ else }}saves no evidence, because another sidecar holds its data directory{{ end }}.
            It is still watching the books.
      - alert: BookSidecarNothingToWatch
        expr: dydx_stream_idle == 1
        for: ${unsyncedFor}
        labels:
          severity: warning
        annotations:
          summary: Every market of a sidecar is settled
          description: >-
            All the markets that {{ $labels.instance }} is set to watch on the {{ $labels.source }} have been settled.
            Give it others.

  - name: book-sidecar-streams
    rules:
      - alert: ChainHalted
        # A node has stopped at the highest height of its job. Once it fires it holds until a higher one is seen,
        # so that replacing the pods for an upgrade neither resolves it nor pages again.
        expr: |
          max by (job, namespace) (
            dydx_stream_chain_halted{source="node"} == 1
            unless (dydx_stream_source_block_height or dydx_stream_block_height) < on (job) group_left ()
              max by (job) (dydx_stream_source_block_height or dydx_stream_block_height) - ${haltBlocks}
          )
          or (
            max by (job, namespace) (ALERTS{alertname="ChainHalted", alertstate="firing"})
            and on (job) max_over_time(dydx_stream_chain_halted[${absentMemory}])
            unless on (job) max by (job) (dydx_stream_source_block_height or dydx_stream_block_height) > max by (job) (
              max_over_time(dydx_stream_source_block_height[${absentMemory}] offset ${nodeStallFor})
              or max_over_time(dydx_stream_block_height[${absentMemory}] offset ${nodeStallFor})
            )
          )
        for: ${nodeStallFor}
        labels:
          severity: critical
        annotations:
          summary: The chain has stopped making blocks
          description: >-
            No node or Indexer of {{ $labels.job }} has a new block. The chain has halted, or every node that is
            watched is stuck. The books stand still until it resumes.
      - alert: BookNotSynced
        expr: dydx_book_synced == 0
        for: ${unsyncedFor}
        labels:
          severity: warning
        annotations:
          summary: A book has no snapshot
          description: >-
            {{ $labels.instance }} has had no snapshot of {{ $labels.market }} from the {{ $labels.source }} for
            ${unsyncedFor}, so that book is not being watched.
      - alert: StreamStallsRecurring
        # One pause stalls every Indexer connection, so count for each connection, or else count the scrapes that
        # saw a new stall, of which one pause may take two.
        expr: |
          sum without (cause) (increase(dydx_stream_stalls_total[${recurringWindow}]))
          / (
            clamp_min(sum without (state) (dydx_stream_connections), 1)
            or sum without (cause) (dydx_stream_stalls_total) ^ 0
          )
          >= ${recurringStalls}
          or sum without (cause) (changes(dydx_stream_stalls_total[${recurringWindow}])) >= 2 * ${recurringStalls}
        labels:
          severity: warning
        annotations:
          summary: A stream keeps stalling and recovering
          description: >-
            The {{ $labels.source }} stream of {{ $labels.instance }} has stalled about {{ $value | printf "%.0f" }}
            times in ${recurringWindow}.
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
          description: >-
            {{ $labels.instance }} has had to connect to the {{ $labels.source }} again about
            {{ $value | printf "%.0f" }} times in ${recurringWindow}. Its books are not watched in between.
      - alert: StreamUndecodable
        expr: increase(dydx_stream_anomalies_total{kind=~"undecodable|over_limit|unknown_type"}[${recurringWindow}]) > 0
        labels:
          severity: warning
        annotations:
          summary: A source sends messages that the sidecar cannot use
          description: >-
            {{ $labels.instance }} had to refuse about {{ $value | printf "%.0f" }} of the messages from the
            {{ $labels.source }} in ${recurringWindow}, as {{ $labels.kind }}.
      - alert: AuditsFallingBehind
        expr: |
          dydx_book_audit_age_seconds{source="node"} > ${nodeAuditAgeSeconds}
          or dydx_book_audit_age_seconds{source="indexer"} > ${indexerAuditAgeSeconds}
        for: ${behindFor}
        labels:
          severity: warning
        annotations:
          summary: Audits cannot keep up
          description: >-
            Part of the {{ $labels.source }} books of {{ $labels.instance }} has not been audited for
            {{ $value | humanizeDuration }}. A lost removal could go unseen for as long.

  - name: book-sidecar-node
    rules:
      - alert: NodeBookCrossed
        # By seconds and not by the gauge, so that episodes cut short by a resync, or lying between scrapes, add up.
        # increase() misses what came before the first scrape, so in a young process the whole count is taken.
        # Where its start time is not scraped, a new series stands for a young process.
        expr: |
          increase(dydx_book_crossed_seconds_total{source="node"}[${nodeCrossedWindow}]) >= ${nodeCrossedSeconds}
          or dydx_book_crossed_seconds_total{source="node"} >= ${nodeCrossedSeconds} and on (job, instance) (
            timestamp(process_start_time_seconds) - process_start_time_seconds < ${seconds:nodeCrossedWindow}
          )
          or dydx_book_crossed_seconds_total{source="node"} >= ${nodeCrossedSeconds} <= ${seconds:nodeCrossedWindow}
            unless dydx_book_crossed_seconds_total offset ${nodeCrossedWindow}
            unless on (job, instance) process_start_time_seconds
        labels:
          severity: critical
        annotations:
          summary: A full node's order book is crossed
          description: >-
            {{ $labels.market }} on {{ $labels.instance }} was crossed for {{ $value | printf "%.0f" }} s of the last
            ${nodeCrossedWindow}.
      - alert: NodeStreamStalled
        expr: |
          dydx_stream_stalled{source="node"} == 1
          unless (
            dydx_stream_chain_halted{source="node"} == 1
            unless (dydx_stream_source_block_height or dydx_stream_block_height) < on (job) group_left ()
              max by (job) (dydx_stream_source_block_height or dydx_stream_block_height) - ${haltBlocks}
          )
        for: ${nodeStallFor}
        labels:
          severity: critical
        annotations:
          summary: A full node's stream has fallen silent
          description: >-
            The node of {{ $labels.instance }} has sent nothing for more than ${nodeStallFor}, and the chain is not
            known to have halted. Books built from it are out of date.
      - alert: NodeStreamDown
        expr: dydx_stream_up{source="node"} == 0 unless dydx_stream_idle == 1
        for: ${downFor}
        labels:
          severity: critical
        annotations:
          summary: A full node's stream cannot be opened
          description: >-
            {{ $labels.instance }} has not been able to subscribe to its node for ${downFor}. Other clients of that
            node probably cannot either.
      - alert: NodeCrashLooping
        expr: |
          resets(dydx_stream_up{source="node"}[${crashWindow}]) >= ${crashes}
          and avg_over_time(dydx_stream_up{source="node"}[${crashWindow}]) < ${crashUptime}
        labels:
          severity: critical
        annotations:
          summary: A full node keeps going down
          description: >-
            The node of {{ $labels.instance }} has gone down {{ $value | printf "%.0f" }} times in ${crashWindow}, and
            does not stay up for long.
      - alert: NodeNeverSynced
        expr: sum without (market) (dydx_book_synced{source="node"}) == 0
        for: ${unsyncedFor}
        labels:
          severity: critical
        annotations:
          summary: A full node gives no usable snapshot
          description: >-
            {{ $labels.instance }} has had no usable snapshot from its node for ${unsyncedFor}, so none of its books
            is being watched.
      - alert: NodeStreamLagging
        # The stream of a node that is racing to catch up may well trail it.
        expr: |
          dydx_stream_lag_blocks{source="node"} > ${lagBlocks}
          unless dydx_stream_up == 0
          unless deriv(dydx_stream_block_timestamp_seconds[${lagFor}]) > 1.5
        for: ${lagFor}
        labels:
          severity: critical
        annotations:
          summary: A full node's stream is behind the node itself
          description: >-
            The stream that {{ $labels.instance }} reads is {{ $value | printf "%.0f" }} blocks behind its own node,
            so its books are those of the past.
      - alert: NodeFallingBehind
        expr: |
          timestamp(dydx_stream_block_timestamp_seconds{source="node"})
          - dydx_stream_block_timestamp_seconds{source="node"}
          > ${behindClockSeconds}
          and deriv(dydx_stream_block_timestamp_seconds[${behindFor}]) > 0 < 0.95
          unless dydx_stream_stalled == 1
          unless dydx_stream_up == 0
        for: ${behindFor}
        labels:
          severity: critical
        annotations:
          summary: A full node is falling ever further behind
          description: >-
            The latest block of {{ $labels.instance }} is {{ $value | humanizeDuration }} old, and the node is losing
            ground. Its books are those of the past.
      - alert: NodeUncrossPops
        expr: |
          sum without (side) (
            increase(dydx_book_uncross_pops_total{source="node"}[${nodeSignalWindow}]) > 0
            or dydx_book_uncross_pops_total{source="node"} > 0 and on (job, instance) (
            timestamp(process_start_time_seconds) - process_start_time_seconds < ${seconds:nodeSignalWindow}
          )
          )
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's book crossed briefly
          description: >-
            {{ $labels.market }} on {{ $labels.instance }} crossed in the last ${nodeSignalWindow}, and uncrossing
            dropped about {{ $value | printf "%.0f" }} of its levels.
      - alert: NodeSameOffsetTraps
        expr: |
          sum without (outcome) (
            increase(dydx_book_same_offset_traps_total{source="node"}[${nodeSignalWindow}]) > 0
            or dydx_book_same_offset_traps_total{source="node"} > 0 and on (job, instance) (
            timestamp(process_start_time_seconds) - process_start_time_seconds < ${seconds:nodeSignalWindow}
          )
          )
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's book crossed within one message
          description: >-
            A bid and an ask of {{ $labels.market }} on {{ $labels.instance }} crossed within one message (about
            {{ $value | printf "%.0f" }} in ${nodeSignalWindow}). Clients cannot tell which is the stale one.
      - alert: NodeMissingRemovals
        expr: |
          sum without (kind) (
            increase(dydx_book_missing_removals_total{source="node"}[${nodeSignalWindow}]) > 0
            or dydx_book_missing_removals_total{source="node"} > 0 and on (job, instance) (
            timestamp(process_start_time_seconds) - process_start_time_seconds < ${seconds:nodeSignalWindow}
          )
          )
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's stream left out removals
          description: >-
            The stream of {{ $labels.instance }} left out about {{ $value | printf "%.0f" }} of the removals of
            {{ $labels.market }} in ${nodeSignalWindow}. Its clients may be showing orders that are gone.
      - alert: NodeStreamInconsistent
        expr: |
          increase(dydx_stream_anomalies_total{source="node", kind=~"unknown_removal|overfill|snapshot_mismatch"}[${nodeSignalWindow}]) > 0
          or dydx_stream_anomalies_total{source="node", kind=~"unknown_removal|overfill|snapshot_mismatch"} > 0 and on (job, instance) (
            timestamp(process_start_time_seconds) - process_start_time_seconds < ${seconds:nodeSignalWindow}
          )
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's stream contradicts itself
          description: >-
            The stream of {{ $labels.instance }} contradicted itself in the last ${nodeSignalWindow}
            ({{ $labels.kind }}, about {{ $value | printf "%.0f" }}). It has probably lost placements or fills.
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
          description: >-
            {{ $labels.instance }} is {{ $value | printf "%.0f" }} blocks behind the best node of {{ $labels.job }}.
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
          description: >-
            The latest block of {{ $labels.instance }} is {{ $value | humanizeDuration }} old. Do not trade on its
            books until it has caught up.

  - name: book-sidecar-indexer
    rules:
      - alert: IndexerStreamDown
        expr: dydx_stream_up{source="indexer"} == 0 unless dydx_stream_idle == 1
        for: ${indexerFor}
        labels:
          severity: warning
        annotations:
          summary: The Indexer's websocket cannot be opened
          description: >-
            {{ $labels.instance }} has not been able to connect to the Indexer for ${indexerFor}.
      - alert: IndexerStreamStalled
        expr: dydx_stream_stalled{source="indexer"} == 1
        for: ${indexerFor}
        labels:
          severity: warning
        annotations:
          summary: An Indexer connection has fallen silent
          description: >-
            An Indexer connection of {{ $labels.instance }} has brought no update for ${indexerFor}. The books on it
            are out of date.
      - alert: IndexerFrozen
        expr: |
          dydx_stream_stalled{source="indexer"} == 1
          and ignoring (cause) increase(dydx_stream_stalls_total{cause="frozen"}[${indexerWindow}]) > 0
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: The Indexer's books have frozen
          description: >-
            The Indexer is sending {{ $labels.instance }} block heights and no book updates, although the market
            moves. Its clients see old books that look live.
      - alert: IndexerConnectionLagging
        expr: dydx_stream_lag_blocks{source="indexer"} > ${lagBlocks} unless dydx_stream_up == 0
        for: ${lagFor}
        labels:
          severity: warning
        annotations:
          summary: An Indexer connection is behind the Indexer itself
          description: >-
            An Indexer connection of {{ $labels.instance }} is {{ $value | printf "%.0f" }} blocks behind, and
            connecting again has not helped.
      - alert: IndexerBehindClock
        expr: |
          timestamp(dydx_stream_block_timestamp_seconds{source="indexer"})
          - dydx_stream_block_timestamp_seconds{source="indexer"}
          > ${behindClockSeconds}
        for: ${indexerFor}
        labels:
          severity: warning
        annotations:
          summary: The Indexer's latest block is old
          description: >-
            The latest block that the Indexer has given {{ $labels.instance }} is {{ $value | humanizeDuration }} old.
            It is stuck or late.
      - alert: IndexerWrongBestPrice
        expr: increase(dydx_book_wrong_best_prices_total[${indexerWindow}]) >= ${indexerWrongBestPrices}
        labels:
          severity: warning
        annotations:
          summary: An Indexer best price was wrong
          description: >-
            The Indexer showed {{ $labels.instance }} a wrong best price for {{ $labels.market }} in the last
            ${indexerWindow}. The incident says whether the connection or the venue was at fault.
      - alert: IndexerLostRemovals
        expr: |
          sum without (market, kind) (
            increase(dydx_book_missing_removals_total{source="indexer", kind="audit"}[${indexerWindow}])
          ) >= ${indexerLostRemovals}
        labels:
          severity: warning
        annotations:
          summary: An Indexer connection loses many removals
          description: >-
            REST audits found about {{ $value | printf "%.0f" }} removals that the Indexer never sent to
            {{ $labels.instance }} in ${indexerWindow}.
      - alert: IndexerPhantomLevels
        expr: sum without (market) (dydx_book_phantom_levels) >= ${indexerPhantomLevels}
        for: ${indexerFor}
        labels:
          severity: warning
          source: indexer
        annotations:
          summary: The Indexer holds many levels that the node lacks
          description: >-
            The Indexer shows {{ $value | printf "%.0f" }} price levels that the node of {{ $labels.instance }} has
            not had for a long time.
      - alert: IndexerBookCrossedLong
        expr: increase(dydx_book_crossed_seconds_total{source="indexer"}[${indexerWindow}]) >= ${indexerCrossedSeconds}
        labels:
          severity: warning
        annotations:
          summary: An Indexer book is crossed much of the time
          description: >-
            {{ $labels.market }}, as {{ $labels.instance }} sees it, was crossed for {{ $value | printf "%.0f" }} s of
            the last ${indexerWindow}.
      - alert: IndexerBookCrossedOften
        expr: increase(dydx_book_crossings_total{source="indexer"}[${indexerWindow}]) >= ${indexerCrossings}
        labels:
          severity: warning
        annotations:
          summary: An Indexer book crosses again and again
          description: >-
            {{ $labels.market }}, as {{ $labels.instance }} sees it, crossed {{ $value | printf "%.0f" }} times in
            ${indexerWindow}.
      - alert: IndexerUncrossPops
        expr: sum without (side) (increase(dydx_book_uncross_pops_total{source="indexer"}[${indexerWindow}])) >= ${indexerPops}
        labels:
          severity: warning
        annotations:
          summary: Uncrossing drops many Indexer levels
          description: >-
            Uncrossing dropped {{ $value | printf "%.0f" }} levels of {{ $labels.market }} on {{ $labels.instance }}
            in ${indexerWindow}. Some of them may be real.
      - alert: IndexerSameOffsetTraps
        expr: sum without (outcome) (increase(dydx_book_same_offset_traps_total{source="indexer"}[${indexerWindow}])) >= ${indexerTraps}
        labels:
          severity: warning
        annotations:
          summary: An Indexer book often crosses within one message
          description: >-
            {{ $labels.market }} on {{ $labels.instance }} crossed within one message {{ $value | printf "%.0f" }}
            times in ${indexerWindow}, so its uncrossed sizes are guesses.
      - alert: IndexerStaleLevels
        expr: increase(dydx_book_missing_removals_total{source="indexer", kind="stale_level"}[${indexerWindow}]) >= ${indexerStaleLevels}
        labels:
          severity: warning
        annotations:
          summary: The Indexer leaves many levels unremoved
          description: >-
            The Indexer left {{ $value | printf "%.0f" }} crossed levels of {{ $labels.market }} unremoved on
            {{ $labels.instance }} in ${indexerWindow}.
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
          description: >-
            The Indexer is {{ $value | printf "%.0f" }} blocks behind the node of {{ $labels.instance }}.
      - alert: IndexerDiverging
        expr: dydx_book_divergence_ratio > ${indexerDivergence}
        for: ${indexerFor}
        labels:
          severity: warning
          source: indexer
        annotations:
          summary: The Indexer's price differs from the node's
          description: >-
            The mid price of {{ $labels.market }} on the Indexer is {{ $value | humanizePercentage }} away from that
            on the node of {{ $labels.instance }}.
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
          description: >-
            The Indexer has sent {{ $labels.instance }} nothing for {{ $labels.market }} in
            {{ $value | humanizeDuration }}, while its price moves on the node.
