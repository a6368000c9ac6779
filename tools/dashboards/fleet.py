"""Fleet: is anything wrong, and where."""

from tools.dashboards.parts import BOOKS, FLEET, SIDECARS, STREAMS, build, graph, listing, tally

_NODE_BOOKS = SIDECARS + ', source="node", market=~"$market"'
_INDEXER_BOOKS = SIDECARS + ', source="indexer", market=~"$market"'


def _increase(metric: str, selector: str, by: str, window: str = "$__rate_interval") -> str:
    return f"sum by ({by}) (increase({metric}{{{selector}}}[{window}]))"


def dashboard() -> str:
    where = "instance, source, market"
    now = [
        tally("Sidecars down", "Scrape targets that do not answer.", f"sum(1 - up{{{SIDECARS}}})"),
        tally("Streams down", "Sources with no open stream.", f"sum(1 - dydx_stream_up{{{STREAMS}}})"),
        tally(
            "Streams stalled", "Sources with a stream that has fallen silent.", f"sum(dydx_stream_stalled{{{STREAMS}}})"
        ),
        tally(
            "Books unsynced",
            "Books that are waiting for a snapshot.",
            f"sum(1 - dydx_book_synced{{{BOOKS}}})",
            "orange",
        ),
        tally("Node books crossed", "A healthy node's book never crosses.", f"sum(dydx_book_crossed{{{_NODE_BOOKS}}})"),
        tally(
            "Indexer books crossed",
            "Routine, unless it lasts.",
            f"sum(dydx_book_crossed{{{_INDEXER_BOOKS}}})",
            "yellow",
        ),
    ]
    troubles = " or ".join(
        f'label_replace(max by ({where}) ({condition}), "problem", "{problem}", "", "")'
        for problem, condition in (
            ("sidecar down", f"up{{{SIDECARS}}} == 0"),
            ("stream down", f"dydx_stream_up{{{STREAMS}}} == 0"),
            ("stalled", f"dydx_stream_stalled{{{STREAMS}}} == 1"),
            ("crossed", f"dydx_book_crossed{{{BOOKS}}} == 1"),
            ("unsynced", f"dydx_book_synced{{{BOOKS}}} == 0 and ignoring (market) dydx_stream_up == 1"),
        )
    )
    places = [
        listing("Wrong now", "Every sidecar, stream and book that is in trouble at this moment.", troubles, None),
        listing(
            "Most crossed",
            "Time spent crossed in the chosen range.",
            f"topk(20, {_increase('dydx_book_crossed_seconds_total', BOOKS, where, '$__range')} > 0)",
            "crossed for",
            "s",
        ),
        listing(
            "Most missing removals",
            "Orders and levels that were never removed, in the chosen range.",
            f"topk(20, {_increase('dydx_book_missing_removals_total', BOOKS, where, '$__range')} > 0)",
            "missing",
        ),
    ]
    by_stream = "{{instance}} {{source}}"

    def signal(title: str, description: str, metric: str, selector: str, label: str) -> tuple[object, int]:
        series = (_increase(metric, selector, f"instance, source, {label}") + " > 0", f"{by_stream} {{{{{label}}}}}")
        return graph(title, f"{description} Empty means none.", "none", series)

    signals = [
        graph(
            "Crossed books",
            "How many books are crossed, on average.",
            "none",
            (
                f"sum by (instance, source) (rate(dydx_book_crossed_seconds_total{{{BOOKS}}}[$__rate_interval]))",
                by_stream,
            ),
        ),
        signal("Missing removals", "By the kind of evidence.", "dydx_book_missing_removals_total", BOOKS, "kind"),
        signal("Stalls", "By cause.", "dydx_stream_stalls_total", STREAMS, "cause"),
    ]
    lengths = _increase("dydx_book_crossed_duration_seconds_bucket", STREAMS, "source, le")
    more_signals = [
        signal(
            "Uncross pops", "Levels that the uncrossed view dropped.", "dydx_book_uncross_pops_total", BOOKS, "side"
        ),
        signal(
            "Same-offset traps",
            "Crosses that age cannot settle.",
            "dydx_book_same_offset_traps_total",
            BOOKS,
            "outcome",
        ),
        graph(
            "Length of crossings",
            "The 90th percentile of the episodes that ended, over all markets.",
            "s",
            (f"histogram_quantile(0.9, {lengths})", "{{source}}"),
        ),
    ]
    height = f"dydx_stream_block_height{{{STREAMS}}}"
    streams = [
        graph(
            "Blocks behind",
            "Behind the highest of the job. Scrape timing alone can account for an interval's worth.",
            "none",
            (f"max by (job) (dydx_stream_block_height) - on (job) group_right () ({height} > 0)", by_stream),
        ),
        signal("Reconnects", "By reason.", "dydx_stream_reconnects_total", STREAMS, "reason"),
        signal(
            "Anomalies", "Messages that were unusable or made no sense.", "dydx_stream_anomalies_total", STREAMS, "kind"
        ),
    ]
    costs = [
        graph(
            "Messages",
            "Received from each source.",
            "mps",
            (f"rate(dydx_stream_messages_total{{{STREAMS}}}[$__rate_interval])", by_stream),
            width=6,
        ),
        graph(
            "CPU",
            "Of one core.",
            "percentunit",
            (f"rate(process_cpu_seconds_total{{{SIDECARS}}}[$__rate_interval])", "{{instance}}"),
            width=6,
        ),
        graph(
            "Memory", "Resident.", "bytes", (f"process_resident_memory_bytes{{{SIDECARS}}}", "{{instance}}"), width=6
        ),
        graph(
            "Event loop lag",
            "The worst of each minute.",
            "s",
            (f"dydx_sidecar_event_loop_lag_seconds{{{SIDECARS}}}", "{{instance}}"),
            width=6,
        ),
    ]
    rows = [(3, now), (8, places), (7, signals), (7, more_signals), (7, streams), (7, costs)]
    return build(FLEET, "dYdX books / Fleet", "Is anything wrong, and where.", rows)
