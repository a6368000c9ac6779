"""Fleet: is anything wrong, and where."""

from tools.dashboards.parts import (
    BOOKS,
    FLEET,
    SIDECARS,
    STREAMS,
    Placed,
    block_age,
    build,
    events,
    freshness,
    graph,
    listing,
    sparse,
    tally,
)

_NODE_BOOKS = SIDECARS + ', source="node", market=~"$market"'
_PHANTOMS = f'dydx_book_phantom_levels{{{SIDECARS}, market=~"$market"}}'
_STREAM = "{{instance}} {{source}}"
_WHERE = "instance, source, market"
# An alert for a whole job has no instance, and BookSidecarAbsent has no job either.
_FIRING = 'ALERTS{service="dydx-book-sidecar", alertstate="firing", job=~"$job|", instance=~"$instance|"}'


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
            (
                "phantom",
                f'label_replace({_PHANTOMS} > 0, "source", "indexer", "", "")',
            ),
            ("unsynced", f"dydx_book_synced{{{BOOKS}}} == 0 and ignoring (market) dydx_stream_up == 1"),
        )
    )
    firing = f"max by (alertname, severity, instance, market) ({_FIRING})"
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
        sparse(
            "Stream behind its source", "In blocks.", f"dydx_stream_lag_blocks{{{STREAMS}}}", ["instance", "source"]
        ),
        graph("Age of the latest block", "By the source's own word.", "s", (block_age(), _STREAM), least=10),
        sparse(
            "Blocks behind the best",
            "Behind the highest of the job. Scrape timing alone can account for an interval's worth.",
            f"({behind})",
            ["instance", "source"],
        ),
    ]
    breaks = [
        events("Stalls", "By cause.", "dydx_stream_stalls_total", STREAMS, "cause"),
        events("Reconnects", "By reason.", "dydx_stream_reconnects_total", STREAMS, "reason"),
        events(
            "Anomalies", "Messages that were unusable or made no sense.", "dydx_stream_anomalies_total", STREAMS, "kind"
        ),
    ]
    signals = [
        events("Crossings", "Episodes begun.", "dydx_book_crossings_total", BOOKS, None, 6),
        events("Missing removals", "By the kind of evidence.", "dydx_book_missing_removals_total", BOOKS, "kind", 6),
        events(
            "Uncross pops", "Levels that the uncrossed view dropped.", "dydx_book_uncross_pops_total", BOOKS, None, 6
        ),
        events(
            "Same-offset traps", "Crosses that age cannot settle.", "dydx_book_same_offset_traps_total", BOOKS, None, 6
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
            (f"dydx_book_audit_age_seconds{{{STREAMS}}}", _STREAM),
            least=60,
            empty="Audits are off or impossible",
        ),
        events(
            "Audits that differed or failed",
            "One that differs has found something.",
            "dydx_book_audits_total",
            STREAMS + ', result!="agreed"',
            "result",
        ),
        sparse(
            "Phantom levels",
            "Levels that the Indexer holds and the node has long lacked. Needs both sources.",
            f"sum by (instance) ({_PHANTOMS})",
            ["instance"],
        ),
    ]
    costs = [
        graph(title, description, unit, (query, legend), width=6, least=0)
        for title, description, unit, query, legend in (
            (
                "Messages",
                "From each source.",
                "mps",
                f"rate(dydx_stream_messages_total{{{STREAMS}}}[$__rate_interval])",
                _STREAM,
            ),
            (
                "CPU",
                "Of one core.",
                "percentunit",
                f"rate(process_cpu_seconds_total{{{SIDECARS}}}[$__rate_interval])",
                "{{instance}}",
            ),
            ("Memory", "Resident.", "bytes", f"process_resident_memory_bytes{{{SIDECARS}}}", "{{instance}}"),
            (
                "Event loop lag",
                "The worst of each minute.",
                "s",
                f"dydx_sidecar_event_loop_lag_seconds{{{SIDECARS}}}",
                "{{instance}}",
            ),
        )
    ]
    rows: list[str | tuple[int, list[Placed]]] = [
        "Is anything wrong now?",
        (3, _summary()),
        (6, _troubles()),
        "Are the streams live?",
        (6, live),
        (6, breaks),
        "Have the books been right?",
        (6, signals),
        (6, worst),
        "Would we know? Audits",
        (6, audits),
        "What does the sidecar cost?",
        (6, costs),
    ]
    return build(FLEET, "dYdX books / Fleet", "Is anything wrong, and where.", rows)
