"""The time that books spend untrusted, and the log's lines about it."""

import logging

import pytest

from sidecar.driver import Clocks, Driver
from sidecar.events import NODE, Markets
from sidecar.markets import Listing
from tests.support.scripts import Script, ask, bid, place, remove


@pytest.fixture
def logged(caplog):
    caplog.set_level(logging.INFO, "sidecar")
    return lambda: [record.getMessage() for record in caplog.records if "trust" in record.getMessage()]


def watched(markets):
    script = Script()
    Driver(script.engine, Clocks())
    script.apply(Markets(NODE, [Listing(f"M{pair:03}-USD", pair, 0, 0) for pair in range(markets)]))
    script.wait(1)
    script.snapshot(bid("a", 10), ask("b", 20))
    script.wait(3, script.send)
    return script


def test_an_episode_of_a_fraction_of_a_second_is_counted_and_logged(logged):
    script = watched(2)
    before = script.metrics.by("dydx_book_untrusted_seconds_total", "market")
    assert before == pytest.approx({"M000-USD": 1.0, "M001-USD": 1.0}) and not logged()  # until the snapshot
    script.send(place(crossing := bid("c", 20)))
    script.wait(0.3, script.send)
    script.send(remove(crossing))
    script.wait(5, script.send)
    after = script.metrics.by("dydx_book_untrusted_seconds_total", "market")
    assert after == pytest.approx({"M000-USD": 1.3, "M001-USD": 1.0})
    assert logged() == [
        "node: M000-USD lost trust: crossed",
        "node: M000-USD regained trust; the reasons had been: crossed",
    ]


def test_regaining_trust_names_every_reason_that_the_book_has_had_meanwhile(logged):
    script = watched(1)
    script.send(place(bid("c", 20, block=100)))
    script.wait(1, script.send)
    script.send(height=103)  # The crossing bid is evicted, at the best price.
    script.wait(31, script.send)
    assert logged()[1:] == ["node: M000-USD regained trust; the reasons had been: crossed, wrong_best_price"]


def test_300_books_that_lose_trust_together_take_one_line(logged):
    script = watched(300)
    script.wait(13)
    assert script.metrics.by("dydx_stream_untrusted_books", "reason") == {"stalled": 300}
    script.wait(2, script.send)
    books = "M000-USD, M001-USD, M002-USD, M003-USD, M004-USD and 295 more"
    assert logged() == [
        f"node: {books} lost trust: stalled",
        f"node: {books} regained trust; the reasons had been: stalled",
    ]


def test_a_market_that_is_no_longer_watched_is_forgotten(logged):
    script = watched(2)
    script.apply(Markets(NODE, [Listing("M000-USD", 0, 0, 0)]))
    script.wait(2, script.send)
    assert not logged() and not script.engine._trust_histories[0]._untrusted
