import random

import pytest

from sidecar.retry import Backoff


def waits(reason, lasted):
    """The waits after many connections in a row that each lasted so long, once the back-off has had time to grow."""
    random.seed(0)
    backoff = Backoff(60)
    return [backoff.delay(reason, lasted) for _ in range(100)][10:]


@pytest.mark.parametrize("reason", ["lost", "ended"])
def test_a_link_that_is_cut_for_6_s_in_every_47_is_tried_again_at_once(reason):
    assert max(waits(reason, 41)) <= 1


@pytest.mark.parametrize("lasted", [0, 5, 20, 29])
def test_however_often_it_is_cut_subscriptions_are_half_of_max_backoff_apart_and_no_more_than_all_of_it(lasted):
    apart = [lasted + wait for wait in waits("lost", lasted)]
    assert min(apart) >= 30 and max(apart) <= 60


@pytest.mark.parametrize("reason", ["no_snapshot", "stall", "over_limit"])
def test_a_connection_that_never_worked_gets_the_whole_wait(reason):
    assert min(waits(reason, 41)) >= 30
