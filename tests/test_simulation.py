"""A few seeds of `make simulate`, and that its checks can fail."""

from dataclasses import replace

import pytest

from benchmarks.simulate import conditions, run
from benchmarks.simulate.__main__ import seeds
from sidecar import trust
from sidecar.indexer import judge
from sidecar.indexer.judge import Judge
from sidecar.indexer.questions import RestQuestions
from sidecar.indexer.rest import RestWitness
from sidecar.indexer.timing import Timing


@pytest.mark.parametrize("seed", [1, 3, 4, 40])
def test_a_seed_passes(seed):
    outcome = run.run(seed)
    assert not outcome.failures, outcome


def test_the_seeds_draw_every_condition_and_a_third_draw_no_fault():
    drawn = [conditions.draw(seed) for seed in seeds("1-150,151-200")]
    assert sum(not each.has_faults for each in drawn) == 66 and conditions.draw(7) == drawn[6]
    assert {each.writers for each in drawn} == {1, 2, 3, 4, 5} and len({each.sources for each in drawn}) == 3
    assert min(each.markets for each in drawn) == 1 and max(each.markets for each in drawn) > 70
    assert len({happening.what for each in drawn for happening in each.happenings}) == 32


def failures(monkeypatch, *happenings, **changes):
    fair = {"sources": ("indexer",), "markets": 2, "busy": 1, "actions": 1, "standing": 12, "rest": True}
    fair |= {"rest_fails": (), "rest_depth": 100, "writers": 1, "snapshot_gap": 0.0, "stream_delay": 0.0}
    drawn = replace(conditions.draw(1), **fair | changes, happenings=[conditions.Happening(*h) for h in happenings])
    monkeypatch.setattr(run, "draw", lambda seed: drawn)
    outcome = run.run(1)
    assert not outcome.failures or "make simulate SEEDS=1" in str(outcome)
    return " ".join(outcome.failures)


GHOST = 20.0, "stream_cancellation", 1, True, 0.1


def test_it_sees_an_eviction_of_a_level_whose_removal_is_merely_late(monkeypatch):
    monkeypatch.setattr(Judge, "_has_had_time", lambda *_: True)
    assert "no such thing was lost" in failures(monkeypatch, (20.0, "late_books", 0, False, 1.0))


def test_it_sees_a_wrong_blame(monkeypatch):
    monkeypatch.setattr(Judge, "whose_loss", lambda *_, otherwise: "connection")
    assert "it was lost in stream, and connection is blamed" in failures(monkeypatch, GHOST)


def test_it_sees_a_wrong_best_price_that_stays_and_a_book_that_never_has_its_turn(monkeypatch):
    monkeypatch.setattr(Judge, "rest_difference", lambda *_: judge.NOT_KNOWN)
    monkeypatch.setattr(RestQuestions, "_next_in_turn", lambda self: None)
    said = failures(monkeypatch, GHOST, busy=0, actions=0, standing=130)
    assert "neither found nor mended" in said and "REST has not been asked for" in said
    assert "a book with a wrong best price has been trusted since" in said


def test_it_sees_a_healthy_node_that_is_not_trusted(monkeypatch):
    monkeypatch.setattr(trust, "RECENT_BLOCK", 1.0)
    assert "were not trusted in" in failures(monkeypatch, sources=("node",), has_faults=False)


def test_it_sees_state_that_a_checkpoint_leaves_out_and_a_container_that_grows(monkeypatch):
    tick = Timing.tick
    monkeypatch.setattr(Timing, "tick", lambda self: (tick(self), vars(self).setdefault("leak", []).append(0)))
    monkeypatch.setattr(RestWitness, "save_book", lambda *_: None)
    said = failures(monkeypatch, *((float(at), *GHOST[1:3], False, 0.1) for at in range(20, 260, 8)))
    assert "Timing.leak keeps growing" in said and "a replay from a checkpoint differs" in said
