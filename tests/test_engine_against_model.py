import random
from collections import Counter
from decimal import Decimal

import pytest

from sidecar.events import INDEXER, NODE, Block, Markets
from sidecar.markets import Listing
from sidecar.sim import encode
from sidecar.sim.encode import Update
from tests.support.model import Judge, NodeModel, uncrossed
from tests.support.process import SIDECAR, run
from tests.support.scripts import Script, order, place, remove, total

PAIRS = (0, 1, 300)


def counts(script, market):
    metrics = script.metrics
    return {
        "crossings": metrics("dydx_book_crossings_total", market=market),
        "seconds": metrics("dydx_book_crossed_seconds_total", market=market),
        "pops": Counter(metrics.by("dydx_book_uncross_pops_total", "side", market=market)),
        "traps": Counter(metrics.by("dydx_book_same_offset_traps_total", "outcome", market=market)),
        "missing": Counter(metrics.by("dydx_book_missing_removals_total", "kind", market=market)),
    }


def assert_same_book(book, bids, asks, number):
    def numeric(key):
        return [[number(price), number(size), offset] for price, size, offset in book[key]]

    assert (numeric("bids"), numeric("asks")) == (bids, asks)
    assert (numeric("uncrossed_bids"), numeric("uncrossed_asks")) == uncrossed(bids, asks)[:2]


def random_update(rng, height, time):
    """Few ids and few prices, so that everything collides with everything."""

    def any_order():
        buy = rng.random() < 0.5
        expiry = {"block": height + rng.randint(-1, 6)} if rng.random() < 0.8 else {"time": time + rng.randint(-30, 5)}
        price, size = rng.randint(1, 6) + (0 if buy else 3), rng.randint(1, 4)
        return order(
            rng.choice("abcdefghijkl"), buy, price, size, pair=rng.choice(PAIRS), filled=rng.randint(0, 4), **expiry
        )

    def any_event():
        roll, one = rng.random(), any_order()
        if roll < 0.02:
            return encode.replace(any_order().id, one)
        return place(one) if roll < 0.45 else remove(one) if roll < 0.7 else total(one, one.filled * (roll < 0.85))

    roll, stamped = rng.random(), rng.choice((height,) * 8 + (height - 1,))
    if roll < 0.03:
        orders = {each.id: each for each in (any_order() for _ in range(rng.randint(0, 12)))}.values()
        return Update(
            "snapshot", 0, stamped, 102, [event for each in orders for event in (place(each), total(each, each.filled))]
        )
    if roll < 0.15:
        return Update("fill", 0, stamped, 7, [encode.fill([any_order() for _ in range(rng.randint(0, 3))])])
    if roll < 0.2:
        return Update("taker", 0, stamped, 0, [encode.nested(1, any_order().encoded())])
    return Update("book", 0, stamped, 0, [any_event() for _ in range(rng.randint(1, 4))])


@pytest.mark.parametrize("seed", range(12))
def test_node_books_and_counts_equal_the_models_on_random_streams(seed):
    rng, grace = random.Random(seed), seed % 3
    script, model = Script(grace_blocks=grace, stale_after=2, stall_after=1e6), NodeModel(PAIRS, grace, stale_after=2)
    script.apply(Markets(NODE, [Listing(str(pair), pair) for pair in PAIRS]))
    height, time = 100, 1_700_000_000
    for _ in range(400):
        script.now += rng.choice((0, 0.25, 0.25, 1))
        model.at(script.now)
        height += rng.random() < 0.2
        if rng.random() < 0.1 and model.height:
            model.block_time = time = time + rng.randint(1, 9)
            script.apply(Block(NODE, model.height - 1, time))
            model.evict_and_judge()
        else:
            updates = [random_update(rng, height, time) for _ in range(rng.randint(1, 3))]
            if rng.random() < 0.1:
                updates = [update._replace(height=0) for update in updates]
            snapshots = [update for update in updates if update.kind == "snapshot"]
            (message,) = encode.messages("D", [update for update in updates if update not in snapshots[1:]])
            script.raw(message)
            model.message(message)
        for pair in PAIRS:
            assert_same_book(script.book(str(pair)), model.levels(pair, 1), model.levels(pair, 2), int)
    expected = [judge.counts() for judge in model.judges.values()]
    assert [counts(script, str(pair)) for pair in PAIRS] == expected
    assert len(sum((each["missing"] for each in expected), Counter())) >= 4  # the streams do exercise the rules


@pytest.mark.parametrize("seed", range(8))
def test_indexer_books_and_counts_equal_the_models_on_random_streams(seed):
    rng, script, judge = random.Random(seed), Script(INDEXER, stale_after=2, stall_after=1e6), Judge(stale_after=2)
    script.subscribed()
    levels = {"bids": {}, "asks": {}}
    for _ in range(400):
        script.now += rng.choice((0, 0.25, 1))
        judge.at(script.now)
        batch = []
        for _ in range(rng.randint(1, 4)):
            side = rng.choice(("bids", "asks"))
            price = Decimal(rng.randint(1, 9) + 4 * (side == "asks")).scaleb(-13)
            size = Decimal(rng.choice((0, 0, 1, 2, 3))) / 10
            levels[side][price] = [price, size, script.next_id]
            batch.append({side: [[rng.choice((f"{price:f}", f"{price:f}00", str(price))), str(size)]]})
        script.frame("channel_batch_data", batch)
        bids, asks = (
            sorted((each for each in levels[side].values() if each[1]), reverse=side == "bids") for side in levels
        )
        judge.judge(bids, asks)
        assert_same_book(script.book("BTC-USD"), bids, asks, Decimal)
    assert counts(script, "BTC-USD") == judge.counts()
    assert judge.stale and len(set(judge.traps.values())) == 3


def test_the_engine_imports_nothing_that_does_io():
    banned = "{'asyncio', 'grpc', 'aiohttp', 'prometheus_client', 'socket', 'sidecar.driver', 'sidecar.logs'}"
    assert run(SIDECAR[0], "-c", f"import sys, sidecar.engine; print({banned} & set(sys.modules))").stdout == "set()\n"


@pytest.mark.parametrize("seed", range(8))
def test_a_crash_that_comes_one_level_a_message_is_counted_as_the_model_counts_it(seed):
    rng, script, judge = random.Random(seed), Script(INDEXER, stale_after=2, stall_after=1e6), Judge(stale_after=2)
    through, rival, sign = ("bids", "asks", 1) if seed % 2 else ("asks", "bids", -1)
    levels = {through: {500 - sign * at: [500 - sign * at, 1, 1] for at in range(60)}, rival: {}}
    script.subscribed(**{through: [(str(price), "1") for price in levels[through]]})
    for step in range(500):
        script.now += rng.choice((0, 0.0625, 0.25))
        judge.at(script.now)
        side = rival if rng.random() < 0.6 else through
        size = rng.choice((0, 1, 1) if side == rival else (0, 0, 0, 0, 1))
        price = 500 - sign * (step // 10 + rng.randint(-3, 3) if size or side == rival else rng.randint(0, 60))
        levels[side][price] = [price, size, script.next_id]
        script.levels(**{side: [(str(price), str(size))]})
        judge.judge(
            *(
                sorted((each for each in levels[name].values() if each[1]), reverse=name == "bids")
                for name in ("bids", "asks")
            )
        )
    assert counts(script, "BTC-USD") == judge.counts() and judge.stale
