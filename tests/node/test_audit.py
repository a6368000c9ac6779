"""The chain as a witness for stateful orders."""

from collections import Counter

import grpc
import pytest

from sidecar.config.load import load
from sidecar.events import OrderAnswer, Tick
from sidecar.requests import AuditOrder
from sidecar.sim import encode
from tests.support.rig import network
from tests.support.scripts import WALL, Script, place, remove


def audits(r):
    return r.metrics.by("dydx_book_audits_total", "result")


async def test_a_lost_long_term_removal_is_found_within_the_rate_and_no_young_or_short_term_order_is_asked_for(rig):
    r = await rig(net=network(standing=100))
    await r.synced()
    price = r.faults.lose_cancellation("BTC-USD", "node", after=1)
    await r.advance(29)
    assert not r.node.orders_asked
    await r.until(r.incidents, within=25)
    await r.assert_books_are_true()
    (incident,) = r.incidents()
    assert (incident.reason, incident.evidence["price"], audits(r)["differed"]) == ("audit", price, 1)
    assert max(Counter(int(at) for at, _ in r.node.orders_asked).values()) == 20
    assert r.node.panics == 0 and 0 < r.metrics("dydx_book_audit_age_seconds") < 45


async def test_an_order_at_the_top_of_a_deep_book_does_not_wait_its_turn(rig):
    r = await rig(net=network(standing=2000, actions=0))
    await r.advance(3)
    r.faults.lose_cancellation("BTC-USD", "node", best=True, after=1)
    assert await r.until(r.incidents, within=40) > 30


@pytest.mark.parametrize("status", [grpc.StatusCode.UNIMPLEMENTED, grpc.StatusCode.RESOURCE_EXHAUSTED])
async def test_a_node_that_cannot_or_will_not_answer_costs_one_log_line_and_a_back_off(rig, caplog, status):
    net = network(actions=0)
    net.node.order_queries = status
    r = await rig(net=net)
    await r.advance(75)
    assert (r.metrics.alarms(), caplog.text.count("order audits"), r.node.subscribed) == ({}, 1, 1)
    assert audits(r).keys() == {"failed"} and audits(r)["failed"] <= 4
    assert not r.metrics.matching("dydx_book_audit_age_seconds")


async def test_an_endpoint_that_finds_none_of_our_orders_is_not_believed(rig):
    net = network(actions=0)
    net.node.query_blocks_behind = 10_000
    r = await rig(net=net)
    await r.advance(45)
    assert (r.metrics.alarms(), audits(r).keys()) == ({}, {"failed"})


def test_the_rate_is_lower_for_a_provider_unless_it_is_set():
    def rate(**flags):
        return load(flags, {}).rules.node_audit_rate

    assert (rate(), rate(node="https://host"), rate(node_token="abc")) == (20, 2, 2)
    assert (rate(node="https://host", node_audit_rate="20"), rate(node_audit_rate="0")) == (20, 0)


def long_term(name):
    return encode.Order(encode.order_id(name, 0, 1, encode.LONG_TERM, 0), 0, True, 10, 1, good_til_time=WALL + 10**6)


KEPT, GONE = long_term("kept"), long_term("gone")


def trusting():
    script = Script(node_audit_rate=20, stall_after=1e6)
    script.snapshot(KEPT, GONE)
    script.now = 31
    (request,) = script.engine.apply(script.now, Tick(WALL))
    assert isinstance(request, AuditOrder)
    script.apply(OrderAnswer(KEPT.id, 31, "found", 100))
    return script


@pytest.mark.parametrize(
    ("answered_at", "events", "reached", "found"),
    [
        (105, [], 108, 1),
        (105, [], 107, 0),  # within the grace
        (99, [], 200, 0),  # the endpoint had not yet seen the placement
        (0, [], 200, 0),  # it did not say its height
        (105, [remove(GONE)], 200, 0),
        (105, [remove(GONE), place(GONE)], 200, 0),  # another placement under the same id
    ],
)
@pytest.mark.parametrize("answer_first", [True, False])
def test_not_found_is_a_finding_only_for_that_placement_once_the_stream_has_passed_it(
    answered_at, events, reached, found, answer_first
):
    script, answer = trusting(), OrderAnswer(GONE.id, 31, "absent", answered_at)
    script.now += 1
    if answer_first:
        script.apply(answer)
    script.send(*events, height=reached)
    if not answer_first:
        script.apply(answer)
    script.wait(1)
    assert script.missing == ({"audit": 1} if found else {})


async def test_among_many_best_prices_one_that_the_indexer_lacks_is_asked_about_first(rig):
    r = await rig("both", network(30, actions=0, standing=4), node_audit_rate=1)
    await r.synced()
    r.faults.lose_cancellation("SIM29-USD", "node", best=True, after=1)
    await r.until(r.incidents, within=45)
