"""A few seeds of `make simulate`, and that its checks can fail."""

from dataclasses import replace

import pytest

from benchmarks.simulate import conditions, run
from benchmarks.simulate.__main__ import seeds
from benchmarks.simulate.breaks import BREAKS
from sidecar import trust
from sidecar.indexer import judge
from sidecar.indexer.judge import Judge
from sidecar.indexer.questions import RestQuestions
from sidecar.indexer.timing import Timing
from sidecar.indexer.twins import Twins


@pytest.mark.parametrize("seed", [3, 43, 53, 61])
def test_a_seed_passes(seed):
    outcome = run.run(seed)
    assert not outcome.failures, outcome


def test_the_seeds_draw_every_condition_and_a_third_draw_no_fault():
    drawn = [conditions.draw(seed) for seed in seeds("1-150,151-200")]
    assert sum(not each.has_faults for each in drawn) == 66 and conditions.draw(7) == drawn[6]
    assert {each.writers for each in drawn} == {1, 2, 3, 4, 5} and len({each.sources for each in drawn}) == 3
    assert min(each.markets for each in drawn) == 1 and max(each.markets for each in drawn) > 70
    assert len({happening.what for each in drawn for happening in each.happenings}) == 40
    assert len({name for each in drawn for name, _ in each.settings}) == 7


def failures(*happenings, seconds=330, until_a_failure=True, **changes):
    fair = {"sources": ("indexer",), "markets": 2, "busy": 1, "actions": 1, "standing": 12, "rest": True}
    fair |= {"rest_fails": (), "rest_depth": 100, "writers": 1, "snapshot_gap": 0.0, "stream_delay": 0.0}
    fair |= {"mid_moves": 0.0, "repeats_sizes": False, "settings": (), "block_seconds": 0.6, "snapshot_interval": 0}
    drawn = replace(conditions.draw(1), **fair | changes, happenings=[conditions.Happening(*h) for h in happenings])
    outcome = run.run_drawn(drawn, seconds, until_a_failure=until_a_failure)
    assert not outcome.failures or "make simulate SEEDS=1" in str(outcome)
    return " ".join(outcome.failures)


GHOST = 20.0, "stream_cancellation", 1, True, 0.1
NODE = {"sources": ("node",)}


@pytest.mark.parametrize(
    ("name", "happening", "changes", "complaint"),
    [
        ("lag is always 0", (5.0, "node_lag", 0, True, 0.3), NODE, "lag on the node has gone unreported"),
        ("crossings are never reported", (5.0, "node_cross", 0, True, 0.5), NODE, "that has not been reported"),
        ("lost ids are ignored", (5.0, "indexer_message", 0, True, 0.5), {}, "a lost message id has gone unreported"),
        (
            "a level is evicted after one REST look",
            (5.0, *GHOST[1:4], 0.9),
            {"sources": ("node", "indexer")},
            "two REST books 5 s apart",
        ),
        ("the Indexer is never trusted", None, {}, "healthy books were trusted 0.0%"),
        ("trust is always yes", (5.0, "node_restart", 0, True, 0.5), NODE, "is trusted without a snapshot"),
        ("no stall is ever seen", (5.0, "halt", 0, True, 0.5), NODE, "a halt on the node has gone unreported"),
    ],
)
def test_it_notices_that(name, happening, changes, complaint):
    happenings = [happening] if happening else []
    with BREAKS[name]():
        assert complaint in failures(*happenings, seconds=80, **changes)
    assert not failures(*happenings, seconds=80, **changes)


def test_it_sees_an_eviction_of_a_level_whose_removal_is_merely_late(monkeypatch):
    monkeypatch.setattr(Judge, "_stream_has_passed", lambda *_: True)
    assert "no such thing was lost" in failures((20.0, "late_books", 0, False, 0.4), until_a_failure=False)


def test_it_sees_a_wrong_blame(monkeypatch):
    monkeypatch.setattr(Judge, "whose_loss", lambda *_, otherwise: "connection")
    assert "it was lost in stream, and connection is blamed" in failures(GHOST)


def test_it_sees_a_wrong_best_price_that_stays_and_a_book_that_never_has_its_turn(monkeypatch):
    monkeypatch.setattr(Judge, "rest_difference", lambda *_: judge.NOT_KNOWN)
    monkeypatch.setattr(Judge, "extra_level", lambda *_: judge.NOT_KNOWN)
    monkeypatch.setattr(Judge, "book", lambda *_: judge.RIGHT)
    monkeypatch.setattr(RestQuestions, "_next_in_turn", lambda self: None)
    monkeypatch.setattr("sidecar.indexer._disputes.Disputes.is_disputed", lambda *_: False)
    said = failures(GHOST, sources=("node", "indexer"), busy=0, actions=0, standing=130, until_a_failure=False)
    assert "has gone unreported" in said and "REST has not been asked for" in said
    assert "has been trusted for 41 s while its best price was wrong" in said


def test_it_sees_a_healthy_node_that_is_not_trusted(monkeypatch):
    monkeypatch.setattr(trust, "RECENT_BLOCK", 0.1)
    assert "healthy books were trusted" in failures(seconds=30, has_faults=False, **NODE)


def test_it_sees_state_that_a_checkpoint_leaves_out_and_a_container_that_grows(monkeypatch):
    tick = Timing.tick
    monkeypatch.setattr(Timing, "tick", lambda self: (tick(self), vars(self).setdefault("leak", []).append(0)))
    monkeypatch.setattr(Twins, "save_book", lambda *_: None)
    said = failures((70.0, "store_cancellation", 1, False, 0.1), sources=("node", "indexer"))
    assert "Timing.leak keeps growing" in said and "a replay from a checkpoint differs" in said


def test_a_late_removal_goes_down_with_the_stream_that_was_to_bring_it():
    assert not failures((5.0, "node_cross", 0, False, 0.9), (5.0, "node_restart", 0, True, 0.0), seconds=60, **NODE)


def test_a_stale_level_that_was_put_off_comes_at_the_same_moment_in_a_replay_from_a_checkpoint():
    outcome = run.run(20479)
    assert (outcome.failures, outcome.findings["indexer stale_level"]) == ([], 1)
