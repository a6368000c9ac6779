# The one source of the alert rules. The chart fills in each ${placeholder} from prometheusRule.thresholds, gives
# ${seconds:name} a duration in seconds, and adds the service label, the links and a default keep_firing_for.
# `make generate` writes alerts/book-sidecar.rules.yml from the defaults.
#
# The rules hold for scrape and evaluation intervals of up to 60 s. A range of 150s then has a sample even if a scrape
# fails. There is one group, so that each alert reads what was recorded in the same evaluation.
groups:
  - name: book-sidecar
    rules:
      - record: book_sidecar:started
        expr: max without (pod) (process_start_time_seconds and on (job, instance) dydx_sidecar_build_info)
      - record: book_sidecar:uptime
        expr: time() - book_sidecar:started
      - record: book_sidecar:block_age
        expr: timestamp(dydx_stream_block_timestamp_seconds) - dydx_stream_block_timestamp_seconds
      - record: book_sidecar:height
        expr: dydx_stream_source_block_height or dydx_stream_block_height
      - record: book_sidecar:top_height
        expr: max by (job) (max_over_time(book_sidecar:height[${absentMemory}]))
      # 1 while a source is delivering new blocks, else 0.
      - record: book_sidecar:live
        expr: 0 * (book_sidecar:block_age > 60) or dydx_stream_up * (1 - dydx_stream_stalled) * sgn(book_sidecar:height)
      # A stall that one scrape saw must not serve out a `for` by being evaluated again and again.
      - record: book_sidecar:blip
        expr: time() - timestamp(dydx_stream_stalled) >= ${seconds:nodeStallFor} and sum_over_time(dydx_stream_stalled[150s]) < 2
      # The height of a source that stands still at the top of a job with nodes.
      - record: book_sidecar:stopped
        expr: |
          book_sidecar:height >= on (job) group_left () book_sidecar:top_height - ${haltBlocks}
          and dydx_stream_chain_halted == 1 unless dydx_stream_up == 0
          and on (job) max_over_time(dydx_stream_chain_halted{source="node"}[${haltMemory}])
      # The height of a halt. Once it has paged, it outlasts the replacing of every pod.
      - record: book_sidecar:halted
        expr: |
          max by (job, namespace) (
            book_sidecar:stopped unless book_sidecar:blip
            or max_over_time(book_sidecar:stopped[${haltMemory}]) and on (job) ALERTS{alertname="ChainHalted", alertstate="firing"}
          ) >= on (job) group_left () book_sidecar:top_height - ${haltBlocks}
          unless on (job) last_over_time(book_sidecar:live[150s]) == 1
      # A height just past a halt that paged and has lately ended.
      - record: book_sidecar:resumed
        expr: |
          max by (job) (max_over_time(book_sidecar:halted[${returnFor}])) + ${haltBlocks} < book_sidecar:top_height
          and on (job) max_over_time(ALERTS{alertname="ChainHalted", alertstate="firing"}[${returnFor}])
      # The sidecars whose node may be away: all in a halt, and after one those that are yet to return.
      - record: book_sidecar:excused
        expr: |
          up and on (job) (book_sidecar:halted or book_sidecar:stopped{source="indexer"} or book_sidecar:resumed)
          unless on (job, instance)
            max_over_time(book_sidecar:height{source="node"}[${returnFor}]) > on (job) group_left () book_sidecar:resumed
      - record: book_sidecar:node_down
        expr: dydx_stream_up{source="node"} == 0 unless dydx_stream_idle == 1 unless on (job, instance) book_sidecar:excused

      - record: book_sidecar:mid
        expr: |
          (dydx_book_best_price{source="node", side="bid"} + ignoring (side) dydx_book_best_price{side="ask"}) / 2
          unless on (job, instance, source) book_sidecar:live == 0
      - record: book_sidecar:peers_mid
        expr: quantile by (job, market) (0.5, book_sidecar:mid) and count by (job, market) (book_sidecar:mid) >= 3
      # Nodes are scraped at different moments, so the gap is between the ranges that the two prices have moved in.
      - record: book_sidecar:mid_gap
        expr: |
          min_over_time(book_sidecar:mid[150s]) / on (job, market) group_left () max_over_time(book_sidecar:peers_mid[150s]) - 1 > ${peerPriceGap}
          or 1 - max_over_time(book_sidecar:mid[150s]) / on (job, market) group_left () min_over_time(book_sidecar:peers_mid[150s]) > ${peerPriceGap}
      - record: book_sidecar:odd_price
        expr: |
          book_sidecar:mid_gap
          and on (job, market) 2 * count by (job, market) (book_sidecar:mid_gap) < count by (job, market) (book_sidecar:mid)
      - record: book_sidecar:levels
        expr: |
          sum without (side) (dydx_book_levels{source="node"})
          unless dydx_book_synced == 0 unless on (job, instance, source) book_sidecar:live == 0
      # For each node's book, the median of its job's books of that market.
      - record: book_sidecar:peers_levels
        expr: |
          0 * book_sidecar:levels + on (job, market) group_left () quantile by (job, market) (0.5, book_sidecar:levels)
          and on (job, market) count by (job, market) (book_sidecar:levels) >= 3
      - record: book_sidecar:thin
        expr: |
          sum without (market) (book_sidecar:levels and book_sidecar:peers_levels)
          / (sum without (market) (book_sidecar:peers_levels) >= 20) < ${peerLevelShare}

      - alert: BookSidecarDown
        expr: max without (pod) (up{job=~".*book-sidecar.*"}) == 0 unless on (job, instance) book_sidecar:excused
        for: ${downFor}
        keep_firing_for: ${holdFor}
        labels:
          severity: critical
        annotations:
          summary: A book sidecar cannot be scraped
          description: >-
            Prometheus has not been able to scrape {{ $labels.instance }} for ${downFor}, so nothing is watching its
            books.
      - alert: BookSidecarRestarting
        expr: changes(book_sidecar:started[${recurringWindow}]) >= ${recurringReconnects}
        labels:
          severity: warning
        annotations:
          summary: A book sidecar keeps restarting
          description: >-
            {{ $labels.instance }} has started {{ $value }} times in ${recurringWindow}. Faults can pass unseen, and
            each restart leaves a queue in the node's memory.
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

      - alert: ChainHalted
        expr: book_sidecar:halted
        for: ${nodeStallFor}
        keep_firing_for: ${downFor}
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $sources := printf "count by (instance, source) (last_over_time(book_sidecar:height{job=%q}[${haltMemory}]))" $labels.job | query }}
            {{- if eq (len $sources) 1 }}The node of {{ $sources | first | label "instance" }}, or the chain, has stopped
            {{- else }}The chain has stopped making blocks{{ end }} at height {{ $value | printf "%.0f" }}
          description: >-
            No node or Indexer of {{ $labels.job }} has a new block. The chain has halted, or every node that is
            watched is stuck. The books stand still until it resumes.
      - alert: OraclePricesStale
        expr: |
          min by (job, namespace) (timestamp(dydx_oracle_last_update_timestamp_seconds) - dydx_oracle_last_update_timestamp_seconds)
          > ${seconds:oracleWindow}
          and on (job) (
            min_over_time(book_sidecar:live{source="node"}[${oracleWindow}]) == 1
            and on (job, instance) dydx_oracle_last_update_timestamp_seconds
          )
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: Blocks go on and oracle prices do not
          description: No node of {{ $labels.job }} has sent any oracle price for {{ $value | humanizeDuration }}.
      - alert: BookNotSynced
        expr: dydx_book_synced == 0 unless on (job, instance) book_sidecar:excused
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

      - alert: NodeBookCrossed
        # By seconds and not by the gauge, so that episodes cut short by a resync, or lying between scrapes, add up.
        # increase() misses what came before the first scrape, so in a young process the whole count is taken.
        # Where its start time is not scraped, a new series stands for a young process.
        expr: |
          increase(dydx_book_crossed_seconds_total{source="node"}[${nodeCrossedWindow}]) >= ${nodeCrossedSeconds}
          or dydx_book_crossed_seconds_total{source="node"} >= ${nodeCrossedSeconds}
            and on (job, instance) book_sidecar:uptime < ${seconds:nodeCrossedWindow}
          or dydx_book_crossed_seconds_total{source="node"} >= ${nodeCrossedSeconds} <= ${seconds:nodeCrossedWindow}
            unless dydx_book_crossed_seconds_total offset ${nodeCrossedWindow}
            unless on (job, instance) book_sidecar:uptime
        labels:
          severity: critical
        annotations:
          summary: A full node's order book is crossed
          description: >-
            {{ $labels.market }} on {{ $labels.instance }} was crossed for {{ $value | printf "%.0f" }} s of the last
            ${nodeCrossedWindow}.
      - alert: NodeStreamStalled
        # Once it fires, each new stall keeps it firing, even one that falls between two scrapes.
        expr: |
          max without (pod, cause) (
            dydx_stream_stalled{source="node"} == 1 unless book_sidecar:blip
            or changes(dydx_stream_stalls_total{source="node"}[${holdFor}]) > 0
              and on (job, instance) ALERTS{alertname="NodeStreamStalled", alertstate="firing"}
          ) unless on (job, instance) (book_sidecar:stopped{source="node"} or book_sidecar:excused)
        for: ${nodeStallFor}
        keep_firing_for: ${holdFor}
        labels:
          severity: critical
        annotations:
          summary: A full node's stream has fallen silent
          description: >-
            The node of {{ $labels.instance }} has sent nothing for more than ${nodeStallFor}, and the chain is not
            known to have halted. Books built from it are out of date.
      - alert: NodeStreamDown
        # The shards of one node share the label full_node, and make one alert under that name.
        expr: |
          label_replace(max without (pod, instance) (book_sidecar:node_down{full_node!=""}), "instance", "$1", "full_node", "(.+)")
          or max without (pod) (book_sidecar:node_down{full_node=""})
        for: ${downFor}
        keep_firing_for: ${holdFor}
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
          unless on (job, instance) book_sidecar:excused
        labels:
          severity: critical
        annotations:
          summary: A full node keeps going down
          description: >-
            The node of {{ $labels.instance }} has gone down {{ $value | printf "%.0f" }} times in ${crashWindow}, and
            does not stay up for long.
      - alert: NodeNeverSynced
        expr: sum without (market) (dydx_book_synced{source="node"}) == 0 unless on (job, instance) book_sidecar:excused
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
          book_sidecar:block_age{source="node"} > ${behindClockSeconds}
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
            increase(dydx_book_uncross_pops_total{source="node"}[${signalRange}]) > 0
            or dydx_book_uncross_pops_total{source="node"} > 0 and on (job, instance) book_sidecar:uptime < ${seconds:signalRange}
          )
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's book crossed briefly
          description: >-
            {{ $labels.market }} on {{ $labels.instance }} crossed in the last ${signalRange}, and uncrossing
            dropped about {{ $value | printf "%.0f" }} of its levels.
      - alert: NodeSameOffsetTraps
        expr: |
          sum without (outcome) (
            increase(dydx_book_same_offset_traps_total{source="node"}[${signalRange}]) > 0
            or dydx_book_same_offset_traps_total{source="node"} > 0 and on (job, instance) book_sidecar:uptime < ${seconds:signalRange}
          )
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's book crossed within one message
          description: >-
            A bid and an ask of {{ $labels.market }} on {{ $labels.instance }} crossed within one message (about
            {{ $value | printf "%.0f" }} in ${signalRange}). Clients cannot tell which is the stale one.
      - alert: NodeMissingRemovals
        expr: |
          sum without (kind) (
            increase(dydx_book_missing_removals_total{source="node"}[${signalRange}]) > 0
            or dydx_book_missing_removals_total{source="node"} > 0 and on (job, instance) book_sidecar:uptime < ${seconds:signalRange}
          )
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's stream left out removals
          description: >-
            The stream of {{ $labels.instance }} left out about {{ $value | printf "%.0f" }} of the removals of
            {{ $labels.market }} in ${signalRange}. Its clients may be showing orders that are gone.
      - alert: NodeStreamInconsistent
        expr: |
          increase(dydx_stream_anomalies_total{source="node", kind=~"unknown_removal|overfill|snapshot_mismatch"}[${signalRange}]) > 0
          or dydx_stream_anomalies_total{source="node", kind=~"unknown_removal|overfill|snapshot_mismatch"} > 0 and on (job, instance) book_sidecar:uptime < ${seconds:signalRange}
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's stream contradicts itself
          description: >-
            The stream of {{ $labels.instance }} contradicted itself in the last ${signalRange}
            ({{ $labels.kind }}, about {{ $value | printf "%.0f" }}). It has probably lost placements or fills.
      - alert: NodeBehindFleet
        # A stream's height stands still while its markets are quiet, which says nothing about the node.
        # One whose latest block is new was only scraped before the others.
        expr: |
          max by (job) (dydx_stream_block_height{source="node"})
          - on (job) group_right () (dydx_stream_block_height{source="node"} > 0)
          > ${behindFleetBlocks}
          unless timestamp(dydx_stream_last_message_timestamp_seconds) - dydx_stream_last_message_timestamp_seconds > 10
          unless book_sidecar:block_age < 10 unless dydx_stream_up == 0
        for: ${behindFor}
        labels:
          severity: warning
        annotations:
          summary: A full node is behind the others
          description: >-
            {{ $labels.instance }} is {{ $value | printf "%.0f" }} blocks behind the best node of {{ $labels.job }}.
      - alert: NodePriceOffPeers
        expr: book_sidecar:odd_price
        for: ${peerFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's price is far from its peers'
          description: >-
            The mid price of {{ $labels.market }} on {{ $labels.instance }} is at least {{ $value | humanizePercentage }}
            away from the median of its job's nodes.
      - alert: NodeThinnerThanPeers
        expr: book_sidecar:thin
        for: ${behindFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's books are much thinner than its peers'
          description: >-
            {{ $labels.instance }} has {{ $value | humanizePercentage }} of the price levels that its peers have. It may
            be missing short-term orders.
      - alert: NodeBehindClock
        expr: book_sidecar:block_age{source="node"} > ${behindClockSeconds} unless on (job, instance) book_sidecar:excused
        for: ${behindFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's latest block is old
          description: >-
            The latest block of {{ $labels.instance }} is {{ $value | humanizeDuration }} old. Do not trade on its
            books until it has caught up.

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
        expr: book_sidecar:block_age{source="indexer"} > ${behindClockSeconds}
        for: ${indexerFor}
        labels:
          severity: warning
        annotations:
          summary: The Indexer's latest block is old
          description: >-
            The latest block that the Indexer has given {{ $labels.instance }} is {{ $value | humanizeDuration }} old.
            It is stuck or late.
      - alert: IndexerWrongBestPrice
        # It waits to see whether the node, which is the witness, is the odd one.
        expr: |
          increase(dydx_book_wrong_best_prices_total[${indexerWindow}]) >= ${indexerWrongBestPrices}
          unless on (job, instance, market) max_over_time(book_sidecar:odd_price[${indexerWindow}])
          unless on (job, instance) max_over_time(book_sidecar:thin[${indexerWindow}])
        for: ${peerFor}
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
        expr: sum without (market) (dydx_book_phantom_levels) >= ${indexerPhantomLevels} unless on (job, instance) book_sidecar:thin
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
        # Where two peers agree with the Indexer, it is blamed only if this node is seen to agree with them.
        expr: |
          dydx_book_divergence_ratio > ${indexerDivergence}
          unless on (job, instance, market) book_sidecar:odd_price
          unless (
            dydx_book_divergence_ratio and on (job, market) count by (job, market) (dydx_book_divergence_ratio <= ${indexerDivergence}) >= 2
            unless on (job, instance, market) abs(book_sidecar:mid / on (job, market) group_left () book_sidecar:peers_mid - 1) <= ${peerPriceGap}
          )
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
