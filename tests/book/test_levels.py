import gc
import random
from itertools import permutations

import pytest

from sidecar.book.raw import Book, Level, Order
from sidecar.book.resting import SELL, Orders


@pytest.mark.parametrize("seed", range(5))
def test_a_side_gives_its_levels_in_order_however_much_of_it_is_sorted_and_stays_small(seed):
    rng, side, sizes = random.Random(seed), Book("X").asks, {}
    for _ in range(20_000):
        price, roll = rng.randint(1, 60), rng.random()
        if roll < 0.97:
            sizes[price] = rng.choice((0, 1, 2))
            side.put(price, sizes[price], 1)
            continue
        prices = sorted(price for price, size in sizes.items() if size)
        if roll < 0.99:
            found = [level.price for level in side.down_to(price)]
            assert found == prices[: len(found)] and len(found) >= sum(each <= price for each in prices)
        elif roll < 0.995:
            side.stop_sorting()
        assert side.bound <= prices[0] == side.best().price
        assert ([level.price for level in side.first()], side.count) == (prices, len(prices))
        assert len(side._heap) < 250


@pytest.mark.parametrize("seed", range(5))
def test_a_levels_queue_keeps_its_order_and_lets_go_of_those_that_leave(seed):
    rng, book, queue = random.Random(seed), Book("X"), []
    level = Level(book.asks, 5)
    for number in range(2000):
        if queue and rng.random() < len(queue) / 6:
            level.remove(gone := queue.pop(rng.randrange(len(queue))))
            assert gone.ahead is gone.behind is None
        else:
            queue.append(Order(b"%d" % number, book, level, 1, 1, 0))
            level.append(queue[-1])
        assert (level.front(None), level.front(2), level.front(0)) == (queue, queue[:2], [])
        assert [each.ahead is None for each in queue] == [len(queue) == 1] * len(queue)
    level.empty()
    assert not level.front(None) and not any(each.ahead or each.behind for each in queue)


def test_a_very_long_queue_can_be_left_to_the_collector():
    book = Book("X")
    level = Level(book.asks, 5)
    for _ in range(300_000):
        level.append(Order(b"", book, level, 1, 1, 0))
    del level
    assert gc.collect() > 300_000


@pytest.mark.parametrize("told", list(permutations(range(4))))
def test_queues_take_the_order_in_which_they_are_told(told):
    orders = Orders({0: (book := Book("X"))})
    prices = (5, 5, 5, 6)
    orders.apply([(b"%d" % at, 0, SELL, 1, price, 9, 0) for at, price in enumerate(prices)], 1, 1)
    orders.requeue((orders.resting[b"%d" % at] for at in told), 7)
    assert [int(each.key) for each in book.asks.best().front(None)] == [at for at in told if prices[at] == 5]
    assert [level.offset for level in book.asks.first()] == [7, 7]
