import pytest

from sidecar import limits
from sidecar.sim.exchange import Pair
from tests.support.rig import network


def many(markets=40):
    return network(markets, standing=6)


@pytest.mark.parametrize("batched", [True, False])
async def test_a_healthy_indexer_gives_true_books_and_no_alarm(rig, batched):
    r = await rig("indexer", network(3, actions=8), indexer_batched=batched)
    await r.advance(45)  # past a ping and the time in which to answer it
    await r.assert_books_are_true()
    assert (r.metrics.alarms(), r.reconnects) == ({}, {})
    assert r.indexer.carrier("BTC-USD").subscriptions["v4_orderbook", "BTC-USD"] is batched
    assert r.metrics("dydx_stream_block_height") >= r.network.exchange.height - 1


async def test_300_markets_all_sync_paced_and_within_the_cap(rig):
    r = await rig("indexer", many(300))
    assert 5 < await r.synced() < 10
    await r.assert_books_are_true()
    assert sorted(len(client.tickers()) for client in r.indexer.clients) == [12] + [32] * 9
    assert (r.metrics("dydx_stream_error_frames_total"), r.metrics.alarms()) == (0, {})


@pytest.mark.parametrize("rest", [True, False])
async def test_pair_ids_are_resolved_by_the_indexer_over_either_route(rig, rest):
    net = network(5)
    net.indexer.rest = rest
    r = await rig("indexer", net, markets="0,sol-usd")
    await r.synced()
    assert set(r.engine.indexer.markets) == {"BTC-USD", "SOL-USD"}


async def test_the_indexer_does_not_wait_for_a_node_that_is_down(rig):
    r = await rig("both", before=lambda r: r.node.stop())
    assert await r.until(lambda: r.engine.indexer.ready) < 3
    assert await r.get("/readyz") == (503, "no snapshot from: node\n")


async def test_listings_and_settlements_open_and_retire_connections(rig):
    r = await rig("indexer", many(32), market_refresh="2s")
    await r.synced()
    r.network.list_market(Pair(77, "NEW-USD", 10**9))
    await r.until(lambda: len(r.engine.indexer.carriers) == 33)
    assert r.metrics("dydx_stream_connections", state="open") == 2
    for ticker in ("NEW-USD", "ETH-USD"):
        r.network.exchange.settle(r.network.pair(ticker))
    await r.advance(15)
    await r.assert_books_are_true()
    assert (r.metrics("dydx_stream_connections"), len(r.indexer.clients[0].tickers())) == (1, 31)
    assert (r.metrics.alarms(), r.reconnects) == ({}, {})


@pytest.mark.parametrize(("failure", "within"), [("named", 5), ("nameless", 5), ("already", 5), ("unanswered", 60)])
async def test_a_failed_subscription_is_retried_whatever_was_said(rig, failure, within):
    net = network(3)
    net.indexer.failures["ETH-USD"] = [failure, failure]
    r = await rig("indexer", net)
    await r.advance(0.9)
    assert r.metrics.by("dydx_book_synced", "market") == {"BTC-USD": 1, "LINK-USD": 1}
    await r.synced(within)
    await r.assert_books_are_true()
    assert r.indexer.subscribes == {None: 1, "BTC-USD": 1, "ETH-USD": 3, "LINK-USD": 1}
    assert (r.reconnects, r.metrics.alarms()) == ({}, {})


async def test_a_fetch_that_takes_20_seconds_is_waited_for(rig):
    net = many(20)
    net.indexer.longest_fetch = 20
    r = await rig("indexer", net)
    await r.advance(40)
    await r.assert_books_are_true()
    assert (set(r.indexer.subscribes.values()), r.metrics.alarms()) == ({1}, {})


async def test_a_lower_cap_is_learned_and_more_connections_are_opened(rig):
    net = many(40)
    net.indexer.cap = 8
    r = await rig("indexer", net)
    assert await r.synced() < 6
    await r.assert_books_are_true()
    assert ([len(client.tickers()) for client in r.indexer.clients], r.reconnects) == ([8] * 5, {})


async def test_a_bad_ticker_is_named_and_disturbs_no_other(rig, caplog):
    r = await rig("indexer", markets="BTC-USD,ETH-USDT")
    await r.advance(60)
    assert (r.metrics.by("dydx_book_synced", "market"), r.reconnects) == ({"BTC-USD": 1}, {})
    assert r.indexer.subscribes["ETH-USDT"] <= 8
    assert "unknown market ETH-USDT. Did you mean ETH-USD?" in caplog.text


@pytest.mark.parametrize(
    ("fault", "reason", "anomalies"),
    [
        (lambda client: client.close(1008), "ended", {}),
        (lambda client: client.close(1011), "ended", {}),
        (lambda client: client.close(1012), "ended", {}),
        (lambda client: client.send_raw('{"type": "channel_'), "undecodable", {"undecodable": 1}),
        (lambda client: client.take_id(), "lost_message", {"lost_message": 1}),
        (lambda client: client.send_raw(" " * (limits.INDEXER_MESSAGE_BYTES + 1)), "over_limit", {"over_limit": 1}),
        (lambda client: setattr(client, "silent", True), "stall", {}),
    ],
)
async def test_one_broken_connection_is_replaced_and_the_other_left_alone(rig, fault, reason, anomalies):
    r = await rig("indexer", many())
    await r.synced()
    fault(r.indexer.carrier("BTC-USD"))
    await r.until(lambda: r.reconnects, within=32)
    assert (r.metrics("dydx_book_synced"), r.metrics("dydx_stream_up")) == (8, 1)
    assert r.metrics("dydx_stream_stalled") == (reason == "stall")
    await r.synced()
    await r.assert_books_are_true()
    assert (r.reconnects, r.metrics.by("dydx_stream_anomalies_total", "kind")) == ({reason: 1}, anomalies)
    assert r.stalls == ({"silent": 1} if reason == "stall" else {})
    assert (r.indexer.subscribes["BTC-USD"], r.indexer.subscribes["SIM39-USD"]) == (2, 1)


@pytest.mark.parametrize(("kind", "size"), [("channel_data", "-1"), ("channel_data", "lots"), ("channel_diff", "1")])
async def test_a_bad_update_resubscribes_its_market_alone(rig, kind, size):
    r = await rig("indexer")
    await r.synced()
    frame = {"type": kind, "channel": "v4_orderbook", "id": "BTC-USD", "contents": {"bids": [["1", size]]}}
    r.indexer.carrier("BTC-USD").send(frame)
    await r.settle()
    assert r.metrics.by("dydx_book_synced", "market") == {"ETH-USD": 1}
    await r.synced()
    await r.assert_books_are_true()
    assert (r.metrics.alarms(), r.reconnects) == ({"dydx_stream_anomalies_total": 1}, {})


async def test_a_level_deleted_in_silence_is_healed_by_resubscribing_that_market(rig):
    r = await rig("both", resync_after="35s")
    await r.synced()
    r.faults.stick_indexer_level("BTC-USD", None)
    await r.advance(34)
    assert r.metrics.by("dydx_book_crossed", "source") == {"indexer": 1}
    assert max(r.indexer.stores["BTC-USD"].levels[True]) < min(r.indexer.stores["BTC-USD"].levels[False])
    await r.advance(3)
    await r.assert_books_are_true()
    assert r.indexer.subscribes == {None: 1, "BTC-USD": 2, "ETH-USD": 1}
    assert (r.reconnects, r.metrics("dydx_stream_resubscriptions_total")) == ({}, 1)
    assert r.incidents("missing_removal")[0].evidence["level"]["verdict"] == "confirmed"


async def test_resubscribing_never_trips_the_rate_limit(rig):
    r = await rig("indexer", resync_after="10ms")
    await r.synced()
    for _ in range(40):
        r.faults.trap_indexer("BTC-USD", "equal")
        await r.advance(0.2)
    assert r.indexer.subscribes["BTC-USD"] > 3
    assert r.indexer.rate_limited == 0


async def test_quiet_markets_are_no_stall_and_a_halted_chain_is_waited_for(rig):
    r = await rig("indexer", network(actions=0))
    await r.advance(30)
    assert r.stalls == {}
    r.faults.halt_chain(40)
    await r.advance(45)
    assert (r.stalls, r.reconnects, r.metrics("dydx_stream_stalled")) == ({"chain_halted": 1}, {}, 0)


async def test_an_indexer_that_is_killed_and_restarted(rig, caplog):
    r = await rig("indexer", many())
    await r.synced()
    await r.indexer.stop()
    await r.advance(6)
    assert r.metrics("dydx_stream_up") == r.metrics("dydx_book_synced") == 0
    await r.indexer.start()
    await r.synced()
    await r.assert_books_are_true()
    assert r.metrics.alarms() == {}
    assert "Check --indexer" in caplog.text


async def test_a_socket_that_goes_black_is_replaced(rig):
    r = await rig("indexer", proxied=True)
    await r.advance(3)
    r.proxy.go_black()
    await r.until(lambda: r.engine.indexer.stalled)
    await r.really(lambda: r.reconnects or r.app.driver.tick())
    await r.synced()
    await r.assert_books_are_true()
    assert (r.stalls, r.reconnects) == ({"silent": 1}, {"stall": 1})
    await r.really(lambda: len(r.indexer.clients) == 1)


async def test_a_wrong_path_is_explained_without_the_key_in_the_url(rig, caplog):
    r = await rig("indexer", indexer="ws://user:hunter22@127.0.0.1:{indexer}/0123456789abcdef/ws?key=swordfish")
    await r.advance(3)
    shown = caplog.text + (await r.get("/api/status"))[1]
    assert "HTTP 404" in shown and "/v4/ws" in shown
    assert not any(secret in shown for secret in ("hunter22", "0123456789abcdef", "swordfish"))


async def test_a_price_that_moves_past_the_snapshots_depth_gets_a_fresh_snapshot(rig):
    net = network(actions=0, standing=0)
    pair, submit, order = net.pair("BTC-USD"), net.exchange.submit, net.traders.new_order
    asks = [order(pair, False, pair.fair + at * pair.tick, 1) for at in range(1, 151)]
    for each in asks:
        submit(each)
    r = await rig("indexer", net)
    await r.advance(1)
    r.indexer.clients[0].close(1012)  # so that the book comes from a snapshot
    await r.advance(4)
    before = r.indexer.subscribes["BTC-USD"]
    submit(order(pair, False, pair.fair + 900 * pair.tick, 1))
    for each in asks[:110]:
        net.exchange.cancel(each)
    exported = set()
    for _ in range(40):
        await r.advance(0.05)
        exported |= {each.value for each in r.metrics.matching("dydx_book_best_price", market="BTC-USD", side="ask")}
    assert exported == {100_333, 100_443}
    await r.assert_books_are_true()
    assert (r.indexer.subscribes["BTC-USD"] - before, r.metrics.alarms()) == (1, {})
