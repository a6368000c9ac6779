"""What worked in a release and is not just a name. `make lint` checks the names, with griffe."""

from argparse import Namespace
from pathlib import Path

from sidecar.book.levels import Book, Level
from sidecar.book.orders import BUY, Order, Orders
from sidecar.commands import execute
from sidecar.config.settings import Settings
from sidecar.engine import Engine
from sidecar.events import INDEXER, NODE, Message, Opened, Rules


def test_levels_and_orders_are_made_with_the_keywords_of_either_release():
    book, queue = Book("A"), {}
    level = Level(book.bids, -5, orders=queue)
    queue[b"a"] = old = Order(b"a", book, level, 7, block=9, time=0)
    new = Order(b"b", book, Level(book.bids, -5, later=None, size=1), 7, good_til_block=0, good_til_time=3)
    assert (level.orders, old.good_til_block, old.remaining, new.is_timed) == ({b"a": old}, 9, 7, True)


def test_a_levels_orders_can_be_written_to_and_walked_while_they_change():
    orders = Orders({0: (book := Book("A"))})
    orders.apply([(key, 0, BUY, 1, 5, 9, 0) for key in (b"a", b"b", b"c")], 1, 1)
    level = book.bids.best()
    assert isinstance(level, Level) and isinstance(orders.resting[b"a"], Order) and not isinstance(level, Order)
    level.orders[b"a"] = level.orders.pop(b"a")
    assert [each.key for each in level.front(None)] == [b"b", b"c", b"a"]
    level.orders = dict(reversed(level.orders.items()))
    assert list(level.orders) == [b"a", b"c", b"b"]
    for order in level.orders.values():
        orders.discard(order)
    assert book.bids.by_rank == level.orders == {}


def test_the_indexers_feed_shows_its_ids_carriers_and_heartbeats():
    engine = Engine(Rules(), [INDEXER])
    for id, rest in enumerate(('"v4_block_height"', '"v4_orderbook", "id": "A", "contents": {}')):
        engine.apply(
            0, Message(INDEXER, 3, f'{{"type": "subscribed", "message_id": {id}, "channel": {rest}}}'.encode())
        )
    assert (engine.indexer.ids[3].next, engine.indexer.carriers, engine.indexer.heartbeats) == (2, {"A": 3}, {3})


def test_the_released_error_hook_hears_each_error_frame():
    engine, heard = Engine(Rules(), [INDEXER]), []
    engine.indexer.on_error = lambda connection, frame: heard.append((connection, frame["message"]))
    engine.apply(0, Opened(INDEXER, 0))
    engine.apply(0, Message(INDEXER, 0, b'{"type": "error", "message": "no", "message_id": 0}'))
    assert heard == [(0, "no")]


def test_released_attributes_of_the_node_feed_reach_the_parts_that_hold_them():
    node = Engine(Rules(), [NODE]).node
    assert (node.futile_resyncs, node.evicted_in_silence, node.orders.overfilled) == (0, False, [])
    node.futile_resyncs, node.evicted_in_silence = 2, True
    assert (node.parts["resync"].futile, node.parts["removals"].evicted_in_silence) == (2, True)


def test_execute_replays_the_one_file_that_it_used_to_take(capsys):
    path = Path(__file__).parent / "capture/samples/control.jsonl"
    assert execute(Namespace(command="replay", file=str(path), output="incidents"), Settings()) == 0
    assert '"kind": "crossing"' in capsys.readouterr().out


def test_a_levels_queue_is_still_its_opener_and_the_later_orders():
    orders = Orders({0: (book := Book("A"))})
    orders.apply([(key, 0, BUY, 1, 5, 9, 0) for key in (b"a", b"b", b"c")], 1, 1)
    level = book.bids.best()
    level.later[b"b"] = level.later.pop(b"b")
    assert (level.opener.key, list(level.later)) == (b"a", [b"c", b"b"])
    level.later = None
    assert (list(level.orders), level.later) == ([b"a"], None)
    first, second = orders.resting[b"b"], orders.resting[b"c"]
    made = Level(book.bids, -5, {b"c": second}, first, 2, 3, 4.0)
    assert (made.front(None), made.later, made.size, made.offset) == ([first, second], {b"c": second}, 2, 3)
