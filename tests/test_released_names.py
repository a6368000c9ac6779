"""released-names.txt lists each released module with its public names. A release adds to it, and nothing leaves it."""

from importlib import import_module
from operator import attrgetter
from pathlib import Path

from sidecar.engine import Engine
from sidecar.events import INDEXER, NODE, Message, Opened, Rules


def test_every_released_name_is_still_where_it_was():
    gone = []
    for module, *names in map(str.split, (Path(__file__).parent / "released-names.txt").read_text().splitlines()):
        for name in names:
            try:
                attrgetter(name)(import_module(module))
            except AttributeError:
                gone.append(f"{module}.{name}")
    assert gone == []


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
