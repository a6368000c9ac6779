"""A caller's own limits on /api/trust, with blocks of 0.6 s as on mainnet."""

import json

import pytest

from tests.support.rig import network

STRICT = "/api/trust?max_silence=1s&max_block_age=4s&max_lag=3"


def mainnet_pace(markets=2):
    simulated = network(markets, actions=1)
    simulated.block_steps, simulated.block_seconds = 12, 0.6
    return simulated


async def asked(r, path):
    status, text = await r.get(path)
    return status, json.loads(text)


async def reasons_each_quarter_second(r, seconds, path=STRICT):
    seen = set()
    for _ in range(4 * seconds):
        await r.advance(0.25)
        status, answer = await asked(r, path)
        seen.add((status, *answer["books"][0]["reasons"]))
    return seen


async def test_a_healthy_node_meets_strict_limits_and_says_how_fresh_it_is(rig):
    r = await rig("node", mainnet_pace())
    await r.synced()
    await r.advance(1)
    assert await reasons_each_quarter_second(r, 15) == {(200,)}
    r.now += 0.04  # Ages are worked out when asked, and not at the last event.
    book = (await asked(r, "/api/trust?max_unchecked=1s"))[1]["books"][0]
    assert (book["trusted"], book["height"], book["lag"]) == (True, r.network.exchange.height, 0)
    assert (book["silence"], book["unchecked"]) == (0.04, None) and 0 < book["block_age"] < 2


def fall_15_blocks_behind_the_chain(r):
    r.network.exchange.time -= 15 * 0.6


def slow_the_link_by_3_seconds(r):
    r.node.delay = 3.0


def halt_while_orders_go_on(r):
    r.network.block_steps = 10**6


def drop_the_subscription(r):
    r.node.drop_subscribers()


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (fall_15_blocks_behind_the_chain, "behind"),
        (slow_the_link_by_3_seconds, "lagging"),
        (halt_while_orders_go_on, "behind"),
        (drop_the_subscription, "stalled"),
    ],
)
async def test_a_limit_fails_within_5_seconds_and_changes_nothing_but_that_answer(rig, fault, reason):
    r = await rig("node", mainnet_pace())
    await r.synced()
    await r.advance(2)
    fault(r)
    await r.advance(4.5)
    assert await reasons_each_quarter_second(r, 4) == {(503, reason)}
    assert ((await r.get("/api/trust"))[0], r.node.subscribed, r.metrics("dydx_book_trusted")) == (200, 1, 2)


async def test_a_limit_on_what_is_not_known_fails(rig):
    async def without_queries(r):
        r.node.queries = False

    r = await rig("node", before=without_queries, markets="0")
    await r.synced()
    await r.advance(2)
    status, answer = await asked(r, STRICT)
    (book,) = answer["books"]
    assert (status, book["reasons"], book["block_age"], book["lag"]) == (503, ["lagging", "behind"], None, None)
    assert (await r.get("/api/trust?max_silence=1s"))[0] == 200


async def test_a_value_that_cannot_be_read_is_refused_and_an_unknown_name_is_listed(rig):
    r = await rig()
    await r.synced()
    for wrong in ("max_lag=-1", "max_lag=1.5", "max_lag=", "max_silence=soon", "max_block_age=nan", "settled=no"):
        status, answer = await asked(r, f"/api/trust?{wrong}")
        assert (status, answer["trusted"]) == (400, False) and answer["error"].startswith(wrong)
    status, answer = await asked(r, "/api/trust?max_silense=1s&max_silense=2s&%0A=1")
    assert (status, answer["ignored"]) == (200, ["max_silense", r"\n"])


@pytest.mark.parametrize("sources", ["node", "indexer", "both"])
async def test_a_settled_market_can_be_left_out_while_another_remains(rig, sources):
    r = await rig(sources, market_refresh="2s")
    await r.synced()
    r.network.exchange.settle(r.network.pair("ETH-USD"))
    await r.advance(5)
    for markets, plain, skipping in (
        ("market=BTC-USD&market=eth-usd", 404, 200),
        ("market=BTC-USD&market=1", 404, 200),
        ("market=ETH-USD", 404, 404),
        ("market=BTC-USD&market=NO-USD", 404, 404),
    ):
        statuses = [(await r.get(f"/api/trust?{markets}{more}"))[0] for more in ("", "&settled=skip")]
        assert statuses == [plain, skipping], markets
