"""Fleet: is anything wrong, and where."""

from tools.dashboards.parts import (
    BOOKS,
    FLEET,
    SIDECAR,
    SIDECARS,
    STREAMS,
    Placed,
    block_age,
    book_signals,
    build,
    columns,
    events,
    freshness,
    graph,
    indexer_levels,
    kinds,
    listing,
    of_sidecar,
    sparse,
    steps,
    tally,
)

_NODES = SIDECARS + ', source="node"'
_NODE_BOOKS = _NODES + ', market=~"$market"'
_PHANTOMS, _ABSENT = (indexer_levels(kind, SIDECARS + ', market=~"$market"') for kind in ("phantom", "absent"))
_WHERE = "job, instance, source, market"
# An alert for a whole job has no instance, and BookSidecarAbsent has no job either.
_FIRING = 'ALERTS{service="dydx-book-sidecar", alertstate="firing", job=~"$job|", instance=~"$instance|"}'


def _delay(selector: str, window: str) -> str:
    return f"histogram_quantile(0.5, rate(dydx_stream_block_delay_seconds_bucket{{{selector}}}[{window}]))"


def _with_chain(series: str) -> str:
    """Adds the label chain_id, where the sidecar's node has reported it."""
    target = f"on ({SIDECAR}, pod)"
    return f"({series} * {target} group_left (chain_id) dydx_node_info or {target} {series})"


def _nodes() -> Placed:
    def each(expr: str) -> str:
        return f"max by ({SIDECAR}) ({expr})"

    up, over_range = f"dydx_stream_up{{{_NODES}}}", "[$__range:$__interval]"
    known = f"max_over_time({each(up)}{over_range})"
    trusted_now = f"avg by ({SIDECAR}) (dydx_book_trusted{{{_NODE_BOOKS}}})"
    states = (  # the first that holds
        ("stream down", "red", f"{up} == 0"),
        ("halted", "red", f"dydx_stream_chain_halted{{{_NODES}}} == 1"),
        ("stalled", "red", f"dydx_stream_stalled{{{_NODES}}} == 1"),
        ("lagging", "orange", f"dydx_stream_lag_blocks{{{_NODES}}} > 20"),
        ("behind", "orange", f"{block_age(_NODES)} > 60"),
        ("untrusted", "red", f"{trusted_now} <= 0.5"),
        ("partly trusted", "orange", f"{trusted_now} < 1"),
        ("live", "green", up),
        ("down", "red", f"{known} or up{{{SIDECARS}}} == 0"),
    )
    state = " or ".join(f"0 * {each(condition)} + {at}" for at, (_, _, condition) in enumerate(states))
    words = {str(at): {"text": text, "color": color, "index": at} for at, (text, color, _) in enumerate(states)}
    trusted = f"({trusted_now} or 0 * {known})"
    doubted = f"avg by ({SIDECAR}) (rate(dydx_book_untrusted_seconds_total{{{_NODE_BOOKS}}}[$__rate_interval]))"
    trusted_lately = f"(clamp_min(1 - {doubted}, 0) and {trusted_now} or {trusted})"
    share = {"unit": "percentunit", "decimals": 1, "custom.cellOptions": {"type": "color-text"}}
    share["thresholds"] = steps((None, "text"), (0, "red"), (0.9, "orange"), (0.999, "green"))
    named = {"mappings": [{"type": "value", "options": words}], "custom.cellOptions": {"type": "color-background"}}
    return columns(
        "Nodes",
        "Time trusted is the share of the chosen range for which the average book was trusted. Time in which the "
        "sidecar was away counts as untrusted. Delay is the median time from a block to its receipt, over 5 minutes.",
        ("state", state, {**named, "custom.minWidth": 120}),
        ("books trusted", trusted, share),
        ("time trusted", f"avg_over_time({trusted_lately}{over_range})", share),
        ("height", each(f"dydx_stream_source_block_height{{{_NODES}}} > 0"), {"unit": "locale"}),
        ("block age", each(block_age(_NODES)), {"unit": "s", "decimals": 1}),
        ("delay", each(f"{_delay(_NODES, '5m')} >= 0"), {"unit": "s", "decimals": 1}),
        (None, f"max by ({SIDECAR}, version, chain_id) (dydx_node_info{{{SIDECARS}}})", {}),
    )


def _summary() -> list[Placed]:
    down = f"sum(1 - dydx_stream_up{{{STREAMS}}}) + sum(dydx_stream_stalled{{{STREAMS}}} * dydx_stream_up)"
    return [
        tally("Alerts firing", "Pages and warnings.", f"count({_FIRING}) or 0 * max(up{{{SIDECARS}}})", width=3),
        tally("Sidecars down", "Scrape targets that do not answer.", f"sum(1 - up{{{SIDECARS}}})", width=3),
        tally("Streams out", "Sources whose stream is down, silent or frozen.", down, width=3),
        tally(
            "Halted", "Sources whose own height has stopped.", f"sum(dydx_stream_chain_halted{{{STREAMS}}})", width=3
        ),
        *freshness(3),
        tally("Untrusted", "Books that are not trusted now.", f"sum(1 - dydx_book_trusted{{{BOOKS}}})", width=3),
        tally(
            "Node crossed", "A healthy node's book never crosses.", f"sum(dydx_book_crossed{{{_NODE_BOOKS}}})", width=3
        ),
    ]


def _troubles() -> list[Placed]:
    def rows(rank: int, *problems: tuple[str, str]) -> str:
        """Rows of a higher rank come first, so that a stream's trouble is not buried under its 300 books."""
        named = (
            f'label_replace({condition}, "problem", "{problem}", "reason", "(.*)")' for problem, condition in problems
        )
        return f"{rank} + 0 * max by ({_WHERE}, problem) ({' or '.join(named)})"

    untrusted = f"dydx_book_untrusted_reason{{{BOOKS}}}"
    of_streams = rows(
        3,
        ("sidecar down", f"up{{{SIDECARS}}} == 0"),
        ("stream down", f"dydx_stream_up{{{STREAMS}}} == 0"),
        ("halted", f"dydx_stream_chain_halted{{{STREAMS}}} == 1"),
        ("stalled", f"dydx_stream_stalled{{{STREAMS}}} == 1 unless dydx_stream_chain_halted == 1"),
        ("lagging", f"dydx_stream_lag_blocks{{{STREAMS}}} > 20"),
        ("old block", f"{block_age()} > 60"),
    )
    of_trust = rows(2, ("untrusted: $1", f"{untrusted} and ignoring (market, reason) dydx_stream_up == 1"))
    of_books = rows(
        1,
        ("crossed", f"dydx_book_crossed{{{BOOKS}}} == 1 unless ignoring (reason) {untrusted}"),
        ("phantom", f"{_PHANTOMS} > 0"),
        ("absent level", f"{_ABSENT} > 0"),
    )
    troubles = f"{of_streams} or {of_trust} or {of_books}"
    firing = f"max by (alertname, severity, job, instance, market) ({_FIRING})"
    return [
        listing("Firing alerts", "Before Alertmanager groups, inhibits or silences them.", firing, None),
        listing("Wrong now", "Every sidecar, stream and book that is in trouble at this moment.", troubles, None),
    ]


def _worst(title: str, description: str, metric: str, value: str, unit: str = "none") -> Placed:
    total = f"round(sum by ({_WHERE}) (increase({metric}{{{BOOKS}}}[$__range])))"
    return listing(title, f"{description} In the chosen range.", f"topk(20, {total} > 0)", value, unit)


def dashboard() -> str:
    height = f"dydx_stream_block_height{{{STREAMS}}}"
    behind = f"max by (job, chain_id) ({_with_chain('dydx_stream_block_height')})"
    behind += f" - on (job, chain_id) group_right () ({_with_chain(height)} > 0)"
    live = [
        graph(
            "Books trusted",
            "The share of books that are trusted.",
            "percentunit",
            f"avg by ({SIDECAR}, source) (dydx_book_trusted{{{BOOKS}}})",
            width=6,
            least=1,
        ),
        graph(
            "Block delay",
            "The median, from a block's time to its receipt.",
            "s",
            _delay(STREAMS, "$__rate_interval"),
            width=6,
            least=1,
        ),
        graph("Age of the latest block", "By the source's own word.", "s", block_age(), width=6, least=10),
        sparse("Stream behind its source", "In blocks.", f"dydx_stream_lag_blocks{{{STREAMS}}}", 6),
    ]
    breaks = [
        sparse(
            "Blocks behind the best",
            "Against the best stream on the same chain. Scrape timing can account for one interval's worth of blocks.",
            f"({behind})",
            6,
        ),
        events("Stalls", "Begun.", "dydx_stream_stalls_total", STREAMS, 6),
        events("Reconnects", "Connections lost, given up or refused.", "dydx_stream_reconnects_total", STREAMS, 6),
        events("Anomalies", "Messages that were unusable or made no sense.", "dydx_stream_anomalies_total", STREAMS, 6),
    ]
    pops, traps, missing = book_signals(BOOKS)
    signals = [events("Crossings", "Episodes begun.", "dydx_book_crossings_total", BOOKS, 6), missing, pops, traps]
    causes = [
        kinds(
            "Causes of stalls, reconnects and anomalies",
            ("stall", f"dydx_stream_stalls_total{{{STREAMS}}}", "cause"),
            ("reconnect", f"dydx_stream_reconnects_total{{{STREAMS}}}", "reason"),
            ("anomaly", f"dydx_stream_anomalies_total{{{STREAMS}}}", "kind"),
        ),
        kinds(
            "Kinds of missing removals and audits",
            ("missing", f"dydx_book_missing_removals_total{{{BOOKS}}}", "kind"),
            ("audit", f'dydx_book_audits_total{{{STREAMS}, result!="agreed"}}', "result"),
        ),
    ]
    reasons = (
        f"max by (job, instance, source, reason) (max_over_time(dydx_stream_untrusted_books{{{STREAMS}}}[$__range]))"
    )
    distrust = [
        _worst("Longest untrusted", "Time spent untrusted.", "dydx_book_untrusted_seconds_total", "untrusted for", "s"),
        listing(
            "Reasons for distrust",
            "The most books that had each reason at once, in the chosen range.",
            f"{reasons} > 0",
            "books",
        ),
    ]
    worst = [
        _worst("Most crossed", "Time spent crossed.", "dydx_book_crossed_seconds_total", "crossed for", "s"),
        _worst(
            "Most missing removals", "Orders and levels never removed.", "dydx_book_missing_removals_total", "missing"
        ),
    ]
    audits = [
        graph(
            "Longest wait for an audit",
            "A lost removal that crosses nothing can go unseen for this long.",
            "s",
            f"dydx_book_audit_age_seconds{{{STREAMS}}}",
            least=60,
            empty="Audits are off or impossible",
        ),
        events(
            "Audits that differed or failed",
            "One that differs has found something.",
            "dydx_book_audits_total",
            STREAMS + ', result!="agreed"',
        ),
        sparse(
            "Phantom and absent levels",
            "Levels that only the Indexer, or only the node, has long held. Needs both sources.",
            f"sum by ({SIDECAR}, source) ({_PHANTOMS} + {_ABSENT})",
        ),
    ]
    costs = [
        graph(title, description, unit, query, width=6, least=0)
        for title, description, unit, query in (
            (
                "Messages",
                "From each source.",
                "mps",
                f"rate(dydx_stream_messages_total{{{STREAMS}}}[$__rate_interval])",
            ),
            (
                "CPU",
                "Of one core.",
                "percentunit",
                of_sidecar(f"rate(process_cpu_seconds_total{{{SIDECARS}}}[$__rate_interval])"),
            ),
            ("Memory", "Resident.", "bytes", of_sidecar(f"process_resident_memory_bytes{{{SIDECARS}}}")),
            (
                "Event loop lag",
                "The worst of each minute.",
                "s",
                of_sidecar(f"dydx_sidecar_event_loop_lag_seconds{{{SIDECARS}}}"),
            ),
        )
    ]
    rows: list[str | tuple[int, list[Placed]]] = [
        "Which node can I trade on?",
        (6, [_nodes()]),
        "Is anything wrong now?",
        (3, _summary()),
        (8, _troubles()),
        "Are the streams live?",
        (6, live),
        (6, breaks),
        "Have the books been right?",
        (6, distrust),
        (6, signals),
        (6, worst),
        (6, causes),
        "Are the audits keeping up?",
        (6, audits),
        "What does the sidecar cost?",
        (6, costs),
    ]
    return build(FLEET, "dYdX books / Fleet", "Is anything wrong, and where.", rows)
