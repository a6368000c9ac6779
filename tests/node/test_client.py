import asyncio
import os

import grpc
import pytest
import trustme

from sidecar import limits
from sidecar.sim import encode
from sidecar.sim.exchange import Pair
from tests.support.rig import network
from tests.support.scripts import bid, place


@pytest.mark.parametrize(("layout", "heights"), [("A", True), ("B", True), ("C", True), ("D", True), ("D", False)])
async def test_a_healthy_node_gives_true_books_on_one_subscription_and_no_alarm(rig, layout, heights):
    net = network(layout=layout, actions=8)
    net.node.heights, net.node.snapshot_interval = heights, 7
    r = await rig(net=net)
    await r.advance(25)
    await r.assert_books_are_true()
    assert (r.metrics.alarms(), r.reconnects, r.node.subscribed) == ({}, {}, 1)


async def test_markets_and_units_are_found_over_several_pages(rig):
    r = await rig(net=network(250, standing=4))
    await r.synced()
    await r.assert_books_are_true()
    assert r.metrics("dydx_book_synced") == 250
    assert 100_000 < r.metrics("dydx_book_best_price", market="BTC-USD", side="bid") < 100_400


async def test_markets_are_chosen_by_ticker_or_id_and_a_typo_disturbs_no_other(rig, caplog):
    r = await rig(net=network(5), markets="btc-usd, 3, ETH-USDT")
    await r.advance(2)
    assert r.metrics.by("dydx_book_synced", "market") == {"BTC-USD": 1, "SOL-USD": 1}
    assert r.metrics("dydx_book_synced", market="ETH-USDT") == 0
    assert list(r.node.subscriptions[0].pairs) == [0, 3]
    assert "unknown market ETH-USDT. Did you mean ETH-USD?" in caplog.text


async def test_a_listing_far_past_the_last_id_costs_one_resubscription_and_a_settlement_none(rig):
    r = await rig(market_refresh="2s")
    await r.synced()
    r.network.exchange.settle(r.network.pair("ETH-USD"))
    await r.advance(3)
    assert (r.metrics.by("dydx_book_synced", "market"), r.node.subscribed) == ({"BTC-USD": 1}, 1)
    r.network.list_market(Pair(77, "NEW-USD", 10**9))
    await r.until(lambda: "NEW-USD" in r.engine.node.markets)
    await r.synced()
    await r.assert_books_are_true()
    assert (r.reconnects, r.metrics.alarms()) == ({"markets_changed": 1}, {})


async def test_a_ticker_unfit_for_a_label_gives_way_to_the_pair_id(rig):
    net = network(3)
    net.pair("ETH-USD").ticker, net.pair("LINK-USD").ticker = "EVIL\n\x1b[2J", "BTC-USD"
    r = await rig(net=net)
    await r.synced()
    assert set(r.engine.node.markets) == {"BTC-USD", "1", "2"}


async def test_a_silently_dropped_subscription_is_renewed(rig):
    r = await rig()
    await r.synced()
    r.faults.drop_subscription()
    assert await r.until(lambda: r.engine.node.stalled) == pytest.approx(10, abs=0.2)
    await r.until(lambda: r.node.subscribed == 2)
    await r.synced()
    await r.assert_books_are_true()
    assert (r.metrics.alarms(), r.reconnects) == ({"dydx_stream_stalls_total": 1}, {"stall": 1})
    assert r.stalls == {"silent": 1}


async def test_a_halted_chain_is_not_resubscribed_to(rig):
    r = await rig()
    await r.synced()
    r.faults.halt_chain(45)
    await r.advance(40)
    assert (r.stalls, r.metrics("dydx_stream_stalled")) == ({"chain_halted": 1}, 1)
    await r.advance(7)
    await r.assert_books_are_true()
    assert (r.metrics("dydx_stream_stalled"), r.node.subscribed) == (0, 1)


@pytest.mark.parametrize(("oracle_prices", "subscriptions"), [(True, 1), (False, 2)])
async def test_quiet_markets_cause_no_loop_and_no_lasting_stall(rig, oracle_prices, subscriptions):
    net = network(actions=0)
    net.node.oracle_prices = oracle_prices
    r = await rig(net=net)
    await r.advance(100)
    assert (r.node.subscribed, r.metrics("dydx_stream_stalled"), r.metrics("dydx_book_synced")) == (subscriptions, 0, 2)
    assert r.metrics("dydx_stream_stalls_total") == subscriptions - 1


async def test_a_node_that_is_down_at_start_is_retried_with_advice(rig, caplog):
    r = await rig(before=lambda r: r.node.stop())
    await r.advance(8)
    assert (r.metrics("dydx_stream_up"), (await r.get("/readyz"))[0], (await r.get("/healthz"))[0]) == (0, 503, 200)
    assert "Check that it is running" in caplog.text
    await r.node.start()
    assert await r.synced() < 7
    assert (await r.get("/readyz"))[0] == 200


async def test_a_node_with_streaming_off_is_retried_ever_more_slowly_with_advice(rig, caplog):
    net = network()
    net.node.streaming = False
    r = await rig(net=net)
    await r.advance(40)
    assert (r.metrics("dydx_stream_up"), r.metrics("dydx_book_synced")) == (0, 0)
    assert 5 <= r.reconnects["error"] <= 7
    assert "--grpc-streaming-enabled=true" in caplog.text
    net.node.streaming = True
    await r.synced(within=65)


async def test_a_node_that_never_sends_a_snapshot_is_asked_again(rig, caplog):
    net = network()
    net.node.snapshots = False
    r = await rig(net=net)
    await r.advance(29)
    assert (r.metrics("dydx_stream_up"), r.metrics("dydx_book_synced"), r.node.subscribed) == (1, 0, 1)
    net.node.snapshots, net.node.subscriptions[0].snapshot_height = True, 0
    await r.synced()
    assert r.reconnects == {"no_snapshot": 1}
    assert "sent no snapshot" in caplog.text


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda node: node.send_raw(b"\xff\xff"), "undecodable"),
        (lambda node: node.end_streams(), "ended"),
        (lambda node: node.end_streams(grpc.StatusCode.INTERNAL), "error"),
        (lambda node: node.send_raw(bytes(limits.NODE_MESSAGE_BYTES + 1)), "over_limit"),
    ],
)
async def test_a_broken_stream_is_counted_once_and_resynced(rig, fault, reason):
    r = await rig()
    await r.synced()
    fault(r.node)
    await r.until(lambda: r.reconnects)
    assert r.metrics("dydx_book_synced") == 0
    await r.synced()
    await r.assert_books_are_true()
    assert r.reconnects == {reason: 1}
    assert r.metrics.alarms() == ({"dydx_stream_anomalies_total": 1} if reason in ("undecodable", "over_limit") else {})


async def test_a_snapshot_far_above_4_mib_is_taken(rig):
    net = network(actions=0)
    net.node.snapshots = False
    r = await rig(net=net)
    await r.until(lambda: r.node.subscriptions)
    events = [place(bid(f"{number:0100}", 10**6 - number)) for number in range(100_000)]
    (message,) = encode.messages("D", [encode.Update("snapshot", 0, 100, 102, events)])
    assert len(message) > 12 * limits.MIB
    r.node.send_raw(message)
    await r.synced()
    assert r.metrics("dydx_book_levels", market="BTC-USD", side="bid") == 100_000


async def test_a_book_that_stays_crossed_gets_a_fresh_snapshot(rig):
    r = await rig(resync_after="15s")
    await r.synced()
    r.faults.cross_node("BTC-USD", None)
    assert await r.until(lambda: r.reconnects) == pytest.approx(15, abs=0.3)
    await r.synced()
    await r.assert_books_are_true()
    assert (r.reconnects, r.incidents("crossing")[0].ended) == ({"crossed": 1}, "lost_sync")


async def test_snapshots_that_are_crossed_themselves_are_asked_for_ever_less(rig):
    net = network(actions=0)
    ghost = net.traders.new_order(net.pair("BTC-USD"), True, 11 * 10**9, 1)
    net.pair("BTC-USD").levels[True][ghost.subticks] = {ghost.id: ghost}
    r = await rig(net=net, resync_after="2s")
    assert await r.until(lambda: r.reconnects) < 3.5
    await r.advance(55)
    assert r.node.subscribed == 5


@pytest.mark.parametrize("token", ["right", "wrong"])
async def test_tls_and_a_token(rig, tmp_path, caplog, token):
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    (tmp_path / "token").write_text(f"s3cret-{token}\r\n")
    keys = [(certificate.private_key_pem.bytes(), certificate.cert_chain_pems[0].bytes())]
    net = network()
    net.node.required_header = ("authorization", "Bearer s3cret-right")
    files = {"node_ca_file": tmp_path / "ca.pem", "node_token_file": tmp_path / "token"}
    r = await rig(net=net, credentials=grpc.ssl_server_credentials(keys), **files)
    await r.advance(2)
    assert r.engine.node.ready == (token == "right")
    assert ("UNAUTHENTICATED: not a known token: Bearer [redacted]" in caplog.text) == (token == "wrong")
    assert "s3cret" not in caplog.text + (await r.get("/api/status"))[1]


async def test_a_certificate_that_is_not_trusted_is_refused(rig, caplog):
    certificate = trustme.CA().issue_cert("127.0.0.1")
    keys = [(certificate.private_key_pem.bytes(), certificate.cert_chain_pems[0].bytes())]
    r = await rig(credentials=grpc.ssl_server_credentials(keys), node="https://127.0.0.1:{node}")
    await r.advance(2)
    assert r.node.subscribed == 0
    assert "--node-ca-file" in caplog.text


async def test_a_node_that_restarts_lower_and_in_another_layout(rig):
    r = await rig()
    await r.advance(5)
    await r.node.stop()
    await r.advance(3)
    assert r.metrics("dydx_stream_up") == r.metrics("dydx_book_synced") == 0
    r.network.exchange.height -= 1000
    r.node.layout = "B"
    await r.node.start()
    await r.synced()
    await r.advance(8)
    await r.assert_books_are_true()
    assert r.metrics("dydx_stream_block_height") == r.network.exchange.height
    assert (r.metrics.alarms(), r.engine.node.decoder.name) == ({}, "B")


async def test_a_node_that_is_catching_up_raises_no_alarm_but_shows_its_age(rig):
    net = network(began=1_600_000_000, actions=10)
    net.block_steps = 1
    r = await rig(net=net)
    await r.advance(20)
    await r.assert_books_are_true()
    assert r.metrics.alarms() == {}
    assert r.metrics("dydx_stream_block_timestamp_seconds") < 1_600_001_000


async def test_a_connection_that_goes_black_is_replaced_by_a_new_one(rig):
    r = await rig(proxied=True)
    await r.synced()
    r.proxy.go_black()
    await r.until(lambda: r.reconnects)
    await r.synced()
    await r.assert_books_are_true()
    assert (r.stalls, r.reconnects, r.proxy.opened) == ({"silent": 1}, {"stall": 1}, 4)  # two each time
    await r.really(lambda: (r.proxy.client_connections, len(r.node.subscriptions)) == (2, 1))


async def test_a_cut_in_the_middle_of_the_snapshot_leaves_no_partial_book(rig):
    async def cut(r):
        r.proxy.cut_after = 150_000

    r = await rig(net=network(standing=1000), proxied=True, before=cut)
    await r.until(lambda: r.reconnects)
    assert r.metrics("dydx_book_levels") == 0
    await r.synced()
    await r.assert_books_are_true()
    assert (r.metrics.alarms(), sum(r.reconnects.values())) == ({}, 1)


@pytest.mark.parametrize("source", ["node", "indexer"])
async def test_200_reconnects_leak_nothing(rig, source):
    net = network(actions=1, standing=10)
    net.block_steps, net.indexer.longest_fetch = 2, 0
    r = await rig(source, net, max_backoff="50ms")
    await r.synced()
    tasks, descriptors = len(asyncio.all_tasks()), len(os.listdir("/proc/self/fd"))
    for done in range(1, 201):
        r.node.end_streams()
        for client in r.indexer.clients:
            client.close(1012)
        await r.until(lambda: r.engine.feeds[source].reconnects["ended"] == done)  # noqa: B023
        await r.synced()
    await r.assert_books_are_true()
    assert (r.metrics.alarms(), r.reconnects) == ({}, {"ended": 200})
    assert len(asyncio.all_tasks()) <= tasks + 3
    assert len(os.listdir("/proc/self/fd")) <= descriptors + 8


async def test_a_node_that_is_halted_at_start_is_waited_for_with_advice(rig, caplog):
    net = network()
    net.halted = True
    r = await rig(net=net)
    await r.advance(45)
    assert (r.stalls, r.metrics("dydx_book_synced"), caplog.text.count("its height has stopped, so we wait")) == (
        {"chain_halted": 1},
        0,
        1,
    )
    net.halted = False
    await r.synced()
    assert r.node.subscribed == 1


async def test_a_rotated_token_file_is_read_again_at_each_connect(rig, tmp_path, caplog):
    (tmp_path / "token").write_text("s3cret-one\n")
    r = await rig(node_token_file=tmp_path / "token", max_backoff="1s")
    await r.synced()
    r.node.required_header = ("authorization", "Bearer s3cret-three")
    r.node.end_streams()
    for content in ("", "s3cret-two", "s3cret-three"):
        (tmp_path / "token").write_text(content)
        await r.advance(3)
    assert r.engine.node.ready and "keeping the token" in caplog.text and "s3cret" not in caplog.text


@pytest.mark.parametrize(("standing", "said"), [(600, "more than 1,000 orders rest"), (7000, "over 2 MiB")])
async def test_max_orders_bounds_the_book_and_the_message(rig, caplog, standing, said):
    r = await rig(net=network(standing=standing, actions=0), max_orders=1000)
    await r.until(lambda: r.reconnects)
    assert (r.reconnects, r.metrics("dydx_stream_anomalies_total", kind="over_limit")) == ({"over_limit": 1}, 1)
    assert r.metrics("dydx_book_levels") == 0 and said in caplog.text and "--max-orders" in caplog.text
