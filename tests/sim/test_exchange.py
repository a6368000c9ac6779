from sidecar.sim.exchange import Exchange, Pair
from tests.support.rig import network
from tests.support.scripts import ask, bid


def test_matching_goes_by_price_then_time_and_only_makers_get_removals():
    exchange = Exchange([Pair(0, "X-USD", 10)], height=1, time=0)
    first, second, better = ask("first", 11, 5), ask("second", 11, 5), ask("better", 10, 5)
    for order in (first, second, better):
        exchange.submit(order)
    exchange.submit(bid("refused", 10), post_only=True)
    exchange.updates.clear()
    exchange.submit(bid("taker", 11, 12))
    assert [order.filled for order in (better, first, second)] == [5, 5, 2]
    assert list(exchange.resting.values()) == [second]
    removed = [
        part for update in exchange.updates for part in update.parts if update.kind == "book" and part[0] == 0x12
    ]
    assert [part[4:] for part in removed] == [better.id, first.id]


def test_an_order_is_purged_at_its_last_block_before_any_order_is_checked():
    exchange = Exchange([Pair(0, "X-USD", 10)], height=1, time=0)
    exchange.submit(bid("short", 5, block=2))
    exchange.submit(bid("long", 5, time=3))
    resting = []
    for _ in range(3):
        exchange.next_block(1.1)
        resting.append(len(exchange.resting))
    assert resting == [1, 1, 0]


def test_the_seed_decides_the_books():
    def books(seed):
        net = network(seed=seed)
        for _ in range(200):
            net.step()
        return net.exchange.snapshot([0, 1])

    assert books(1) == books(1) != books(2)
