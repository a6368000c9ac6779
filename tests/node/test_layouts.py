import io
import json
import sys

import pytest
from google.protobuf.json_format import MessageToDict
from hypothesis import given
from hypothesis import strategies as st
from v4_proto.dydxprotocol.clob.query_pb2 import StreamOrderbookUpdatesResponse
from v4_proto.dydxprotocol.indexer.off_chain_updates.off_chain_updates_pb2 import OffChainUpdateV1

from sidecar import limits
from sidecar.config.settings import Settings
from sidecar.export import views
from sidecar.node.changes import decode_events
from sidecar.recording.replay import replay
from sidecar.sim import encode
from sidecar.sim.encode import Update, nested, number
from tests.support.process import run
from tests.support.scripts import Script, ask, bid, place, remove, total
from tools.install import TOOLS

A, B = bid("a", 10), ask("b", 12)
STREAM = [
    Update("book", 0, 99, 0, [remove(bid("early", 3))]),
    Update("snapshot", 0, 100, 102, [place(A), total(A, 0), place(B), total(B, 0), place(bid("x", 4, pair=1))]),
    Update("fill", 0, 101, 7, [encode.fill([ask("b", 12, filled=3)])]),
    Update("book", 0, 101, 7, [total(B, 3), total(A, 1)]),
]
TO_JSON = """
import sys
sys.path.insert(0, sys.argv[1])
from google.protobuf.json_format import MessageToJson
from v4_proto.dydxprotocol.clob.query_pb2 import StreamOrderbookUpdatesResponse as Response
for line in sys.stdin:
    response = Response.FromString(bytes.fromhex(line))
    response.DiscardUnknownFields()
    assert response.ByteSize() == len(line.strip()) // 2
    print(MessageToJson(response, indent=None))
"""


def sizes(book):
    return [level[:2] for level in book["bids"] + book["asks"]]


@pytest.mark.parametrize("heights", [True, False])
@pytest.mark.parametrize("layout", "ABCD")
def test_each_layout_is_told_apart_even_with_heights_of_zero(layout, heights):
    script = Script(layout=layout)
    for update in STREAM:
        script.updates(update._replace(height=update.height * heights))
    assert sizes(script.book()) == [["10", "9"], ["12", "7"]]
    assert (script.engine.node.decoder.name, script.engine.node.height) == (layout, 101 * heights)
    assert script.metrics.alarms() == {}


@pytest.mark.parametrize("layout", "ABC")
def test_the_simulators_old_layouts_are_those_of_old_v4_proto_and_their_json_logs_replay(tool, layout):
    tool("helm3")  # tools.install fetches the old stubs with it
    again = Update("snapshot", 0, 102, 102, [place(bid("x", 4, pair=1))])
    stream = STREAM + [again] * (layout != "C")
    messages = "\n".join(message.hex() for update in stream for message in encode.messages(layout, [update]))
    log = run(sys.executable, "-c", TO_JSON, TOOLS / f"layout-{layout}", input=messages).stdout
    assert '"snapshot": true' in log and '"blockHeight": 100' in log and '"execMode": 102' in log
    engine = replay(io.BytesIO(log.encode()), Settings()).engine
    assert sizes(next(views.books(engine, market="0"))) == [["10", "9"], ["12", "7"]]
    assert engine.incidents.newest_first() == []


def test_the_simulators_layout_d_is_that_of_v4_proto():
    (message,) = encode.messages("D", STREAM)
    response = StreamOrderbookUpdatesResponse.FromString(message)
    response.DiscardUnknownFields()
    assert response.SerializeToString() == message
    assert '"fillAmounts": ["3"]' in json.dumps(MessageToDict(response))


SNAPSHOT = number(1, 1) + nested(2, place(A))


@pytest.mark.parametrize(
    "message",
    [
        pytest.param(nested(1, number(1, 100) + nested(9, SNAPSHOT)), id="the book in another field"),
        pytest.param(nested(7, nested(3, SNAPSHOT)), id="the updates in another field"),
        pytest.param(nested(1, number(1, 100) + nested(3, number(1, 1) + nested(3, place(A)))), id="the events moved"),
        pytest.param(nested(1, nested(1, nested(1, place(A)) + number(2, 1)) + number(5, 100)), id="C's height moved"),
        pytest.param(
            nested(1, number(1, 100) + nested(3, number(1, 1) + nested(2, nested(6, A.id)))), id="a new event"
        ),
        pytest.param(b"\xff\xff\xff", id="not protobuf"),
    ],
)
def test_an_unknown_layout_is_an_error_and_never_an_empty_healthy_book(message):
    script = Script()
    script.raw(message)
    assert script.anomalies == {"undecodable": 1}
    assert not script.engine.node.ready
    assert "unknown wire layout" in script.engine.node.link.resync_detail


def test_fields_that_a_later_node_adds_are_passed_over():
    script = Script()
    script.raw(nested(1, number(1, 100) + nested(3, SNAPSHOT) + number(12, 5)) + number(2, 1))
    script.raw(nested(1, number(1, 101) + nested(8, b"a new kind of update")))
    assert (sizes(script.book()), script.metrics.alarms()) == ([["10", "10"]], {})


@pytest.mark.parametrize(
    "bad",
    [
        encode.messages("C", [STREAM[3]])[0],
        encode.messages(
            "D", [Update("book", 0, 100, 0, [place(B), total(B, 0), nested(1, nested(1, nested(1, A.id)))])]
        )[0],
        encode.messages("D", [Update("book", 0, 100, 0, [place(B), total(B, 0), nested(2, b"")])])[0],
        encode.messages("D", [Update("fill", 0, 100, 0, [nested(2, A.encoded())])])[0],
        encode.messages("D", [STREAM[3]])[0][:-3],
    ],
    ids=["another layout", "no side", "no id", "a fill without amounts", "cut short"],
)
def test_a_bad_message_on_a_good_stream_unsyncs_every_book(bad):
    script = Script()
    script.snapshot(A)
    script.raw(bad)
    script.send(place(B))
    assert (script.anomalies, script.metrics("dydx_book_synced")) == ({"undecodable": 1}, 0)
    assert sizes(script.book()) == []


@pytest.mark.parametrize("limit", ["ORDERS", "MARKETS", "EVENTS_PER_MESSAGE", "FIELDS_PER_MESSAGE"])
def test_a_snapshot_past_a_limit_is_refused_and_says_which(monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 20)
    script = Script()
    script.snapshot(*(bid("a", 10, pair=pair) for pair in range(21)))
    assert (script.anomalies, script.engine.node.orders.resting) == ({"over_limit": 1}, {})
    assert "more than 20" in script.engine.node.link.resync_detail


U32, U64 = st.sampled_from([0, 1, 21, 32, 127, 128, 2**32 - 1]), st.sampled_from([0, 1, 300, 2**64 - 1])
IDS = st.builds(encode.order_id, st.sampled_from(["a", "dydx1a", "x" * 130]), U32, U32, U32, U32)
EXPIRIES = st.one_of(st.tuples(U32, st.just(0)), st.tuples(st.just(0), U32))
ORDERS = st.builds(
    lambda id, buy, p, q, expiry: encode.Order(id, 0, buy, p, q, *expiry), IDS, st.booleans(), U64, U64, EXPIRIES
)
USUAL = st.builds(lambda id, buy: encode.Order(id, 0, buy, 5, 6, 7), IDS, st.booleans())


def events(orders, totals):
    return st.one_of(
        st.builds(place, orders), st.builds(encode.remove, IDS), st.builds(encode.total_filled, IDS, totals)
    )


@given(
    st.one_of(
        st.lists(events(USUAL, st.just(0)), min_size=3, max_size=8),
        st.lists(events(ORDERS, U64), max_size=8),
        st.lists(st.one_of(events(USUAL, U64), st.builds(encode.replace, IDS, ORDERS)), max_size=8),
    )
)
def test_the_column_decoder_agrees_with_v4_proto(encoded):
    expected = []
    for event in map(OffChainUpdateV1.FromString, encoded):
        kind = event.WhichOneof("update_message")
        if kind == "order_update":
            expected.append((event.order_update.order_id.SerializeToString(), event.order_update.total_filled_quantums))
        if kind in ("order_remove", "order_replace"):
            old = event.order_remove.removed_order_id if kind == "order_remove" else event.order_replace.old_order_id
            expected.append((old.SerializeToString(),))
        if kind in ("order_place", "order_replace"):
            order = getattr(event, kind).order
            terms = order.side, order.quantums, order.subticks, order.good_til_block, order.good_til_block_time
            expected.append((order.order_id.SerializeToString(), order.order_id.clob_pair_id, *terms))
    assert decode_events(encoded) == expected


def test_a_message_cut_at_its_fills_keeps_its_order_even_where_a_fills_bytes_stand_elsewhere():
    fill = encode.fill([bid("a", 10, filled=4)])
    for decoy in ([], [Update("taker", 0, 100, 0, [fill])]):
        script = Script()
        script.snapshot(A, B)
        script.updates(
            *decoy,
            Update("book", 0, 100, 0, [total(A, 2), total(B, 0), total(B, 0)]),
            Update("fill", 0, 100, 0, [fill]),
            Update("fill", 0, 100, 0, [encode.fill([ask("b", 12, filled=5)])]),
            Update("book", 0, 100, 0, [total(B, 1)]),
        )
        assert sizes(script.book()) == [["10", "6"], ["12", "9"]]


def book(*events):
    return encode.messages("D", [Update("book", 0, 100, 0, events)])


@pytest.mark.parametrize(
    "messages",
    [
        lambda: [nested(1, b"") * 6000 + nested(1, nested(5, bytes(1 << 20)))],
        lambda: book(*[place(A)] * 11_000),
        lambda: encode.messages("D", [Update("fill", 0, 100, 0, [nested(3, bytes(1_100_000))])]),
        lambda: [each for n in range(40) for each in book(*(place(bid(f"{n}-{at:0400}", 5)) for at in range(200)))],
    ],
    ids=["empty updates", "one id placed again and again", "a huge fill", "long ids"],
)
def test_what_would_take_more_memory_than_max_orders_allows_is_refused(messages):
    script = Script(max_orders=10_000)
    script.snapshot(B)
    for message in messages():
        script.raw(message)
    assert script.anomalies == {"over_limit": 1}


@pytest.mark.parametrize("layout", "ABCD")
def test_a_large_snapshot_tells_its_layout_too(layout):
    script = Script(layout=layout)
    script.snapshot(*(bid(f"{at:040}", 10 + at) for at in range(9000)))
    assert (script.engine.node.decoder.name, len(script.engine.node.orders.resting)) == (layout, 9000)
