"""Market: one market's five signals, its prices, and the node against the Indexer."""

from tools.dashboards.parts import (
    BOOKS,
    MARKET,
    SIDECARS,
    STREAMS,
    Placed,
    book_signals,
    build,
    events,
    freshness,
    graph,
    indexer_levels,
    kinds,
    of_sidecar,
    sparse,
    tally,
)

_BOOKS = BOOKS.replace('market=~"$market"', 'market="$market"')  # one value, which Grafana does not escape as a regex


def dashboard() -> str:
    def total(metric: str, selector: str = _BOOKS) -> str:
        return f"round(sum(increase({metric}{{{selector}}}[$__range])))"

    def best(side: str) -> str:
        return f'dydx_book_best_price{{{_BOOKS}, side="{side}"}}'

    ours, both = f'{SIDECARS}, market="$market"', "Needs both sources"

    in_range = "In the chosen range."
    totals = [
        tally("Untrusted", "Its books that are not trusted now.", f"sum(1 - dydx_book_trusted{{{_BOOKS}}})", width=3),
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
            "Of the raw books: the median over the chosen sidecars, beside the oracle.",
            "locale",
            *((f"quantile by (source) (0.5, {best(side)})", f"{{{{source}}}} {side}") for side in ("bid", "ask")),
            (f"quantile(0.5, dydx_oracle_price{{{ours}}})", "oracle"),
            width=12,
        ),
        graph(
            "Spread",
            "Over the best ask. At or below zero the book is crossed.",
            "percentunit",
            f"1 - {best('bid')} / ignoring (side) {best('ask')}",
            width=6,
        ),
        sparse("Age of the crossing", "The running episode.", f"dydx_book_crossed_age_seconds{{{_BOOKS}}}", 6, "s"),
    ]
    signals = [
        *book_signals(_BOOKS),
        events("Stream stalls", "Of whole streams.", "dydx_stream_stalls_total", STREAMS, 6),
    ]
    details = [
        kinds(
            "Their kinds",
            ("pop", f"dydx_book_uncross_pops_total{{{_BOOKS}}}", "side"),
            ("trap", f"dydx_book_same_offset_traps_total{{{_BOOKS}}}", "outcome"),
            ("missing", f"dydx_book_missing_removals_total{{{_BOOKS}}}", "kind"),
            ("stall", f"dydx_stream_stalls_total{{{STREAMS}}}", "cause"),
        ),
        kinds(
            "The node's verdict on pops, over all markets",
            ("pop", f"dydx_book_uncross_verdicts_total{{{SIDECARS}}}", "verdict"),
            zeros=True,
        ),
    ]
    node, indexer = (f'dydx_stream_block_height{{{SIDECARS}, source="{source}"}}' for source in ("node", "indexer"))
    witness = [
        graph(
            "Distance of the mid prices",
            "Between the two uncrossed books.",
            "percentunit",
            of_sidecar(f"dydx_book_divergence_ratio{{{ours}}}"),
            width=6,
            least=0.0001,
            empty=both,
        ),
        sparse(
            "Blocks behind the node",
            "Of the Indexer's slowest connection.",
            f"(({node} > 0) - ignoring (source) group_right () ({indexer} > 0))",
            6,
        ),
        sparse("Phantom levels", "Indexer levels that the node has long lacked.", indexer_levels("phantom", ours), 6),
        sparse("Absent levels", "Node levels that the Indexer has long lacked.", indexer_levels("absent", ours), 6),
    ]
    updated = f"dydx_book_last_update_timestamp_seconds{{{_BOOKS}}}"
    shape = [
        graph(
            "Levels",
            "On both sides of the raw book.",
            "none",
            f"sum without (side) (dydx_book_levels{{{_BOOKS}}})",
            least=5,
        ),
        graph(
            "Since the last change",
            "If this climbs for only one source, that source has frozen.",
            "s",
            f"clamp_min(timestamp({updated}) - ({updated} > 0), 0)",
            least=5,
        ),
        graph(
            "Longest wait for an audit",
            "Over all markets.",
            "s",
            f"dydx_book_audit_age_seconds{{{STREAMS}}}",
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
        (6, details),
        "Does the Indexer agree with the node?",
        (7, witness),
        "Is it moving, and is it being checked?",
        (7, shape),
    ]
    return build(MARKET, "dYdX books / Market", "One market's signals and prices, node against Indexer.", rows)
