"""One address that leads to a sound node, which has our stream, and to one that is stuck 600 blocks back."""

import pytest

from sidecar import trust
from sidecar.events import NODE, Block
from tests.support.rig import network
from tests.support.scripts import WALL, Script, ask, bid


def with_a_stuck_twin(every):
    simulated = network(1, actions=1)
    simulated.node._stuck_twin = simulated.exchange.height - 600, simulated.exchange.time - 660
    simulated.node._twin_answers_every = every
    return simulated


@pytest.mark.parametrize("every", [1, 3])
async def test_the_live_stream_stays_trusted_and_the_operator_is_told_once(rig, every, caplog):
    r = await rig("node", with_a_stuck_twin(every))
    await r.synced()
    await r.advance(2)
    untrusted = r.metrics("dydx_book_untrusted_seconds_total")
    await r.advance(35)
    assert (r.metrics("dydx_book_untrusted_seconds_total"), r.metrics("dydx_book_trusted")) == (untrusted, 1)
    (notice,) = (await r.json("/api/status"))["sources"][0]["notices"]
    assert "more than one node" in notice and caplog.text.count(notice) == 1


async def test_a_dropped_stream_is_silent_and_is_subscribed_to_again(rig):
    r = await rig("node", with_a_stuck_twin(1))
    await r.synced()
    await r.advance(3)
    r.faults.drop_subscription()
    await r.advance(20)
    assert (r.stalls, r.node.subscribed, r.metrics("dydx_book_trusted")) == ({"silent": 1}, 2, 1)


@pytest.mark.parametrize(("blocks_below", "is_set_aside"), [(20, False), (21, True)])
def test_an_answer_is_set_aside_only_past_lag_blocks_and_the_notice_ends(blocks_below, is_set_aside):
    script = Script()
    script.snapshot(bid("a", 10), ask("b", 20))
    node = script.engine.node
    script.apply(Block(NODE, script.height, WALL))
    script.apply(Block(NODE, script.height - blocks_below, WALL - 100))
    assert bool(node._notices()) == trust.is_trusted(node, node.markets["0"]) == is_set_aside
    script.wait(301)
    assert not node._notices()
