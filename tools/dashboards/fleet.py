"""Fleet: is anything wrong, and where."""

from tools.dashboards.parts import (
    BOOKS,
    FLEET,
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
    kinds,
    listing,
    sparse,
    steps,
    tally,
)

_NODES = SIDECARS + ', source="node"'
_NODE_BOOKS = _NODES + ', market=~"$market"'
_PHANTOMS, _ABSENT = (
    f'label_replace(dydx_book_{kind}_levels{{{SIDECARS}, market=~"$market"}}, "source", "indexer", "", "")'
    for kind in ("phantom", "absent")
)
_WHERE = "job, instance, source, market"
# An alert for a whole job has no instance, and BookSidecarAbsent has no job either.
_FIRING = 'ALERTS{service="dydx-book-sidecar", alertstate="firing", job=~"$job|", instance=~"$instance|"}'


def _delay(selector: str, window: str) -> str:
    return f"histogram_quantile(0.5, rate(dydx_stream_block_delay_seconds_bucket{{{selector}}}[{window}]))"


def _nodes() -> Placed:
    def each(expr: str) -> str:
        return f"max by (job, instance) ({expr})"

    up, over_range = f"dydx_stream_up{{{_NODES}}}", "[$__range:$__interval]"
    known = f"max_over_time({each(up)}{over_range})"
    states = (  # the first that holds
        ("stream down", "red", f"{up} == 0"),
        ("halted", "red", f"dydx_stream_chain_halted{{{_NODES}}} == 1"),
        ("stalled", "red", f"dydx_stream_stalled{{{_NODES}}} == 1"),
        ("lagging", "orange", f"dydx_stream_lag_blocks{{{_NODES}}} > 20"),
        ("behind", "orange", f"{block_age(_NODES)} > 60"),
        ("live", "green", up),
        ("down", "red", f"{known} or up{{{SIDECARS}}} == 0"),
    )
    state = " or ".join(f"0 * {each(condition)} + {at}" for at, (_, _, condition) in enumerate(states))
    words = {str(at): {"text": text, "color": color, "index": at} for at, (text, color, _) in enumerate(states)}
    trusted = f"(avg by (job, instance) (dydx_book_trusted{{{_NODE_BOOKS}}}) or 0 * {known})"
    share = {"unit": "percentunit", "decimals": 1, "custom.cellOptions": {"type": "color-text"}}
    share["thresholds"] = steps((None, "text"), (0, "red"), (0.9, "orange"), (0.999, "green"))
    named = {"mappings": [{"type": "value", "options": words}], "custom.cellOptions": {"type": "color-background"}}
    return columns(
        "Nodes",
        "Time trusted is the mean share of trusted books in the chosen range, and 0 while the sidecar is away. "
        "Delay is the median from a block's time to its receipt, over 5 minutes.",
        ("state", state, dict(named)),
        ("books trusted", trusted, share),
        ("time trusted", f"avg_over_time({trusted}{over_range})", share),
        ("height", each(f"dydx_stream_source_block_height{{{_NODES}}} > 0"), {"unit": "locale"}),
        ("block age", each(block_age(_NODES)), {"unit": "s", "decimals": 1}),
        ("delay", each(f"{_delay(_NODES, '5m')} >= 0"), {"unit": "s", "decimals": 1}),
        (None, f"max by (job, instance, version) (dydx_node_info{{{SIDECARS}}})", {}),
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
        tally("Unsynced", "Books with no snapshot.", f"sum(1 - dydx_book_synced{{{BOOKS}}})", "orange", width=3),
        tally(
            "Node crossed", "A healthy node's book never crosses.", f"sum(dydx_book_crossed{{{_NODE_BOOKS}}})", width=3
        ),
    ]


def _troubles() -> list[Placed]:
    troubles = " or ".join(
        f'label_replace(max by ({_WHERE}) ({condition}), "problem", "{problem}", "", "")'
        for problem, condition in (
            ("sidecar down", f"up{{{SIDECARS}}} == 0"),
            ("stream down", f"dydx_stream_up{{{STREAMS}}} == 0"),
            ("halted", f"dydx_stream_chain_halted{{{STREAMS}}} == 1"),
            ("stalled", f"dydx_stream_stalled{{{STREAMS}}} == 1 unless dydx_stream_chain_halted == 1"),
            ("lagging", f"dydx_stream_lag_blocks{{{STREAMS}}} > 20"),
            ("old block", f"{block_age()} > 60"),
            ("crossed", f"dydx_book_crossed{{{BOOKS}}} == 1"),
            ("phantom", f"{_PHANTOMS} > 0"),
            ("absent level", f"{_ABSENT} > 0"),
            ("unsynced", f"dydx_book_synced{{{BOOKS}}} == 0 and ignoring (market) dydx_stream_up == 1"),
        )
    )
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
    behind = f"max by (job) (dydx_stream_block_height) - on (job) group_right () ({height} > 0)"
    live = [
        graph(
            "Books trusted",
            "Their share.",
            "percentunit",
            f"avg by (instance, source) (dydx_book_trusted{{{BOOKS}}})",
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
            "Of the job. Scrape timing alone can account for an interval's worth.",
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
            f"sum by (instance, source) ({_PHANTOMS} + {_ABSENT})",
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
            ("CPU", "Of one core.", "percentunit", f"rate(process_cpu_seconds_total{{{SIDECARS}}}[$__rate_interval])"),
            ("Memory", "Resident.", "bytes", f"process_resident_memory_bytes{{{SIDECARS}}}"),
            ("Event loop lag", "The worst of each minute.", "s", f"dydx_sidecar_event_loop_lag_seconds{{{SIDECARS}}}"),
        )
    ]
    rows: list[str | tuple[int, list[Placed]]] = [
        "Which node can I trade on?",
        (6, [_nodes()]),
        "Is anything wrong now?",
        (3, _summary()),
        (6, _troubles()),
        "Are the streams live?",
        (6, live),
        (6, breaks),
        "Have the books been right?",
        (6, signals),
        (6, worst),
        (6, causes),
        "Would we know? Audits",
        (6, audits),
        "What does the sidecar cost?",
        (6, costs),
    ]
    return build(FLEET, "dYdX books / Fleet", "Is anything wrong, and where.", rows)
