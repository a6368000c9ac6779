"""On-call stories, played through the shipped rules with promtool. Each counts the pages and warnings that it gives."""

import pytest
import yaml

from tests.support.process import ROOT, run

STEP, END = 10, 2200  # seconds


def sidecar(instance="a", job="book-sidecar", pod="1", since=0, until=END, sources=("node",), **changes):
    """The series of a healthy sidecar that is a target from `since` to `until`. A change is a function of the time."""

    def height(t):
        return 1000 + t

    series = {
        ("up", ""): lambda t: 1,
        ("dydx_sidecar_build_info", ""): lambda t: 1,
        ("process_start_time_seconds", ""): lambda t: since - 8 if since else -9999,
    }
    for source in sources:
        of = {
            "stream_up": lambda t: 1,
            "stream_stalled": lambda t: 0,
            "stream_chain_halted": lambda t: 0,
            "stream_lag_blocks": lambda t: 0,
            "stream_block_height": height,
            "stream_source_block_height": height,
            "stream_block_timestamp_seconds": lambda t: t,
            "stream_stalls_total": lambda t: 0,
            "stream_connections": lambda t: 1,
            "book_crossed_seconds_total": lambda t: 0,
        } | changes
        extra = {"stream_stalls_total": ',cause="silent"', "book_crossed_seconds_total": ',market="BTC-USD"'}
        series |= {(f"dydx_{name}", f',source="{source}"{extra.get(name, "")}'): values for name, values in of.items()}
    labels = f'job="{job}",namespace="dydx",instance="{instance}",pod="{instance}-{pod}"'
    return [
        {
            "series": f"{name}{{{labels}{more}}}",
            "values": " ".join(
                str(values(t)) if since <= t < until else "stale" if t == until else "_" for t in range(0, END, STEP)
            ),
        }
        for (name, more), values in series.items()
    ]


def stopped(at, until=END, *, silent_too=True):
    """A source whose height stands still."""

    def clock(t):
        return at if at <= t < until else t

    def stalled(t):
        return int(silent_too and at + 10 <= t < until)

    return {
        "stream_stalled": stalled,
        "stream_chain_halted": stalled,
        "stream_block_height": lambda t: 1000 + clock(t),
        "stream_source_block_height": lambda t: 1000 + clock(t),
        "stream_block_timestamp_seconds": clock,
    }


def upgrade():
    """The chain halts for 20 minutes. Meanwhile each pod is replaced, and its node takes 5 minutes to start."""
    halt, series = stopped(600, 1800), []
    starting = {name: lambda t, values=values: values(t) * (t >= 1300) for name, values in halt.items()}
    del starting["stream_block_timestamp_seconds"]
    for instance in "abc":
        series += sidecar(instance, until=900, **halt)
        series += sidecar(instance, pod="2", since=1000, **halt | starting, stream_up=lambda t: int(t >= 1300))
    return series


STORIES = {
    "a node in a crash loop": (
        sidecar(stream_up=lambda t: int(t < 600 or t % 120 >= 80)),
        {"NodeCrashLooping": 1},
    ),
    "a restart of 60 s": (
        sidecar(
            stream_up=lambda t: int(not 600 <= t < 660),
            stream_block_timestamp_seconds=lambda t: t if t < 600 else min(t, 600 + 3 * max(t - 660, 0)),
        ),
        {},
    ),
    "a node that falls ever further behind": (
        sidecar(stream_block_timestamp_seconds=lambda t: t if t < 600 else 600 + 0.7 * (t - 600)),
        {"NodeFallingBehind": 1, "NodeBehindClock": 1},
    ),
    "a node that is catching up, and its stream after it": (
        sidecar(
            stream_block_timestamp_seconds=lambda t: min(t, 5 * t - 6000),
            stream_lag_blocks=lambda t: 50 * (t < 1500),
        ),
        {"NodeBehindClock": 1},
    ),
    "a stream that lags its node for five minutes": (
        sidecar(stream_lag_blocks=lambda t: 200 * (600 <= t < 900)),
        {"NodeStreamLagging": 1},
    ),
    "a crossing before a new pod's first scrape": (
        sidecar(until=500) + sidecar(pod="2", since=600, book_crossed_seconds_total=lambda t: 6),
        {"NodeBookCrossed": 1},
    ),
    "an old crossing, seen by a new Prometheus": (sidecar(book_crossed_seconds_total=lambda t: 60), {}),
    "a late Indexer and no node": (
        sidecar(sources=["indexer"], stream_block_timestamp_seconds=lambda t: t - 200 * (t > 600)),
        {"IndexerBehindClock": 1},
    ),
    "an Indexer whose height is stuck, and no node": (
        sidecar(sources=["indexer"], **stopped(600, silent_too=False)),
        {"IndexerBehindClock": 1},
    ),
    "one chain's targets vanish": (
        sidecar()
        + sidecar("b", job="book-sidecar-testnet", until=600)
        + sidecar("c", job="book-sidecar-testnet", until=600),
        {"BookSidecarJobAbsent": 1},
    ),
    "every target vanishes": (sidecar(until=600), {"BookSidecarAbsent": 1}),
    "one pause of 11 Indexer connections": (
        sidecar(
            sources=["indexer"],
            stream_connections=lambda t: 11,
            stream_stalls_total=lambda t: 0 if t < 600 else 4 if t < 610 else 11,
        ),
        {},
    ),
    "one of 11 Indexer connections stalls again and again": (
        sidecar(sources=["indexer"], stream_connections=lambda t: 11, stream_stalls_total=lambda t: t // 200),
        {"StreamStallsRecurring": 1},
    ),
    "a halt for an upgrade": (upgrade(), {"ChainHalted": 1}),
    "one node stops and the chain goes on": (
        sidecar(**stopped(600, 900)) + sidecar("b"),
        {"NodeStreamStalled": 1},
    ),
    "the only market is settled": (
        sidecar(stream_up=lambda t: 0, stream_idle=lambda t: 1),
        {"BookSidecarNothingToWatch": 1},
    ),
}


@pytest.mark.parametrize("story", STORIES)
def test_a_story_gives_these_notifications(tool, tmp_path, story):
    """Each time that an alert begins to fire is one, unless ChainHalted inhibits it: see test_alerts.py."""
    series, expected = STORIES[story]

    def heard(offset):
        halted = f'ALERTS{{alertname="ChainHalted", alertstate="firing"}} offset {offset}'
        return f'({halted} or (ALERTS{{alertstate="firing"}} offset {offset} unless on (job) {halted}))'

    checks = {
        f"sum by (alertname) (count_over_time(({heard('1ms')} unless {heard(f'{STEP}s1ms')})[1h:{STEP}s]))": expected,
        'count by (alertname) (ALERTS{alertname="ChainHalted"})': {},  # it is over by the end
    }
    tests = [
        {
            "expr": expression,
            "eval_time": f"{END - STEP}s",
            "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": count} for name, count in counts.items()],
        }
        for expression, counts in checks.items()
    ]
    document = {
        "rule_files": [str(ROOT / "alerts/book-sidecar.rules.yml")],
        "evaluation_interval": f"{STEP}s",
        "tests": [{"interval": f"{STEP}s", "input_series": series, "promql_expr_test": tests}],
    }
    (tmp_path / "story.yml").write_text(yaml.safe_dump(document))
    assert "SUCCESS" in run(tool("promtool"), "test", "rules", tmp_path / "story.yml").stdout
