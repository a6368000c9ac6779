"""Streams that deliver, and are late."""

import json

import pytest

from sidecar import typed_json
from sidecar.clock import Clock
from sidecar.detect.lag import Lag, Lateness
from sidecar.detect.stalls import Stream
from sidecar.events import INDEXER, NODE, Block, Rules, Stopped
from sidecar.incidents.log import IncidentLog
from sidecar.sim.encode import Update
from tests.support.rig import network
from tests.support.scripts import Script


def lag(r):
    return r.metrics("dydx_stream_lag_blocks")


async def test_a_node_stream_600_blocks_behind_is_one_incident_and_no_resubscription(rig):
    net = network(actions=1)
    net.block_steps = 2
    r = await rig(net=net)
    await r.synced()
    r.faults.lag_node(60, None)
    await r.advance(70)
    assert lag(r) == pytest.approx(600, abs=12)
    assert r.metrics("dydx_stream_source_block_height") - r.metrics("dydx_stream_block_height") >= 588
    assert [(each.kind, each.open) for each in r.incidents()] == [("lag", True)]
    assert (await r.json("/api/status"))["sources"][0]["state"] == "lagging"
    r.node.delay = 0
    await r.advance(1)
    await r.assert_books_are_true()
    assert (lag(r), r.incidents()[0].ended, r.node.subscribed, r.metrics.alarms()) == (0, "caught_up", 1, {})


@pytest.mark.parametrize("behind", [0, 8])
async def test_a_pause_in_a_stream_that_its_node_has_outrun_evicts_nothing(rig, behind):
    net = network(actions=1)
    net.block_steps = 1  # catching up: 22 s of block time in a second
    r = await rig(net=net)
    await r.synced()
    r.faults.lag_node(behind, None)
    pair = net.pair("BTC-USD")
    for seconds in range(10, 400, 10):
        net.exchange.submit(net.traders.new_order(pair, True, pair.fair - 99 * pair.tick, 1, seconds=seconds))
    await r.advance(10)
    r.node.delay += 6
    await r.advance(8)
    assert r.metrics.alarms() == {}


async def test_a_few_seconds_of_delay_and_quiet_markets_are_no_lag(rig):
    net = network()
    net.node.oracle_prices, net.node.delay, net.indexer.delay = False, 5, 5
    r = await rig("both", net)
    await r.advance(20)
    assert 3 <= r.metrics("dydx_stream_lag_blocks", source="node") <= 6
    net.actions = 0
    await r.advance(90)
    assert (r.metrics("dydx_stream_lag_blocks", source="node"), r.incidents("lag")) == (0, [])


@pytest.mark.parametrize(("markets", "rest"), [(40, False), (2, True)], ids=["by another connection", "by REST"])
async def test_a_lagging_indexer_connection_is_exported_and_made_again(rig, markets, rest):
    net = network(markets, standing=6)
    net.indexer.rest = rest
    r = await rig("indexer", net)
    await r.synced()
    r.faults.lag_indexer_connection("BTC-USD", 120, None)
    await r.until(lambda: r.incidents("lag"), within=60)
    assert 20 < lag(r) < 45 and r.incidents()[0].evidence["connection"] == 0
    assert r.metrics("dydx_stream_source_block_height") >= net.exchange.height - 6
    await r.until(lambda: not r.incidents()[0].open)
    await r.synced()
    await r.assert_books_are_true()
    assert (r.reconnects, lag(r) <= 1) == ({"lag": 1}, True)
    assert r.indexer.subscribes.get("SIM39-USD", 1) == 1


async def test_the_exported_height_and_delay_are_those_of_the_slowest_connection(rig):
    r = await rig("indexer", network(40, standing=6))
    await r.synced()
    r.faults.lag_indexer_connection("BTC-USD", 15, None)
    await r.advance(25)
    assert r.network.exchange.height - r.metrics("dydx_stream_block_height") == pytest.approx(14, abs=1)
    assert r.metrics("dydx_stream_delay_seconds") == pytest.approx(15.3, abs=0.3)
    assert (r.incidents(), r.reconnects) == ([], {})


async def test_when_every_server_lags_it_is_one_incident_and_reconnects_grow_rare(rig):
    net = network(1, actions=1)
    r = await rig("indexer", net, stall_after="2s", lag_blocks=1)
    net.block_steps = 4
    net.indexer.delay = 1.5
    await r.advance(100)
    assert [(each.kind, each.open) for each in r.incidents()] == [("lag", True)]
    assert 3 <= r.reconnects["lag"] <= 5


async def test_an_indexer_height_that_is_stuck_while_books_flow_is_no_fault_of_theirs(rig):
    r = await rig("both")
    await r.synced()
    r.indexer.heights = False
    await r.advance(50)
    await r.assert_books_are_true()
    assert (r.incidents(), r.reconnects) == ([], {})


def lagging(blocks, seconds, **rules):
    """A node's stream that delivers each second, so many blocks behind what the node itself says."""
    script = Script(**rules)
    script.snapshot()
    script.wait(1)
    behind(script, blocks, seconds)
    return script


def behind(script, blocks, seconds, *, answers=True, heights=True):
    for _ in range(seconds):
        script.height += 1
        if answers:
            script.apply(Block(NODE, script.height + blocks, None))
        script.updates(Update("book", 0, script.height * heights, 0, []))
        script.wait(1)


def known_lag(script):
    return [each.value for each in script.metrics.matching("dydx_stream_lag_blocks")]


@pytest.mark.parametrize(("blocks", "seconds", "incidents"), [(21, 11, 1), (21, 10, 0), (20, 30, 0), (21, 30, 1)])
def test_lag_is_more_than_lag_blocks_for_stall_after(blocks, seconds, incidents):
    script = lagging(blocks, seconds)
    assert (len(script.incidents("lag")), known_lag(script)) == (incidents, [blocks])
    assert script.engine.node.is_sound(script.engine.node.link) == (blocks == 20)
    assert script.engine.node.link.resync_reason is None


def test_that_time_starts_over_when_the_stream_catches_up():
    script = lagging(21, 8)
    behind(script, 0, 1)
    behind(script, 21, 10)
    assert script.incidents() == []
    behind(script, 21, 1)
    behind(script, 20, 1)
    (incident,) = script.incidents()
    assert (incident.ended, incident.duration_seconds, known_lag(script)) == ("caught_up", 11, [20])
    assert incident.evidence == {"connection": 0, "lag_blocks": 21, "stream_height": 120, "source_height": 141}


def test_lag_is_not_known_while_the_source_gives_no_height():
    script = Script()
    script.snapshot()
    behind(script, 0, 2, answers=False)
    assert known_lag(script) == []
    behind(script, 40, 12)
    behind(script, 0, 15, answers=False)
    assert (known_lag(script), script.incidents()[0].open) == ([25], True)
    behind(script, 0, 30, answers=False)
    assert known_lag(script) == []


def test_a_lag_whose_source_has_stopped_answering_is_not_said_to_have_caught_up():
    script = lagging(60, 12)
    behind(script, 0, 45, answers=False)
    assert script.incidents()[0].ended == "no_heights"


@pytest.mark.parametrize("lasted", [5, 12])
def test_a_measurement_holds_for_three_times_stall_after(lasted):
    script = lagging(21, lasted)
    behind(script, 21, 28, heights=False)
    assert known_lag(script) == [21]
    behind(script, 21, 3, heights=False)
    assert (known_lag(script), [each.ended for each in script.incidents()]) == ([0], ["no_heights"] * (lasted > 10))


def test_a_lag_ends_when_the_sidecar_stops():
    script = lagging(21, 12)
    script.apply(Stopped())
    assert [(each.ended, each.duration_seconds) for each in script.incidents()] == [("sidecar_stopped", 11.9)]


class Connections:
    """Of a source at height 100 that does not answer. The first is closed."""

    def __init__(self, *heights, lateness=lambda now: Lateness()):
        self.clock = Clock(wall_offset=0)
        self.streams = {at: Stream(at, open=at > 0, height=each) for at, each in enumerate((99, *heights))}
        self.incidents = IncidentLog(self.clock)
        told = {"answers": lambda: False, "lateness": lambda stream: lateness(self.clock.now), "reconnects": True}
        self.lag = Lag(INDEXER, Rules(), self.clock, self.incidents, self.streams, lambda: 100, **told)

    def run(self, seconds):
        """Returns when the last connection was asked to connect again."""
        asked, last = [], self.streams[len(self.streams) - 1]
        for _ in range(seconds):
            self.clock.now += 1
            for stream in self.streams.values():
                stream.dated_at = stream.heard_at = self.clock.now
            self.lag.tick()
            asked += [self.clock.now] * (last.resync_reason == "lag")
            last.resync_reason = None
        return asked


@pytest.mark.parametrize(("heights", "known"), [((100,), None), ((100, 0), None), ((100, 100), 0)])
def test_with_no_answer_it_takes_two_connections_with_heights_to_know_of_no_lag(heights, known):
    connections = Connections(*heights)
    connections.run(2)
    assert connections.lag.known_worst == known


def test_a_lagging_connection_is_made_again_ever_more_rarely_and_a_checkpoint_keeps_its_incident():
    first, second = Connections(100, 50), Connections(100, 50)
    assert first.run(110) == [11, 41, 101]
    second.lag.restore(json.loads(typed_json.dumps(first.lag.save())))
    assert second.lag.is_lagging(second.streams[2])
    assert [(each.source, each.height) for each in second.incidents.newest_first()] == [("indexer", 50)]


@pytest.mark.parametrize(("last_measured", "late"), [(10, []), (11, [True])])
def test_books_must_be_measured_late_for_stall_after(last_measured, late):
    connections = Connections(80, lateness=lambda now: Lateness(30, min(now, last_measured)))
    connections.run(25)
    assert [each.evidence["late_books"] for each in connections.incidents.newest_first()] == late
