"""Market: one market's five signals, its prices, and the node against the Indexer."""

from tools.dashboards.parts import (
    BOOKS,
    MARKET,
    SIDECARS,
    STREAMS,
    Placed,
    build,
    events,
    freshness,
    graph,
    sparse,
    tally,
)

_BOOKS = BOOKS.replace('market=~"$market"', 'market="$market"')  # one value, which Grafana does not escape as a regex
_STREAM = "{{instance}} {{source}}"


def dashboard() -> str:
    def total(metric: str, selector: str = _BOOKS) -> str:
        return f"round(sum(increase({metric}{{{selector}}}[$__range])))"

    def best(side: str) -> str:
        return f'dydx_book_best_price{{{_BOOKS}, side="{side}"}}'

    in_range = "In the chosen range."
    totals = [
        tally("Unsynced", "Its books with no snapshot.", f"sum(1 - dydx_book_synced{{{_BOOKS}}})", width=3),
        *freshness(3),
        tally("Time crossed", in_range, total("dydx_book_crossed_seconds_total"), "orange", "s", 3),
        tally("Pops", in_range, total("dydx_book_uncross_pops_total"), "orange", width=3),
        tally("Traps", in_range, total("dydx_book_same_offset_traps_total"), "orange", width=3),
        tally("Missing removals", in_range, total("dydx_book_missing_removals_total"), "orange", width=3),
        tally("Stalls", f"{in_range} Of whole streams.", total("dydx_stream_stalls_total", STREAMS), "orange", width=3),
    ]
    prices = [
        graph(
            "Best prices",
            "Of the raw book.",
            "locale",
            (best("bid"), f"{_STREAM} bid"),
            (best("ask"), f"{_STREAM} ask"),
        ),
        graph(
            "Spread",
            "Over the best ask. At or below zero the book is crossed.",
            "percentunit",
            (f"1 - {best('bid')} / ignoring (side) {best('ask')}", _STREAM),
        ),
        sparse(
            "Age of the crossing",
            "The running episode.",
            f"dydx_book_crossed_age_seconds{{{_BOOKS}}}",
            ["instance", "source"],
            unit="s",
        ),
    ]
    signals = [
        events(
            "Uncross pops", "Levels that the uncrossed view dropped.", "dydx_book_uncross_pops_total", _BOOKS, "side", 6
        ),
        events("Same-offset traps", "By the larger side.", "dydx_book_same_offset_traps_total", _BOOKS, "outcome", 6),
        events("Missing removals", "By the kind of evidence.", "dydx_book_missing_removals_total", _BOOKS, "kind", 6),
        events("Stream stalls", "By cause.", "dydx_stream_stalls_total", STREAMS, "cause", 6),
    ]
    node, indexer = (f'dydx_stream_block_height{{{SIDECARS}, source="{source}"}}' for source in ("node", "indexer"))
    ours, both = f'{SIDECARS}, market="$market"', "Needs both sources"
    witness = [
        graph(
            "Distance of the mid prices",
            "Between the two uncrossed books.",
            "percentunit",
            (f"dydx_book_divergence_ratio{{{ours}}}", "{{instance}}"),
            width=6,
            least=0.0001,
            empty=both,
        ),
        sparse(
            "Blocks behind the node",
            "Of the Indexer's slowest connection.",
            f"(({node} > 0) - ignoring (source) ({indexer} > 0))",
            ["instance"],
            6,
        ),
        sparse(
            "Phantom levels", "The node has long lacked them.", f"dydx_book_phantom_levels{{{ours}}}", ["instance"], 6
        ),
        events(
            "The node's verdict on pops",
            "Confirmed where the node lacks the popped level too. Over all markets.",
            "dydx_book_uncross_verdicts_total",
            SIDECARS,
            "verdict",
            6,
        ),
    ]
    updated = f"dydx_book_last_update_timestamp_seconds{{{_BOOKS}}}"
    shape = [
        graph(
            "Levels", "In the raw book.", "none", (f"dydx_book_levels{{{_BOOKS}}}", f"{_STREAM} {{{{side}}}}"), least=5
        ),
        graph(
            "Since the last change",
            "One source climbing alone has frozen.",
            "s",
            (f"clamp_min(timestamp({updated}) - ({updated} > 0), 0)", _STREAM),
            least=5,
        ),
        graph(
            "Longest wait for an audit",
            "Over all markets.",
            "s",
            (f"dydx_book_audit_age_seconds{{{STREAMS}}}", _STREAM),
            least=60,
            empty="Audits are off or impossible",
        ),
    ]
    rows: list[str | tuple[int, list[Placed]]] = [
        "Can this book be trusted?",
        (3, totals),
        (8, prices),
        "What went wrong, and when?",
        (7, signals),
        "Does the Indexer agree with the node?",
        (7, witness),
        "Is it moving, and is it being checked?",
        (7, shape),
    ]
    return build(MARKET, "dYdX books / Market", "One market's signals and prices, node against Indexer.", rows)
