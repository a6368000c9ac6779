"""The cases in alerts/tests/, for `promtool test rules`. Series have a sample every 30 s."""

from typing import Any, NamedTuple

import yaml

Series = dict[str, str]

_NODE, _INDEXER = 'source="node"', 'source="indexer"'
_BOOK = 'market="BTC-USD"'
_NODE_BOOK, _INDEXER_BOOK = f"{_NODE}, {_BOOK}", f"{_INDEXER}, {_BOOK}"
_SAMPLES = 90
_UP = "dydx_stream_up"
_CALM = ("stream_stalled", "stream_idle", "stream_chain_halted", "stream_lag_blocks", "book_audit_age_seconds")


def _of(metric: str, labels: str, values: str, instance: str = "a") -> Series:
    selector = ", ".join(filter(None, ['job="book-sidecar"', f'instance="{instance}"', labels]))
    return {f"{metric}{{{selector}}}": values}


def _steady(value: float) -> str:
    return f"{value}x{_SAMPLES}"


def _rising(start: float, step: float) -> str:
    return f"{start}+{step}x{_SAMPLES}"


def _spell(usual: float | str, unusual: float | str, seconds: int) -> str:
    """`unusual` from the first sample that shows it until `seconds` later."""
    return f"{usual}x9 {unusual}x{seconds // 30} {usual}x{_SAMPLES}"


def _jump(by: float) -> str:
    return f"0x9 {by}x{_SAMPLES}"


def _lasting(metric: str, labels: str, usual: float, unusual: float, seconds: int) -> list[Series]:
    return [_of(metric, labels, _spell(usual, unusual, length)) for length in (seconds, seconds - 30)]


def _counted(metric: str, labels: str, enough: float, too_few: float) -> list[Series]:
    return [_of(metric, labels, _jump(by)) for by in (enough, too_few)]


def _healing(labels: str, seconds_a_sample: float) -> Series:
    """Crossed for a little of every interval, and never at a scrape."""
    return _of("dydx_book_crossed_seconds_total", labels, _rising(0, seconds_a_sample))


def _connected(*instances: str) -> Series:
    """The rules compare only sidecars that have a source."""
    return {name: values for each in instances for name, values in _of(_UP, _NODE, _steady(1), each).items()}


def _heights(ours: str, theirs: int, heard: str = _rising(0, 30)) -> Series:
    return (
        _connected(*"ab")
        | _of("dydx_stream_block_height", _NODE, ours)
        | _of("dydx_stream_last_message_timestamp_seconds", _NODE, heard)
        | _of("dydx_stream_block_height", _NODE, _rising(theirs, 27), instance="b")
    )


def _lag(indexer: str) -> Series:
    return _of("dydx_stream_block_height", _NODE, _rising(1000, 27)) | _of(
        "dydx_stream_block_height", _INDEXER, indexer
    )


def _frozen(updated: str, node_price: str, synced: int = 1) -> Series:
    return (
        _of("dydx_book_last_update_timestamp_seconds", _INDEXER_BOOK, updated)
        | _of("dydx_book_synced", _INDEXER_BOOK, _steady(synced))
        | _of("dydx_book_best_price", f'{_NODE_BOOK}, side="bid"', node_price)
    )


def _flapping(reason: str, times: int, connections: int) -> Series:
    reconnects = _of("dydx_stream_reconnects_total", f'{_INDEXER}, reason="{reason}"', _jump(times))
    return reconnects | _of("dydx_stream_connections", f'{_INDEXER}, state="open"', _steady(connections))


def _absent(seconds: int) -> Series:
    return _of("dydx_sidecar_build_info", "", f"1x9 stale _x{seconds // 30} 1x{_SAMPLES}")


def _job_absent(seconds: int) -> Series:
    return _of("up", "", f"1x9 stale _x{seconds // 30} 1x{_SAMPLES}") | {'up{job="book-sidecar-testnet"}': _steady(1)}


def _halted(seconds: int, highest: int) -> Series:
    ours = _connected(*"ab") | _of("dydx_stream_chain_halted", _NODE, _spell(0, 1, seconds))
    ours |= _of("dydx_stream_source_block_height", _NODE, _steady(1000))
    return ours | _of("dydx_stream_source_block_height", _NODE, _steady(highest), instance="b")


def _peers(ours: float, theirs: tuple[float, ...], metric: str) -> Series:
    series = _connected(*"abcd")
    for instance, value in zip("abcd", (ours, *theirs), strict=False):
        for side in ("bid", "ask"):
            series |= _of(metric, f'{_NODE_BOOK}, side="{side}"', _steady(value), instance)
    return series


def _oracle(age: int, stalled: int = 0) -> Series:
    return (
        _of("dydx_oracle_last_update_timestamp_seconds", "", _rising(-age, 30))
        | _of(_UP, _NODE, _steady(1))
        | _of("dydx_stream_stalled", _NODE, _steady(stalled))
        | _of("dydx_stream_block_height", _NODE, _rising(1000, 27))
    )


def _untrusted(seconds: int, books: int = 2, block_time: str = _rising(0, 30)) -> Series:
    """One of the node's books is untrusted for so long."""
    series = _of("dydx_book_trusted", _NODE_BOOK, _spell(1, 0, seconds)) | _of(_BLOCK_TIME, _NODE, block_time)
    for other in range(1, books):
        series |= _of("dydx_book_trusted", f'{_NODE}, market="{other}"', _steady(1))
    return series


def _restarts(times: int) -> Series:
    starts = " ".join(f"{at}x3" for at in range(times + 1))
    return _of("process_start_time_seconds", "", starts) | _of("dydx_sidecar_build_info", "", _steady(1))


_BLOCK_TIME = "dydx_stream_block_timestamp_seconds"
_ANOMALIES, _MISSING = "dydx_stream_anomalies_total", "dydx_book_missing_removals_total"
_POPS, _TRAPS = "dydx_book_uncross_pops_total", "dydx_book_same_offset_traps_total"

# For each alert, what makes it fire, and then each thing that falls just short.
CASES: dict[str, list[Series]] = {
    "BookSidecarDown": _lasting("up", "", 1, 0, 120),
    "BookSidecarRestarting": [_restarts(5), _restarts(4)],
    "OraclePricesStale": [_oracle(301), _oracle(300), _oracle(301, stalled=1)],
    "NodePriceOffPeers": [
        _peers(ours, theirs, "dydx_book_best_price")
        for ours, theirs in ((994, (1000, 1000)), (996, (1000, 1000)), (900, (1000,)), (900, (900, 1000, 1000)))
    ],
    "NodeThinnerThanPeers": [
        _peers(ours, theirs, "dydx_book_levels")
        for ours, theirs in ((69, (100, 100)), (70, (100, 100)), (10, (100,)), (1, (9, 9)))
    ],
    "BookSidecarAbsent": [_absent(300), _absent(270), _of("up", "", _steady(0))],
    "BookSidecarOverloaded": [
        *_lasting("dydx_sidecar_event_loop_lag_seconds", "", 0, 1.1, 600),
        _of("dydx_sidecar_event_loop_lag_seconds", "", _steady(1)),
    ],
    "BookSidecarCannotSaveEvidence": _counted("dydx_sidecar_write_errors_total", 'what="incidents"', 1, 0),
    "BookSidecarJobAbsent": [_job_absent(300), _job_absent(270), _of("up", "", "1x9 stale")],
    "BookSidecarNothingToWatch": _lasting("dydx_stream_idle", _NODE, 0, 1, 300),
    "NodeBooksUntrusted": [
        _untrusted(300, block_time=_rising(-600, 30)),
        _untrusted(270),
        _untrusted(600, books=3),
        _untrusted(900, block_time=_rising(-600, 33)),
    ],
    "BookUntrusted": _lasting("dydx_book_trusted", _INDEXER_BOOK, 1, 0, 900),
    "SourcesOnDifferentChains": _lasting("dydx_sidecar_chains_differ", "", 0, 1, 60),
    "ChainHalted": [_halted(30, 1003), _halted(0, 1003), _halted(600, 1004)],
    "AuditsFallingBehind": [_of("dydx_book_audit_age_seconds", _NODE, _steady(age)) for age in (10_801, 10_800)],
    "NodeCrashLooping": [_of(_UP, _NODE, f"1x20 {'0 0 0 1 ' * times} {_steady(1)}") for times in (3, 2)]
    + [_of(_UP, _NODE, f"1x20 {'0 1x6 ' * 3} {_steady(1)}")],
    "NodeStreamLagging": _lasting("dydx_stream_lag_blocks", _NODE, 20, 21, 180),
    "NodeFallingBehind": [_of(_BLOCK_TIME, _NODE, _rising(-100, step)) for step in (27, 30, 31, 0)],
    "IndexerFrozen": [
        _of("dydx_stream_stalled", _INDEXER, _spell(0, 1, seconds))
        | _of("dydx_stream_stalls_total", f'{_INDEXER}, cause="{cause}"', _jump(1))
        for seconds, cause in ((60, "frozen"), (30, "frozen"), (600, "silent"))
    ],
    "IndexerConnectionLagging": _lasting("dydx_stream_lag_blocks", _INDEXER, 20, 21, 180),
    "IndexerBehindClock": [_of(_BLOCK_TIME, _INDEXER, _rising(-age, 30)) for age in (61, 60)],
    "IndexerWrongBestPrice": _counted("dydx_book_wrong_best_prices_total", _INDEXER_BOOK, 1, 0),
    "IndexerLostRemovals": _counted(_MISSING, f'{_INDEXER_BOOK}, kind="audit"', 50, 49),
    "IndexerPhantomLevels": _lasting("dydx_book_phantom_levels", _BOOK, 24, 25, 300),
    "BookNotSynced": _lasting("dydx_book_synced", _INDEXER_BOOK, 1, 0, 300),
    "StreamStallsRecurring": _counted("dydx_stream_stalls_total", f'{_NODE}, cause="silent"', 3, 2),
    "StreamFlapping": [
        _flapping("ended", 5, 1),
        _flapping("ended", 4, 1),
        _flapping("ended", 40, 10),
        _flapping("unreachable", 100, 1),
    ],
    "StreamUndecodable": [
        *_counted(_ANOMALIES, f'{_NODE}, kind="undecodable"', 1, 0),
        _of(_ANOMALIES, f'{_NODE}, kind="duplicate_update"', _rising(0, 100)),
    ],
    "NodeBookCrossed": [
        _healing(_NODE_BOOK, 0.51),
        _of("dydx_book_crossed_seconds_total", _NODE_BOOK, _jump(4.4)),
        _healing(_INDEXER_BOOK, 30),
    ],
    "NodeStreamStalled": [
        *_lasting("dydx_stream_stalled", _NODE, 0, 1, 30),
        _of("dydx_stream_stalled", _INDEXER, _steady(1)),
    ],
    "NodeStreamDown": _lasting("dydx_stream_up", _NODE, 1, 0, 120),
    "NodeNeverSynced": [
        *_lasting("dydx_book_synced", _NODE_BOOK, 1, 0, 300),
        _of("dydx_book_synced", _NODE_BOOK, _steady(0))
        | _of("dydx_book_synced", f'{_NODE}, market="ETH-USD"', _steady(1)),
    ],
    "NodeUncrossPops": _counted(_POPS, f'{_NODE_BOOK}, side="bid"', 1, 0),
    "NodeSameOffsetTraps": _counted(_TRAPS, f'{_NODE_BOOK}, outcome="equal"', 1, 0),
    "NodeMissingRemovals": _counted(_MISSING, f'{_NODE_BOOK}, kind="expired"', 1, 0),
    "NodeStreamInconsistent": [
        *_counted(_ANOMALIES, f'{_NODE}, kind="lost_placement"', 1, 0),
        _of(_ANOMALIES, f'{_NODE}, kind="duplicate_update"', _rising(0, 100)),
    ],
    "NodeBehindFleet": [
        _heights(_rising(1000, 27), 1051),
        _heights(_rising(1000, 27), 1050),
        _heights(_steady(0), 1000),
        _heights(_steady(1000), 1000, heard=_steady(0)),
    ],
    "NodeBehindClock": [_of("dydx_stream_block_timestamp_seconds", _NODE, _rising(-age, 30)) for age in (61, 60)],
    "IndexerStreamDown": _lasting("dydx_stream_up", _INDEXER, 1, 0, 300),
    "IndexerStreamStalled": _lasting("dydx_stream_stalled", _INDEXER, 0, 1, 300),
    "IndexerBookCrossedLong": [_healing(_INDEXER_BOOK, 10.1), _healing(_INDEXER_BOOK, 9.8)],
    "IndexerBookCrossedOften": _counted("dydx_book_crossings_total", _INDEXER_BOOK, 200, 195),
    "IndexerUncrossPops": _counted(_POPS, f'{_INDEXER_BOOK}, side="ask"', 2000, 1950),
    "IndexerSameOffsetTraps": _counted(_TRAPS, f'{_INDEXER_BOOK}, outcome="equal"', 50, 49),
    "IndexerStaleLevels": _counted(_MISSING, f'{_INDEXER_BOOK}, kind="stale_level"', 100, 98),
    "IndexerLagging": [_lag(_rising(969, 27)), _lag(_rising(970, 27)), _lag(_steady(0))],
    "IndexerDiverging": [
        *_lasting("dydx_book_divergence_ratio", _BOOK, 0, 0.0051, 300),
        _of("dydx_book_divergence_ratio", _BOOK, _steady(0.005)),
    ],
    "IndexerMarketFrozen": [
        _frozen(_rising(-301, 30), _rising(100, 1)),
        _frozen(_rising(-300, 30), _rising(100, 1)),
        _frozen(_steady(0), f"100x20 101 102 103x{_SAMPLES}"),
        _frozen(_steady(0), _rising(100, 1), synced=0),
    ],
}


def restart() -> Series:
    """A sidecar with a troubled past is away for a minute, and comes back with every counter at zero."""

    def across(before: str, after: str) -> str:
        return f"{before} stale _ {after}"

    series = _of("up", "", f"1x40 0 0 1x{_SAMPLES}") | _of("dydx_sidecar_build_info", "", across("1x40", _steady(1)))
    series |= _of("dydx_stream_block_height", _NODE, _rising(1000, 27), instance="b")
    series |= _of("dydx_sidecar_event_loop_lag_seconds", "", across("0x40", f"2 2 {_steady(0)}"))
    series |= _of("dydx_sidecar_write_errors_total", 'what="incidents"', across("7x40", _steady(0)))
    series |= _of("dydx_book_divergence_ratio", _BOOK, across("0x40", f"_ {_steady(0)}"))
    series |= _of("process_start_time_seconds", "", across("-9000x40", _steady(1290)))
    series |= _of("dydx_book_phantom_levels", _BOOK, across("0x40", _steady(0)))
    series |= _of("dydx_oracle_last_update_timestamp_seconds", "", across("0+30x40", f"_ {_rising(1320, 30)}"))
    series |= _of("dydx_node_info", 'chain_id="dydx-mainnet-1"', across("1x40", f"_ {_steady(1)}"))
    series |= _of("dydx_sidecar_chains_differ", "", across("0x40", _steady(0)))
    series |= _of("dydx_sidecar_data_dir_busy", "", across("0x40", f"1 {_steady(0)}"))
    for source in (_NODE, _INDEXER):
        book, clock = f"{source}, {_BOOK}", across("0+30x40", f"0 {_rising(1320, 30)}")
        for metric, labels in (
            ("dydx_stream_stalls_total", f'{source}, cause="silent"'),
            ("dydx_stream_reconnects_total", f'{source}, reason="ended"'),
            (_ANOMALIES, f'{source}, kind="undecodable"'),
            (_ANOMALIES, f'{source}, kind="overfill"'),
            ("dydx_book_crossed_seconds_total", book),
            ("dydx_book_crossings_total", book),
            ("dydx_book_wrong_best_prices_total", book),
            (_POPS, f'{book}, side="bid"'),
            (_TRAPS, f'{book}, outcome="equal"'),
            (_MISSING, f'{book}, kind="stale_level"'),
        ):
            series |= _of(metric, labels, across("9000x40", _steady(0)))
        for metric, labels, values in (
            (_UP, source, across("1x40", f"0 {_steady(1)}")),
            ("dydx_book_levels", f'{book}, side="bid"', across("50x40", f"0 {_steady(50)}")),
            ("dydx_book_synced", book, across("1x40", f"0 {_steady(1)}")),
            ("dydx_book_trusted", book, across("1x40", f"0 {_steady(1)}")),
            ("dydx_stream_untrusted_books", f'{source}, reason="unconfirmed"', across("0x40", _steady(0))),
            *((f"dydx_{name}", source, across("0x40", _steady(0))) for name in _CALM),
            ("dydx_stream_source_block_height", source, across("1000+27x40", f"0 {_rising(2188, 27)}")),
            ("dydx_stream_connections", f'{source}, state="open"', across("1x40", f"0 {_steady(1)}")),
            ("dydx_stream_block_height", source, across("1000+27x40", f"0 {_rising(2188, 27)}")),
            ("dydx_book_best_price", f'{book}, side="bid"', across("100+1x40", f"_ {_rising(150, 1)}")),
            ("dydx_stream_last_message_timestamp_seconds", source, clock),
            ("dydx_stream_block_timestamp_seconds", source, clock),
            ("dydx_book_last_update_timestamp_seconds", book, clock),
        ):
            series |= _of(metric, labels, values)
    return series


class _Case(NamedTuple):
    job: str
    series: Series
    alerts: str  # a selector's matchers
    fires: bool


def _test(name: str, cases: list[_Case]) -> dict[str, Any]:
    """Each case is a job of its own, so that one run of the rules serves them all."""
    series = [
        {"series": selector.replace('job="book-sidecar"', f'job="{case.job}"'), "values": values}
        for case in cases
        for selector, values in case.series.items()
    ]
    checks = [
        {
            "expr": f'count(count_over_time(ALERTS{{{case.alerts}, job=~"{case.job}|", alertstate="firing"}}[1h]))',
            "eval_time": "44m",
            "exp_samples": [{"labels": "{}", "value": 1}] * case.fires,
        }
        for case in cases
    ]
    return {"name": name, "interval": "30s", "input_series": series, "promql_expr_test": checks}


def render() -> str:
    cases = [
        _Case(f"book-sidecar-{alert}-{f'quiet-{at}' if at else 'fires'}", series, f'alertname="{alert}"', not at)
        for alert, all_series in CASES.items()
        for at, series in enumerate(all_series)
    ]
    alone = [case for case in cases if "Absent" in case.job]  # these are about there being no other job
    tests = [_test(case.job, [case]) for case in alone]
    tests.append(_test("every other alert", [case for case in cases if case not in alone]))
    tests.append(_test("nothing fires across a restart", [_Case("book-sidecar", restart(), 'alertname=~".+"', False)]))
    document = {"rule_files": ["../book-sidecar.rules.yml"], "evaluation_interval": "30s", "tests": tests}
    return "# Generated by `make generate` from tools/rule_tests.py.\n" + yaml.safe_dump(
        document, sort_keys=False, width=200
    )
