import pytest

from sidecar.events import NODE, Block, Closed, Opened
from tests.support.scripts import WALL, Script, ask, bid


def started():
    script = Script()
    script.snapshot(bid("a", 10))
    return script


def stalls(script):
    return script.metrics.by("dydx_stream_stalls_total", "cause")


def advancing(script):
    return lambda: script.apply(Block(NODE, 100 + int(script.now), WALL + script.now))


def halted(script):
    return lambda: script.apply(Block(NODE, 100, WALL))


def resubscribe(script, *orders):
    script.apply(Closed(NODE, 0, script.engine.node.link.resync_reason, "silence"))
    script.snapshot(*orders)


def test_silence_counts_once_until_something_is_delivered_even_across_a_reconnect():
    script = started()
    script.wait(9.9)
    assert stalls(script) == {}
    script.wait(0.1)
    assert (stalls(script), script.engine.node.link.resync_reason) == ({"silent": 1}, "stall")
    script.apply(Closed(NODE, 0, "stall", "silence"))
    script.apply(Opened(NODE, 0))
    script.wait(20)
    assert (stalls(script), script.metrics("dydx_stream_stalled")) == ({"silent": 1}, 1)
    script.send()
    assert script.metrics("dydx_stream_stalled") == 0
    assert [(each.ended, each.duration_seconds) for each in script.incidents()] == [("delivered", 30)]


def test_a_stream_that_is_not_open_does_not_stall():
    script = started()
    script.apply(Closed(NODE, 0, "ended", "gone"))
    script.wait(60)
    assert stalls(script) == {}


def test_a_halted_chain_is_waited_for_and_a_stream_that_does_not_follow_it_is_not():
    script = started()
    script.wait(60, halted(script))
    assert (stalls(script), script.engine.node.link.resync_reason) == ({"chain_halted": 1}, None)
    script.wait(9, advancing(script))
    assert script.engine.node.link.resync_reason is None
    script.wait(2, advancing(script))
    assert (stalls(script), script.engine.node.link.resync_reason) == ({"chain_halted": 1}, "stall")
    assert script.metrics("dydx_stream_chain_halted") == 0


def test_a_node_that_stops_answering_is_no_longer_known_to_be_halted():
    script = started()
    script.wait(20, halted(script))
    script.wait(26)
    assert script.engine.node.link.resync_reason == "stall"


def proven_quiet(*orders):
    script = Script()
    script.snapshot(*orders)
    script.wait(10, advancing(script))
    resubscribe(script, *orders)
    return script


def test_markets_proven_quiet_are_checked_ever_more_rarely_and_do_not_stall():
    script = proven_quiet(bid("a", 10))
    for patience in (300, 600):
        script.wait(patience - 1, advancing(script))
        assert script.engine.node.link.resync_reason is None
        script.wait(1.1, advancing(script))
        assert script.engine.node.link.resync_reason == "quiet_check"
        resubscribe(script, bid("a", 10))
    assert stalls(script) == {"silent": 1}


def test_a_forgiven_silence_that_hid_a_change_is_counted_after_all():
    script = proven_quiet(bid("a", 10))
    script.wait(301, advancing(script))
    resubscribe(script, bid("a", 11))
    assert stalls(script) == {"silent": 2}
    assert script.incidents()[-1].duration_seconds == 301


def test_silence_is_not_forgiven_once_a_removal_is_owed():
    script = proven_quiet(bid("a", 10, block=140))
    script.wait(32, advancing(script))
    assert stalls(script) == {"silent": 1}
    script.wait(2, advancing(script))
    assert stalls(script) == {"silent": 2}


def test_a_stream_that_has_been_busy_again_is_held_to_stall_after_again():
    script = proven_quiet(bid("a", 10))
    script.wait(11, script.send)
    script.wait(10, advancing(script))
    assert stalls(script) == {"silent": 2}


@pytest.mark.parametrize(("stall_after", "heights_rise"), [(1, False), (1, True), (0.6, True)])
@pytest.mark.parametrize("phase", range(11))
def test_the_gap_between_two_blocks_is_no_halt_however_short_stall_after_is(phase, stall_after, heights_rise):
    script = Script(stall_after=stall_after)
    script.snapshot(bid("a", 10))

    def blocks():
        script.apply(Block(NODE, 100 + int(script.now / 1.1), WALL + script.now))

    def stream():
        script.send(height=100 + heights_rise * int(script.now / 1.1))

    script.wait(3 + phase / 10, lambda: (stream(), blocks()))
    script.wait(stall_after, blocks)
    assert (stalls(script), script.engine.node.link.resync_reason) == ({"silent": 1}, "stall")


def test_a_stream_whose_height_rises_is_not_halted_whatever_the_node_answers():
    script = Script(resync_after=20)
    script.snapshot(bid("a", 10), ask("b", 9))
    script.wait(20, lambda: (halted(script)(), script.send(height=100 + int(script.now))))
    assert script.engine.node.link.resync_reason == "crossed"


@pytest.mark.parametrize(("follows", "resync"), [(True, None), (False, "stall")])
def test_a_halt_that_ends_just_before_the_stream_is_overdue_is_still_a_halt(follows, resync):
    script = started()
    script.wait(9, halted(script))
    script.wait(3, advancing(script))
    assert (stalls(script), script.engine.node.link.resync_reason) == ({"chain_halted": 1}, None)
    script.wait(8, lambda: (advancing(script)(), follows and script.send(height=100 + int(script.now))))
    assert (stalls(script), script.engine.node.link.resync_reason) == ({"chain_halted": 1}, resync)
