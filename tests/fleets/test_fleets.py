"""Whole fleets, from the real engine's metrics to the pager. `make fleets` runs many more seeds."""

import shutil

import pytest

from tests.fleets.check import alerts_of, check, run_sidecars, series_of
from tests.fleets.draw import MARKETS, Event, Fleet, Installation, Node, Sidecar, draw
from tests.support import oncall
from tests.support.process import ROOT, run
from tools import generate

MAINNET, TESTNET = "dydx-mainnet-1", "dydx-testnet-4"


def watched(chain=MAINNET, prometheus=1, mode="standalone", name="node", shards=("",), release=None):
    """The sidecars of one node, with the labels that the chart's defaults give."""
    labels = {"job": "book-sidecar", "namespace": "dydx"} | (
        {"helm_release": release or chain} if mode == "standalone" else {}
    )
    node = Node(Installation(prometheus, chain, mode, labels), name)
    return [
        Sidecar(node.installation, node, name + shard, MARKETS[at : at + 1], False, 20 * at, None)
        for at, shard in enumerate(shards)
    ]


def fleet(sidecars, *events, is_planned=False, silenced_by=None):
    """An event is its kind, its subject and its start. It lasts for 20 minutes."""
    events = [Event(kind, subject, start, start + 1200) for kind, subject, start in events]
    return Fleet(0, sidecars, 60, 60, "region", events, is_planned, silenced_by)


ONE, ELSEWHERE, ON_TESTNET = watched(), watched(prometheus=2), watched(TESTNET)
SHARDS = watched(name="tokyo", shards=("-a", "-b"))
PEER = watched(name="paris")
IN_POD = watched(mode="sidecar")

# For each story, the pages that it gives and the instance that each names.
STORIES = {
    "the sidecar's clock is 2 minutes fast": (fleet(ONE, ("clock fast", ONE[0], 300)), ["NodeBooksUntrusted node"]),
    "a provider refuses the height query": (fleet(ONE, ("refuses heights", ONE[0], 300)), ["NodeBooksUntrusted node"]),
    "a node stays 10 minutes behind": (fleet(ONE, ("stays behind", ONE[0], 300)), ["NodeBooksUntrusted node"]),
    "a node catches up from 10 minutes behind": (fleet(ONE, ("catches up", ONE[0], 300), is_planned=True), []),
    "testnet halts, and then mainnet's node of the same name dies": (
        fleet(ONE + ON_TESTNET, ("halt", TESTNET, 300), ("dead", ONE[0], 600)),
        ["ChainHalted node", "NodeStreamDown node"],
    ),
    "mainnet halts while testnet goes on": (fleet(ONE + ON_TESTNET, ("halt", MAINNET, 300)), ["ChainHalted node"]),
    "one Prometheus's node sticks, and another's dies": (
        fleet(ONE + ELSEWHERE, ("stuck", ONE[0], 300), ("dead", ELSEWHERE[0], 600)),
        ["ChainHalted node", "NodeStreamDown node"],
    ),
    "one shard cannot subscribe, and the other lags": (
        fleet(SHARDS, ("cannot subscribe", SHARDS[0], 300), ("lag", SHARDS[1], 600)),
        ["NodeStreamDown tokyo", "NodeStreamLagging tokyo-b"],
    ),
    "a label is taken, and then the node dies": (
        fleet(ONE, ("label taken", ONE[0], 300), ("dead", ONE[0], 400)),
        ["BookSidecarAbsent node"],
    ),
    "one shard of two lags": (fleet(SHARDS, ("lag", SHARDS[1], 300)), ["NodeStreamLagging tokyo-b"]),
    "a crossed book covers only itself": (
        fleet(SHARDS, ("crossed", SHARDS[0], 300), ("clock fast", SHARDS[1], 900)),
        ["NodeBookCrossed tokyo-a", "NodeBooksUntrusted tokyo"],
    ),
    "a node dies while its sidecar keeps restarting": (
        fleet(ONE, ("sidecar restarts", ONE[0], 300), ("dead", ONE[0], 300))._replace(scrape=15, evaluation=15),
        ["NodeBooksUntrusted node"],
    ),
    "a pod with a native sidecar restores a snapshot": (
        fleet(IN_POD, ("init container beside a native sidecar", IN_POD[0], 300), is_planned=True),
        [],
    ),
    "a link is cut for 6 s in every 47": (fleet(ONE, ("link flaps", ONE[0], 300)), []),
    "a lone node with shards is paused under a silence": (
        fleet(SHARDS, ("stuck", SHARDS[0].node, 300), is_planned=True, silenced_by="instance"),
        [],
    ),
    "a node with shards and a peer is paused under a silence": (
        fleet(SHARDS + PEER, ("stuck", SHARDS[0].node, 300), is_planned=True, silenced_by="instance"),
        [],
    ),
    "a pod restores a snapshot": (fleet(IN_POD, ("init container", IN_POD[0], 300), is_planned=True), []),
}


@pytest.mark.parametrize("name", STORIES)
def test_each_story_pages_for_what_went_wrong(tool, name):
    story, expected = STORIES[name]
    outcome = check(story, tool("promtool"))
    assert not outcome.failures, str(outcome)
    assert [" ".join([each.name, *each.instances]) for each in outcome.pages] == expected


@pytest.mark.parametrize(
    ("kind", "alert", "words"),
    [
        ("clock fast", "NodeBooksUntrusted", "100% of the books of tokyo have been untrusted for 5m"),
        ("refuses heights", "NodeBooksUntrusted", "The reason is unconfirmed."),
        ("refuses heights", "NodeBehindClock", "SUCCESS"),  # it does not fire, as the latest block is not known
        ("clock fast", "BookUntrusted", "The reason is behind."),
        ("over limit", "NodeStreamDown", "The sidecar itself closes the stream, which is larger than --max-orders"),
        ("dead", "NodeStreamDown", "Most attempts end with the reason unreachable. The status page"),
        ("label taken", "BookSidecarAbsent", "has taken a label that the sidecar uses: source."),
    ],
)
def test_an_alert_says_why(tool, tmp_path, kind, alert, words):
    story = fleet(SHARDS, (kind, SHARDS[0].node, 0 if kind == "label taken" else 60))
    series = series_of(story, run_sidecars(story))
    assert words in oncall.annotations(tool("promtool"), tmp_path / "story.json", series, alert, 1140)


def test_a_pod_that_stays_pending_pages_after_two_hours(tool, tmp_path):
    series = [{"series": 'up{job="book-sidecar", instance="a", pod_phase="Pending"}', "values": "0x1600"}]
    early, late = (
        oncall.annotations(tool("promtool"), tmp_path / "story.json", series, "BookSidecarDown", 60 * minutes)
        for minutes in (119, 125)
    )
    assert "SUCCESS" in early and "cannot be scraped" in late


def test_a_halt_that_the_user_has_given_another_severity_still_covers_its_nodes(tool, tmp_path):
    tool("helm3")
    alerts = shutil.copytree(ROOT / "alerts", tmp_path / "alerts")
    flags = (f"--set=prometheusRule.alerts.{name}.severity=p1" for name in ("ChainHalted", "NodeBooksUntrusted"))
    (alerts / "book-sidecar.rules.yml").write_text(generate.rules(*flags))
    (alerts / "alertmanager.yml").write_text((alerts / "alertmanager.yml").read_text().replace("critical", "p1"))
    outcome = check(fleet(ONE, ("halt", MAINNET, 300)), tool("promtool"), alerts)
    assert [each.name for each in outcome.pages] == ["ChainHalted"]


@pytest.mark.parametrize("seed", [4, 16, 29, 120])
def test_a_seeded_fleet_is_paged_for_as_it_should_be(tool, seed):
    outcome = check(draw(seed), tool("promtool"))
    assert not outcome.failures, str(outcome)


@pytest.mark.parametrize(
    ("drawn", "promise"), [(draw(16), "a lost page"), (STORIES["a pod restores a snapshot"][0], "a page for no fault")]
)
def test_the_rules_of_release_0_3_fail_the_check(tool, tmp_path, drawn, promise):
    release = "3775101"
    if run("git", "-C", ROOT, "cat-file", "-e", release, ok=False).returncode:
        pytest.skip(f"this checkout lacks the commit {release}")
    outcome = check(drawn, tool("promtool"), alerts_of(release, tmp_path))
    assert promise in dict(outcome.failures), str(outcome)
