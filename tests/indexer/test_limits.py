"""The Indexer's limits, which are per address: breaking them can lock out the user's own trading."""

from sidecar.sim.exchange import Pair
from tests.support.rig import network


async def test_one_429_holds_back_every_connection_for_its_retry_after_in_seconds(rig):
    net = network(100, standing=2)
    net.indexer.refuse_sockets_until = 25
    r = await rig("indexer", net)
    await r.synced(within=45)
    assert [status for _, status in r.indexer.handshakes] == [429, 101, 101, 101, 101]
    assert r.reconnects == {"rate_limited": 1}


async def test_a_server_that_keeps_saying_one_second_never_gets_to_say_it_five_times_a_minute(rig):
    r = await rig("indexer", network(70, actions=0, standing=2))
    for _ in range(130):
        r.indexer.refuse_sockets_until = r.now + 1.05
        await r.advance(1)
    times = [at for at, _ in r.indexer.handshakes]
    assert len(times) >= 5 and all(later - earlier > 60 for earlier, later in zip(times, times[4:], strict=False))


async def test_rests_retry_after_is_in_milliseconds(rig):
    r = await rig("indexer", markets="BTC-USD")
    await r.synced()
    r.indexer.refuse_rest_until = r.now + 20
    r.indexer.rest_requests.clear()
    await r.advance(30)
    first, second, *_ = (at for at, _ in r.indexer.rest_requests)
    assert first < r.indexer.refuse_rest_until <= second


async def test_close_code_4008_holds_back_every_connection(rig):
    r = await rig("indexer", network(40, standing=2))
    await r.synced()
    closed_at = r.now
    for client, code in zip(r.indexer.clients, (4008, 1012), strict=True):
        client.close(code)
    await r.until(lambda: len(r.indexer.handshakes) == 4)
    assert r.indexer.handshakes[2][0] - closed_at >= 10
    assert r.reconnects == {"rate_limited": 1, "ended": 1}


async def test_a_market_dropped_during_its_fetch_gives_its_place_back(rig):
    net = network(32, actions=0, standing=2)
    net.indexer.longest_fetch = 5
    r = await rig("indexer", net, market_refresh="1s")
    await r.until(lambda: "SIM5-USD" in r.indexer.subscribes)
    fetching = [name for name in r.indexer.subscribes if name and name not in r.engine.indexer.carriers]
    for number, name in enumerate(fetching):
        net.exchange.settle(net.pair(name))
        net.list_market(Pair(100 + number, f"NEW{number}-USD", 10**9))
    await r.advance(15)
    await r.assert_books_are_true()
    subscribed = [name for client in r.indexer.clients for name in client.tickers()]
    assert (len(subscribed), r.metrics("dydx_stream_error_frames_total")) == (32, 0)


async def test_after_a_long_failure_every_market_is_back_within_max_backoff(rig):
    net = network(8, actions=0, standing=2)
    net.indexer.failures = {pair.ticker: ["named"] * 99 for pair in net.exchange.pairs.values()}
    r = await rig("indexer", net, max_backoff="10s")
    await r.advance(120)
    assert max(r.indexer.subscribes.values()) < 15
    net.indexer.failures = {}
    await r.synced(within=10)


async def test_a_socket_without_a_heartbeat_that_stops_answering_is_replaced(rig):
    net = network(actions=0)
    net.indexer.heights = False
    r = await rig("indexer", net, max_backoff="5s", indexer_snapshot_timeout="5s")
    await r.synced()
    await r.advance(1)
    r.indexer.clients[0].silent = True
    await r.until(lambda: r.reconnects, within=12)
