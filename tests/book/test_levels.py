import random

import pytest

from sidecar.book.raw import Book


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
