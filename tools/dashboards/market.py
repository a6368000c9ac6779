"""Market: one market's five signals, its prices, and the node against the Indexer."""

from tools.dashboards.parts import BOOKS, MARKET, SIDECARS, STREAMS, build, graph, tally

_BOOKS = BOOKS.replace('market=~"$market"', 'market="$market"')  # one value, which Grafana does not escape as a regex
_STREAM = "{{instance}} {{source}}"


def dashboard() -> str:
    def total(metric: str, selector: str = _BOOKS) -> str:
        return f"sum(increase({metric}{{{selector}}}[$__range]))"

    def over_time(metric: str, label: str, selector: str = _BOOKS) -> tuple[str, str]:
        return f"increase({metric}{{{selector}}}[$__rate_interval])", f"{_STREAM} {{{{{label}}}}}"

    def best(side: str) -> str:
        return f'dydx_book_best_price{{{_BOOKS}, side="{side}"}}'

    in_range = "In the chosen range."
    totals = [
        tally(
            "Unsynced",
            "Books of this market that are waiting for a snapshot.",
            f"sum(1 - dydx_book_synced{{{_BOOKS}}})",
        ),
        tally("Time crossed", in_range, total("dydx_book_crossed_seconds_total"), "orange", "s"),
        tally("Uncross pops", in_range, total("dydx_book_uncross_pops_total"), "orange"),
        tally("Same-offset traps", in_range, total("dydx_book_same_offset_traps_total"), "orange"),
        tally("Missing removals", in_range, total("dydx_book_missing_removals_total"), "orange"),
        tally(
            "Stream stalls",
            f"{in_range} A stall is of a whole stream.",
            total("dydx_stream_stalls_total", STREAMS),
            "orange",
        ),
    ]
    prices = [
        graph(
            "Best prices", "Of the raw book.", "none", (best("bid"), f"{_STREAM} bid"), (best("ask"), f"{_STREAM} ask")
        ),
        graph(
            "Spread",
            "Over the best ask. At or below zero the book is crossed.",
            "percentunit",
            (f"1 - {best('bid')} / ignoring (side) {best('ask')}", _STREAM),
        ),
        graph(
            "Age of the crossing",
            "The running episode, or zero.",
            "s",
            (f"dydx_book_crossed_age_seconds{{{_BOOKS}}}", _STREAM),
        ),
    ]
    signals = [
        graph(
            "Uncross pops",
            "Levels that the uncrossed view dropped.",
            "none",
            over_time("dydx_book_uncross_pops_total", "side"),
            width=6,
        ),
        graph(
            "Same-offset traps",
            "By which side was larger.",
            "none",
            over_time("dydx_book_same_offset_traps_total", "outcome"),
            width=6,
        ),
        graph(
            "Missing removals",
            "By the kind of evidence.",
            "none",
            over_time("dydx_book_missing_removals_total", "kind"),
            width=6,
        ),
        graph("Stream stalls", "By cause.", "none", over_time("dydx_stream_stalls_total", "cause", STREAMS), width=6),
    ]
    node, indexer = (f'dydx_stream_block_height{{{SIDECARS}, source="{source}"}}' for source in ("node", "indexer"))
    witness = [
        graph(
            "Indexer against node: price",
            "The distance between the uncrossed mid prices. Needs both sources.",
            "percentunit",
            (f'dydx_book_divergence_ratio{{{SIDECARS}, market="$market"}}', "{{instance}}"),
        ),
        graph(
            "Indexer against node: blocks",
            "How far the Indexer is behind.",
            "none",
            (f"({node} > 0) - ignoring (source) ({indexer} > 0)", "{{instance}}"),
        ),
        graph(
            "Indexer against node: pops",
            "Confirmed where the node lacks the popped level too. Over all markets.",
            "none",
            (
                f"sum by (verdict) (increase(dydx_book_uncross_verdicts_total{{{SIDECARS}}}[$__rate_interval]))",
                "{{verdict}}",
            ),
        ),
    ]
    updated = f"dydx_book_last_update_timestamp_seconds{{{_BOOKS}}}"
    shape = [
        graph(
            "Levels", "In the raw book.", "none", (f"dydx_book_levels{{{_BOOKS}}}", f"{_STREAM} {{{{side}}}}"), width=12
        ),
        graph(
            "Since the last change",
            "One source climbing alone has frozen.",
            "s",
            (f"timestamp({updated}) - ({updated} > 0)", _STREAM),
            width=12,
        ),
    ]
    rows = [(3, totals), (8, prices), (7, signals), (7, witness), (7, shape)]
    return build(MARKET, "dYdX books / Market", "One market's signals and prices, node against Indexer.", rows)
