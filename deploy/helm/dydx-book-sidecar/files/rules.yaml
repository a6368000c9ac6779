# The one source of the alert rules. `make generate` writes alerts/book-sidecar.rules.yml from it.
#
# The chart fills in each ${placeholder}, first from the shorthands below and then from prometheusRule.thresholds.
# ${seconds:name} is a threshold's duration in seconds. The chart also adds the service label, the links and a default
# keep_firing_for.
#
# The rules hold for scrape and evaluation intervals of up to 60 s. A range of 150s then has a sample even if a scrape
# fails. There is one group, so that each rule sees what the rules above it gave in the same evaluation.
#
# Alertmanager never mutes a page, because it cannot tell which Prometheus sent it. Where one page stands in for
# another, the rule says so here. NodeBooksUntrusted pages for whatever those rules wrongly leave out.
shorthands:
  # The labels that identify one installation, one sidecar whichever pod runs it, one scrape target, and the nodes
  # that can be compared with each other.
  release: job, namespace, helm_release
  sidecar: ${release}, instance
  target: ${sidecar}, pod
  fleet: job, chain_id
  withChain: >-
    * on (${target}) group_left (chain_id) book_sidecar:chain
  unlessExcused: unless on (${sidecar}, source) book_sidecar:excused
  # Between these two, the shards of a node take its name as their instance. Their own names move into `pod`, so that
  # an aggregation without `pod` gives one series for the node.
  asNode: label_replace(label_join(
  endAsNode: >-
    , "pod", "/", "pod", "instance"), "instance", "$1", "full_node", "(.+)")
  firing: alertstate="firing"
  # The chart gives `page` the severity that NodeBooksUntrusted has, in case the user calls it something else.
  paging: ${firing}, severity=~"critical|${page}"
  contradictions: unknown_removal|overfill|snapshot_mismatch|lost_placement|ghost_order
  # For annotations: the matchers that select the sidecars of the node that an alert names.
  ofNode: >-
    (printf "source='node', job=%q, namespace=%q, helm_release=%q, %s=%q" $labels.job $labels.namespace
    $labels.helm_release (or (and $labels.full_node "full_node") "instance") $labels.instance)
  whyItEnds: >-
    {{ range printf "topk(1, sum by (reason) (increase(dydx_stream_reconnects_total{%s}[5m])) > 0)" ${ofNode} | query }}
    {{- if eq .Labels.reason "over_limit" }}The sidecar itself closes the stream, which is larger than --max-orders
    allows. The node and its other clients may be fine.
    {{ else if eq .Labels.reason "undecodable" }}The sidecar itself closes the stream, because it cannot read the
    messages. The node and its other clients may be fine.
    {{ else }}Most attempts end with the reason {{ .Labels.reason }}. {{ end }}{{ end }}The status page shows the last error

groups:
  - name: book-sidecar
    rules:
      # Each target, with the label chain_id if that is known. A sidecar whose node has not said, or that watches only
      # the Indexer, is taken to be on the chain that its installation has reported most.
      - record: book_sidecar:chain
        expr: |
          group by (${target}, chain_id) (topk by (${target}) (1,
            dydx_node_info
            or on (${target}) dydx_stream_up * on (${release}) group_left (chain_id)
              topk by (${release}) (1, count_over_time(dydx_node_info[${absentMemory}]))
            or on (${target}) dydx_stream_up
          ))
      - record: book_sidecar:started
        expr: max without (pod) (process_start_time_seconds and on (${target}) dydx_sidecar_build_info)
      # The age of a source's latest block by Prometheus's clock. It is not known for a node that has stopped answering.
      - record: book_sidecar:block_age
        expr: |
          timestamp(dydx_stream_block_timestamp_seconds) - dydx_stream_block_timestamp_seconds
          unless ignoring (reason) dydx_stream_untrusted_books{source="node", reason="unconfirmed"} > 0
      - record: book_sidecar:height
        expr: (dydx_stream_source_block_height or dydx_stream_block_height) ${withChain}
      # The greatest height that each source has shown. It outlasts the sidecar's pod.
      - record: book_sidecar:reached
        expr: max by (${sidecar}, full_node, source, chain_id) (max_over_time(book_sidecar:height[${absentMemory}])) > 0
      # 1 while a source is delivering new blocks, else 0.
      - record: book_sidecar:live
        expr: |
          0 * (book_sidecar:block_age > 60)
          or dydx_stream_up * (1 - dydx_stream_stalled) * sgn(dydx_stream_source_block_height or dydx_stream_block_height)
      # A stall that only one scrape saw. It must not serve out a `for` by being evaluated again and again.
      - record: book_sidecar:blip
        expr: time() - timestamp(dydx_stream_stalled) >= ${seconds:nodeStallFor} and sum_over_time(dydx_stream_stalled[150s]) < 2
      # The height of a source that still answers, and stands still at the greatest height of its chain.
      - record: book_sidecar:stopped
        expr: |
          book_sidecar:height >= on (${fleet}) group_left () max by (${fleet}) (book_sidecar:reached) - ${haltBlocks}
          and on (${target}, source) (dydx_stream_chain_halted == 1 unless dydx_stream_up == 0)
      # The height of a halt, for each source that went with the chain as far as that. The 500 blocks allow for a last
      # scrape some minutes before it. A halt that has paged is remembered while every pod is replaced.
      - record: book_sidecar:halted
        expr: |
          0 * book_sidecar:reached + on (${fleet}) group_left () (
            max by (${fleet}) (
              book_sidecar:stopped
              or max_over_time(book_sidecar:stopped[${haltMemory}]) and on (${fleet}) ALERTS{alertname="ChainHalted", ${firing}}
            ) >= max by (${fleet}) (book_sidecar:reached) - ${haltBlocks}
          ) < book_sidecar:reached + 500
      # The sources that may be away: those in a halt, those yet to return from a halt that paged and has ended, and a
      # node whose pod is still in its init containers.
      - record: book_sidecar:excused
        expr: |
          book_sidecar:halted and on (${fleet}) book_sidecar:halted{source="node"}
          or max_over_time(book_sidecar:halted[${returnFor}]) + ${haltBlocks}
            >= book_sidecar:reached
            < on (${fleet}) group_left () max by (${fleet}) (book_sidecar:reached)
            and on (${fleet}) max_over_time(ALERTS{alertname="ChainHalted", ${firing}}[${returnFor}])
          or label_replace(
            up{pod_phase="Pending"} unless 60 * count_over_time(up{pod_phase="Pending"}[1d:1m]) > ${seconds:startFor},
            "source", "node", "", ""
          )

      - record: book_sidecar:mid
        expr: |
          (dydx_book_best_price{source="node", side="bid"} + ignoring (side) dydx_book_best_price{side="ask"}) / 2
          ${withChain}
          unless on (${target}, source) book_sidecar:live == 0
      - record: book_sidecar:peers_mid
        expr: quantile by (${fleet}, market) (0.5, book_sidecar:mid) and count by (${fleet}, market) (book_sidecar:mid) >= 3
      # Nodes are scraped at different moments, so the gap is between the ranges that the two prices have moved in.
      - record: book_sidecar:mid_gap
        expr: |
          min_over_time(book_sidecar:mid[150s]) / on (${fleet}, market) group_left () max_over_time(book_sidecar:peers_mid[150s]) - 1 > ${peerPriceGap}
          or 1 - max_over_time(book_sidecar:mid[150s]) / on (${fleet}, market) group_left () min_over_time(book_sidecar:peers_mid[150s]) > ${peerPriceGap}
      - record: book_sidecar:odd_price
        expr: |
          book_sidecar:mid_gap
          and on (${fleet}, market) 2 * count by (${fleet}, market) (book_sidecar:mid_gap) < count by (${fleet}, market) (book_sidecar:mid)
      - record: book_sidecar:levels
        expr: |
          (sum without (side) (dydx_book_levels{source="node"}) unless dydx_book_synced == 0) ${withChain}
          unless on (${target}, source) book_sidecar:live == 0
      # For each book of a node, the median number of levels in that market over the nodes of its chain.
      - record: book_sidecar:peers_levels
        expr: |
          0 * book_sidecar:levels + on (${fleet}, market) group_left () quantile by (${fleet}, market) (0.5, book_sidecar:levels)
          and on (${fleet}, market) count by (${fleet}, market) (book_sidecar:levels) >= 3
      - record: book_sidecar:thin
        expr: |
          sum without (market) (book_sidecar:levels and book_sidecar:peers_levels)
          / (sum without (market) (book_sidecar:peers_levels) >= 20) < ${peerLevelShare}

      - alert: BookSidecarDown
        expr: max without (pod) (up{job=~".*book-sidecar.*"}) == 0 unless on (${sidecar}) book_sidecar:excused{source="node"}
        for: ${downFor}
        keep_firing_for: ${holdFor}
        labels:
          severity: critical
        annotations:
          summary: A book sidecar cannot be scraped
          description: >-
            Prometheus has not been able to scrape {{ $labels.instance }} for ${downFor}, so no alert can fire
            about its books.
      - alert: BookSidecarRestarting
        expr: changes(book_sidecar:started[${recurringWindow}]) >= ${recurringReconnects}
        labels:
          severity: warning
        annotations:
          summary: A book sidecar keeps restarting
          description: >-
            {{ $labels.instance }} has started {{ $value }} times in ${recurringWindow}. Faults can pass unseen in
            the gaps, and each restart leaves a queue of unsent messages in the node's memory.
      - alert: BookSidecarAbsent
        expr: absent(dydx_sidecar_build_info) unless on () up{job=~".*book-sidecar.*"}
        for: ${absentFor}
        labels:
          severity: critical
        annotations:
          summary: Prometheus knows of no book sidecar
          description: No sidecar has been a scrape target for ${absentFor}, so no other alert about the books can fire.
      - alert: BookSidecarAbsent
        # Where a target has a label of the same name as one of ours, Prometheus renames ours and the rules miss it.
        # That is as bad as a sidecar that cannot be scraped, so it waits no longer.
        expr: |
          max without (pod, version, python) (dydx_sidecar_build_info) and on (${sidecar}) (
            dydx_stream_up{exported_source!=""}
            or dydx_book_synced{exported_market!=""}
            or dydx_book_levels{exported_side!=""}
            or dydx_book_same_offset_traps_total{exported_outcome!=""}
            or dydx_stream_anomalies_total{exported_kind!=""}
            or dydx_stream_stalls_total{exported_cause!=""}
            or dydx_stream_reconnects_total{exported_reason!=""}
            or dydx_stream_connections{exported_state!=""}
          )
        for: ${downFor}
        labels:
          severity: critical
          problem: label_taken
        annotations:
          summary: A target label hides a book sidecar's metrics from the alerts
          description: >-
            The target {{ $labels.instance }} has taken a label that the sidecar uses:
            {{- range $name, $_ := $labels }}{{ if match "^(source|market|side|outcome|kind|cause|reason|state)$" $name }}
            {{ $name }}{{ end }}{{ end }}. Prometheus has renamed the sidecar's own, so alerts about its books may
            never fire. Rename the target's label.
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
            Put markets that still trade in its markets setting.

      - alert: ChainHalted
        # One stuck node looks like a halt when there is no other node, so the alert then takes that node's name.
        # The last line waits until every source in the halt has been scraped since it began.
        expr: |
          (
            max without (pod, source) (${asNode} book_sidecar:halted{source="node"} ${endAsNode})
            and on (${fleet}) count by (${fleet}) (
              max without (pod) (${asNode} book_sidecar:halted{source="node"} ${endAsNode})
            ) == 1
            or on (${fleet}) max by (${fleet}, namespace) (book_sidecar:halted{source="node"})
          )
          and on (${fleet}) (
            book_sidecar:stopped unless on (${target}, source) book_sidecar:blip or ALERTS{alertname="ChainHalted", ${firing}}
          )
          unless on (${fleet}) (book_sidecar:halted and on (${sidecar}, source) last_over_time(book_sidecar:live[150s]) == 1)
        for: ${nodeStallFor}
        keep_firing_for: ${downFor}
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $indexers := printf "book_sidecar:stopped{source='indexer', job=%q, chain_id=%q}" $labels.job $labels.chain_id | query }}
            {{- if and $labels.instance (not $indexers) }}The node of {{ $labels.instance }}, or the chain, has stopped
            {{- else }}The chain has stopped making blocks{{ end }} at height {{ $value | printf "%.0f" }}
          description: >-
            No node or Indexer that this Prometheus watches on {{ or $labels.chain_id $labels.job }} has a newer block.
            Either the chain has halted, or every one of them is stuck. The books stand still until blocks resume.
      - alert: OraclePricesStale
        expr: |
          min by (${fleet}, namespace) (
            (timestamp(dydx_oracle_last_update_timestamp_seconds) - dydx_oracle_last_update_timestamp_seconds) ${withChain}
          ) > ${seconds:oracleWindow}
          and on (${fleet}) (
            book_sidecar:chain
            and on (${target}) min_over_time(book_sidecar:live{source="node"}[${oracleWindow}]) == 1
            and on (${target}) dydx_oracle_last_update_timestamp_seconds
          )
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: The chain makes blocks, but oracle prices have stopped
          description: >-
            No node on {{ or $labels.chain_id $labels.job }} has sent any oracle price for
            {{ $value | humanizeDuration }}.
      - alert: BookNotSynced
        expr: dydx_book_synced == 0 ${unlessExcused}
        for: ${unsyncedFor}
        labels:
          severity: warning
        annotations:
          summary: A book has no snapshot
          description: >-
            {{ $labels.instance }} has had no snapshot of {{ $labels.market }} from the {{ $labels.source }} for
            ${unsyncedFor}, so that book is not being watched.
      - alert: BookUntrusted
        expr: max without (pod) (last_over_time(dydx_book_trusted[150s])) == 0 ${unlessExcused}
        for: ${bookUntrustedFor}
        labels:
          severity: warning
        annotations:
          summary: A book has been untrusted for a long time
          description: >-
            {{ $labels.instance }} has not trusted the {{ $labels.source }}'s book of {{ $labels.market }} for
            ${bookUntrustedFor}, so /api/trust answers 503 for it. The reason is
            {{ with printf "dydx_book_untrusted_reason{job=%q, namespace=%q, helm_release=%q, instance=%q, source=%q, market=%q}"
            $labels.job $labels.namespace $labels.helm_release $labels.instance $labels.source $labels.market | query }}
            {{- . | first | label "reason" }}{{ else }}on the status page{{ end }}.
      - alert: SourcesOnDifferentChains
        expr: dydx_sidecar_chains_differ == 1
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A sidecar's node and Indexer are on different chains
          description: >-
            The node and the Indexer that {{ $labels.instance }} watches are on different chains, such as mainnet and
            testnet. The sidecar watches each by itself and cannot check one against the other.
      - alert: StreamStallsRecurring
        # One pause stalls every Indexer connection, so the first part divides by their number. The second catches one
        # connection that stalls often: it counts the scrapes that saw a new stall, and one pause may span two.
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
          ${unlessExcused}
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
            {{ $labels.source }} in ${recurringWindow}. The kind of problem is {{ $labels.kind }}.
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
        # This counts seconds, so that episodes which a resync cuts short, or which fall between scrapes, add up.
        # increase() misses what came before the first scrape, so in a young process the whole count is taken.
        # Where its start time is not scraped, a new series stands for a young process.
        expr: |
          increase(dydx_book_crossed_seconds_total{source="node"}[${nodeCrossedWindow}]) >= ${nodeCrossedSeconds}
          or dydx_book_crossed_seconds_total{source="node"} >= ${nodeCrossedSeconds}
            and on (${sidecar}) time() - book_sidecar:started < ${seconds:nodeCrossedWindow}
          or dydx_book_crossed_seconds_total{source="node"} >= ${nodeCrossedSeconds} <= ${seconds:nodeCrossedWindow}
            unless dydx_book_crossed_seconds_total offset ${nodeCrossedWindow}
            unless on (${sidecar}) book_sidecar:started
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
          max without (pod) (${asNode}
            dydx_stream_stalled{source="node"} == 1 unless book_sidecar:blip ${unlessExcused}
          ${endAsNode})
          or max without (pod, cause) (${asNode}
            changes(dydx_stream_stalls_total{source="node"}[${holdFor}]) > 0 ${unlessExcused}
          ${endAsNode}) and on (${sidecar}) ALERTS{alertname="NodeStreamStalled", ${firing}}
        for: ${nodeStallFor}
        keep_firing_for: ${holdFor}
        labels:
          severity: critical
        annotations:
          summary: A full node's stream has fallen silent
          description: >-
            The node of {{ $labels.instance }} has sent nothing for more than ${nodeStallFor}, and the chain is not
            known to have halted. Books built from this stream are out of date.
      - alert: NodeStreamDown
        # A stall lasts until something is delivered, so its page also covers an outage that follows it.
        expr: |
          max without (pod) (${asNode}
            dydx_stream_up{source="node"} == 0 unless dydx_stream_idle == 1 unless dydx_stream_stalled == 1
            ${unlessExcused}
          ${endAsNode})
        for: ${downFor}
        keep_firing_for: ${holdFor}
        labels:
          severity: critical
        annotations:
          summary: A sidecar has no stream from its full node
          description: >-
            {{ $labels.instance }} has had no stream from its node for ${downFor}. ${whyItEnds}.
      - alert: NodeCrashLooping
        expr: |
          max without (pod) (${asNode}
            resets(dydx_stream_up{source="node"}[${crashWindow}]) >= ${crashes}
            and avg_over_time(dydx_stream_up{source="node"}[${crashWindow}]) < ${crashUptime}
            ${unlessExcused}
          ${endAsNode})
          unless on (${sidecar}) max_over_time(
            ALERTS{alertname=~"NodeStreamStalled|NodeStreamDown|NodeNeverSynced", ${firing}}[${crashWindow}]
          )
        keep_firing_for: ${holdFor}
        labels:
          severity: critical
        annotations:
          summary: The stream from a full node keeps breaking
          description: >-
            The stream from the node of {{ $labels.instance }} has broken {{ $value | printf "%.0f" }} times in
            ${crashWindow}. The node may be restarting, or the network link to it may be failing. ${whyItEnds}.
      - alert: NodeNeverSynced
        expr: |
          max without (pod) (${asNode}
            sum without (market) (dydx_book_synced{source="node"}) == 0 ${unlessExcused}
          ${endAsNode})
          unless on (${sidecar}) ALERTS{alertname=~"NodeStreamStalled|NodeStreamDown|NodeCrashLooping", ${firing}}
        for: ${unsyncedFor}
        keep_firing_for: ${holdFor}
        labels:
          severity: critical
        annotations:
          summary: A sidecar has no usable snapshot from its full node
          description: >-
            {{ $labels.instance }} has had no usable snapshot from its node for ${unsyncedFor}, so its books are not
            being watched. ${whyItEnds}.
      - alert: NodeStreamLagging
        # The stream of a node that is racing to catch up may well trail it.
        expr: |
          dydx_stream_lag_blocks{source="node"} > ${lagBlocks}
          unless dydx_stream_up == 0 unless dydx_stream_stalled == 1
          unless deriv(dydx_stream_block_timestamp_seconds[${lagFor}]) > 1.5
        for: ${lagFor}
        labels:
          severity: critical
        annotations:
          summary: A full node's stream is behind the node itself
          description: >-
            The stream that {{ $labels.instance }} reads is {{ $value | printf "%.0f" }} blocks behind its own node,
            so its books are out of date.
      - alert: NodeFallingBehind
        expr: |
          max without (pod) (${asNode}
            book_sidecar:block_age{source="node"} > ${behindClockSeconds}
            and deriv(dydx_stream_block_timestamp_seconds[${behindFor}]) > 0 < 0.95
            unless dydx_stream_stalled == 1 unless dydx_stream_up == 0
          ${endAsNode})
        for: ${behindFor}
        labels:
          severity: critical
        annotations:
          summary: A full node is falling ever further behind
          description: >-
            The latest block of {{ $labels.instance }} is {{ $value | humanizeDuration }} old, and the node processes
            blocks more slowly than the chain makes them. Its books are out of date.
      - alert: NodeBooksUntrusted
        # The net under every other page, so it comes after them. A sidecar that has yet to learn its markets counts as
        # one untrusted book. Left out are only a node that is behind and gaining, and whatever a page already covers.
        expr: |
          avg without (pod, market) (${asNode}
            1 - (
              last_over_time(dydx_book_trusted{source="node"}[150s])
              or on (${sidecar}) last_over_time(dydx_stream_idle{source="node", pod_phase=""}[150s]) == 0
            )
            unless on (${sidecar}) (book_sidecar:block_age{source="node"} > 30 and deriv(dydx_stream_block_timestamp_seconds[3m]) > 1.05)
            unless on (${sidecar}, market) ALERTS{alertname="NodeBookCrossed", ${paging}}
            unless on (${sidecar}, source) (
              book_sidecar:excused and on (${fleet}) max_over_time(ALERTS{alertname="ChainHalted", ${paging}}[${returnFor}])
            )
          ${endAsNode}) >= ${untrustedShare}
          unless on (${sidecar}) ALERTS{alertname=~"NodeStream(Stalled|Down|Lagging)|NodeCrashLooping|NodeNeverSynced|NodeFallingBehind", ${paging}}
          unless on (${release}, full_node) ALERTS{alertname="NodeStreamLagging", full_node!="", ${paging}}
        for: ${untrustedFor}
        keep_firing_for: ${holdFor}
        labels:
          severity: critical
        annotations:
          summary: A full node's books are not trusted
          description: >-
            {{ $value | humanizePercentage }} of the books of {{ $labels.instance }} have been untrusted for
            ${untrustedFor}, so /api/trust answers 503 for them. The reason is
            {{ range $at, $each := printf "sort_desc(sum by (reason) (max_over_time(dydx_stream_untrusted_books{%s}[150s])) > 0)" ${ofNode} | query }}
            {{- if $at }} and {{ end }}{{ $each.Labels.reason }}{{ else }}on the status page{{ end }}.
      - alert: NodeUncrossPops
        expr: |
          sum without (side) (
            increase(dydx_book_uncross_pops_total{source="node"}[${signalRange}]) > 0
            or dydx_book_uncross_pops_total{source="node"} > 0 and on (${sidecar}) time() - book_sidecar:started < ${seconds:signalRange}
          )
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's book crossed briefly
          description: >-
            {{ $labels.market }} on {{ $labels.instance }} crossed in the last ${signalRange}, and about
            {{ $value | printf "%.0f" }} of its price levels had to be dropped to uncross it.
      - alert: NodeSameOffsetTraps
        expr: |
          sum without (outcome) (
            increase(dydx_book_same_offset_traps_total{source="node"}[${signalRange}]) > 0
            or dydx_book_same_offset_traps_total{source="node"} > 0 and on (${sidecar}) time() - book_sidecar:started < ${seconds:signalRange}
          )
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's book crossed within one message
          description: >-
            A bid and an ask of {{ $labels.market }} on {{ $labels.instance }} crossed within one message.
            That happened about {{ $value | printf "%.0f" }} times in ${signalRange}. Clients cannot tell which of
            the two is out of date.
      - alert: NodeMissingRemovals
        expr: |
          sum without (kind) (
            increase(dydx_book_missing_removals_total{source="node"}[${signalRange}]) > 0
            or dydx_book_missing_removals_total{source="node"} > 0 and on (${sidecar}) time() - book_sidecar:started < ${seconds:signalRange}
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
          increase(dydx_stream_anomalies_total{source="node", kind=~"${contradictions}"}[${signalRange}]) > 0
          or dydx_stream_anomalies_total{source="node", kind=~"${contradictions}"} > 0 and on (${sidecar}) time() - book_sidecar:started < ${seconds:signalRange}
        for: ${nodeSignalFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's stream contradicts itself
          description: >-
            The stream of {{ $labels.instance }} contradicted itself about {{ $value | printf "%.0f" }} times in the
            last ${signalRange}, so it has probably lost updates. The kind of contradiction is {{ $labels.kind }}.
      - alert: NodeBehindFleet
        # A stream's height stands still while its markets are quiet, which says nothing about the node.
        # A node whose latest block is new only seems behind, because it was scraped before the others.
        expr: |
          max by (${fleet}) (dydx_stream_block_height{source="node"} ${withChain})
          - on (${fleet}) group_right () (dydx_stream_block_height{source="node"} > 0) ${withChain}
          > ${behindFleetBlocks}
          unless on (${target}, source) (
            timestamp(dydx_stream_last_message_timestamp_seconds) - dydx_stream_last_message_timestamp_seconds > 10
            or book_sidecar:block_age < 10
            or dydx_stream_up == 0
          )
        for: ${behindFor}
        labels:
          severity: warning
        annotations:
          summary: A full node is behind the others
          description: >-
            {{ $labels.instance }} is {{ $value | printf "%.0f" }} blocks behind the best node on
            {{ or $labels.chain_id $labels.job }}.
      - alert: NodePriceOffPeers
        expr: book_sidecar:odd_price
        for: ${peerFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's price is far from that of the other nodes
          description: >-
            The mid price of {{ $labels.market }} on {{ $labels.instance }} is at least {{ $value | humanizePercentage }}
            away from the median of the nodes on its chain.
      - alert: NodeThinnerThanPeers
        expr: book_sidecar:thin
        for: ${behindFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's books are much thinner than those of the other nodes
          description: >-
            {{ $labels.instance }} has {{ $value | humanizePercentage }} of the price levels that the other nodes have.
            It may be missing short-term orders.
      - alert: NodeBehindClock
        expr: book_sidecar:block_age{source="node"} > ${behindClockSeconds} ${unlessExcused}
        for: ${behindFor}
        labels:
          severity: warning
        annotations:
          summary: A full node's latest block is old
          description: >-
            The latest block of {{ $labels.instance }} is {{ $value | humanizeDuration }} old. Do not trade on its
            books until it has caught up.

      - alert: IndexerStreamDown
        expr: dydx_stream_up{source="indexer"} == 0 unless dydx_stream_idle == 1 ${unlessExcused}
        for: ${indexerFor}
        labels:
          severity: warning
        annotations:
          summary: The Indexer's websocket cannot be opened
          description: >-
            {{ $labels.instance }} has not been able to connect to the Indexer for ${indexerFor}.
      - alert: IndexerStreamStalled
        expr: dydx_stream_stalled{source="indexer"} == 1 ${unlessExcused}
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
        expr: book_sidecar:block_age{source="indexer"} > ${behindClockSeconds} ${unlessExcused}
        for: ${indexerFor}
        labels:
          severity: warning
        annotations:
          summary: The Indexer's latest block is old
          description: >-
            The latest block that the Indexer has given {{ $labels.instance }} is {{ $value | humanizeDuration }} old.
            The Indexer is stuck or late.
      - alert: IndexerWrongBestPrice
        # The Indexer is judged against the node, so this waits to see whether other nodes disagree with that node.
        expr: |
          increase(dydx_book_wrong_best_prices_total[${indexerWindow}]) >= ${indexerWrongBestPrices}
          unless on (${sidecar}, market) max_over_time(book_sidecar:odd_price[${indexerWindow}])
          unless on (${sidecar}) max_over_time(book_sidecar:thin[${indexerWindow}])
        for: ${peerFor}
        labels:
          severity: warning
        annotations:
          summary: An Indexer best price was wrong
          description: >-
            The Indexer showed {{ $labels.instance }} a wrong best price for {{ $labels.market }} in the last
            ${indexerWindow}. The incident says whether this connection or the Indexer itself was at fault.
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
            Checks against the REST API found about {{ $value | printf "%.0f" }} removals that the Indexer never sent to
            {{ $labels.instance }} in ${indexerWindow}.
      - alert: IndexerPhantomLevels
        expr: sum without (market) (dydx_book_phantom_levels) >= ${indexerPhantomLevels} unless on (${sidecar}) book_sidecar:thin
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
          unless on (${sidecar}, market) book_sidecar:odd_price
          unless on (${target}, market) (
            dydx_book_divergence_ratio ${withChain}
            and on (${fleet}, market) count by (${fleet}, market) (dydx_book_divergence_ratio ${withChain} <= ${indexerDivergence}) >= 2
            unless on (${sidecar}, market) abs(book_sidecar:mid / on (${fleet}, market) group_left () book_sidecar:peers_mid - 1) <= ${peerPriceGap}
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
