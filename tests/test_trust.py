"""Each reason not to trust a book, as the metric, the route, the page's data and a replay give it."""

import asyncio
import re
import socket
import sys

import pytest

from sidecar import demo, trust
from sidecar.events import NODE, Block, Closed
from sidecar.export import http
from tests.support.process import ROOT
from tests.support.rig import network
from tests.support.scripts import WALL, Script, ask, bid, place
from tests.support.stage import MARKET, OTHER, Stage

BOTH = (MARKET, OTHER)


def reasons(script, source="node", market=None):
    feed = script.engine.feeds[source]
    book = feed.markets[market or ("0" if source == "node" else MARKET)]
    found = trust.reasons(feed, book)
    assert script.metrics("dydx_book_trusted", source=source, market=book.name) == (not found)
    assert list(script.metrics.by("dydx_book_untrusted_reason", "reason", source=source, market=book.name)) == found[:1]
    assert set(found) <= set(script.metrics.by("dydx_stream_untrusted_books", "reason", source=source))
    return found


def node(**rules):
    script = Script(**rules)
    script.snapshot(bid("a", 10), ask("b", 20))
    assert reasons(script) == []
    return script


def test_a_node_book_is_not_trusted_while_it_is_crossed_stalled_or_unsynced():
    script = node()
    script.send(place(bid("c", 20)))
    assert reasons(script) == ["crossed"]
    script = node()
    script.wait(10)
    assert reasons(script) == ["stalled"]
    script.apply(Closed(NODE, 0, "stall", ""))
    assert reasons(script) == ["unsynced", "stalled"]


def test_nor_while_it_is_lagging_behind_the_clock_or_unconfirmed():
    script = node(stall_after=40)
    script.wait(1)
    script.apply(Block(NODE, script.height + 21, WALL + 1))
    script.wait(1, script.send)
    assert reasons(script) == ["lagging"]
    script.height += 1
    script.wait(58.9, script.send)
    assert reasons(script) == []
    script.wait(0.2, script.send)
    assert reasons(script) == ["behind"]
    script.wait(60, script.send)
    assert reasons(script) == ["behind", "unconfirmed"]


def test_a_node_whose_stream_goes_on_is_not_behind_because_its_queries_fail():
    script = node()
    script.apply(Block(NODE, script.height, WALL))
    for _ in range(120):
        script.height += 1
        script.wait(1, script.send)
    assert reasons(script) == ["unconfirmed"]


def test_a_node_that_is_catching_up_is_behind_between_two_queries():
    script = node()
    script.apply(Block(NODE, script.height, WALL - 3600))
    script.send(height=script.height + 100)
    assert reasons(script) == ["behind"]


def test_a_node_that_never_gave_its_height_is_not_unconfirmed():
    script = node()
    script.wait(100, script.send)
    assert reasons(script) == []


@pytest.mark.parametrize(("price", "found"), [(11, ["wrong_best_price"]), (10, ["wrong_best_price"]), (9, [])])
def test_a_missing_removal_at_the_best_price_costs_30_seconds(price, found):
    script = node()
    script.send(place(bid("c", price, block=101)), height=104)
    script.wait(29.9, script.send)
    assert (script.missing, reasons(script)) == ({"expired": 1}, found)
    script.wait(0.1, script.send)
    assert reasons(script) == []


def test_an_indexer_book_may_be_crossed_for_stale_after():
    stage = Stage(node=False)
    stage.put(115, 1, "stream", side="bids")
    stage.run(9)
    assert reasons(stage, "indexer") == []
    stage.run(1)
    assert reasons(stage, "indexer")[0] == "crossed"


@pytest.mark.parametrize(("price", "size"), [(90, 0), (95, 1)], ids=["phantom", "absent"])
def test_a_wrong_best_price_is_not_trusted_for_as_long_as_it_stands(price, size):
    stage = Stage(node_audit_rate=20)
    stage.put(price, size, "node")
    stage.run(130, busy=BOTH, looks=BOTH)
    assert (reasons(stage, "indexer"), reasons(stage, "indexer", OTHER)) == (["wrong_best_price", "disputed"], [])
    stage.put(97, 1)
    stage.run(1)
    assert reasons(stage, "indexer") == []


def test_a_book_that_alone_has_fallen_silent_is_stalled():
    stage = Stage(node=False)
    stage.run(12, busy=BOTH, looks=BOTH)
    for price in (91, 92, 93, 94):
        stage.put(price, 1, "store")
    stage.until(stage.renewals, busy=[OTHER], looks=BOTH)
    assert (reasons(stage, "indexer"), reasons(stage, "indexer", OTHER)) == (["stalled", "disputed"], [])


def test_a_best_price_past_the_snapshots_depth_is_unsynced():
    script = Script("indexer")
    script.subscribed(bids=[(str(price), "1") for price in range(101, 201)])
    script.levels(bids=[*([str(price), "0"] for price in range(101, 201)), ["50", "1"]])
    assert reasons(script, "indexer") == ["unsynced"]


async def test_the_route_answers_for_the_chosen_books_and_is_never_refused_for_load(rig, monkeypatch):
    r = await rig("node", network(3))
    assert (await r.get("/api/trust"))[0] == (await r.get("/api/trust?market=BTC-USD"))[0] == 503
    await r.synced()
    r.faults.cross_node("BTC-USD", 2)
    await r.advance(0.5)
    monkeypatch.setattr(http, "API_REQUESTS", 0)
    async with r.http.get("/api/trust?source=node&market=btc-usd&market=1") as response:
        answer = await response.json()
        assert (response.status, answer["trusted"], answer["ignored"]) == (503, False, [])
        assert [(each["source"], each["market"], each["trusted"], each["reasons"]) for each in answer["books"]] == [
            ("node", "BTC-USD", False, ["crossed"]),
            ("node", "ETH-USD", True, []),
        ]
    asked = ["", "?market=ETH-USD", "?market=ETH-USD&market=NO-USD", "?source=indexer", "?source=else"]
    assert [(await r.get(f"/api/trust{each}"))[0] for each in asked] == [503, 200, 404, 404, 404]
    monkeypatch.setattr(http, "API_REQUESTS", 32)
    status = await r.json("/api/status")
    assert (status["host"], status["sources"][0]["trusted"]) == (socket.gethostname(), 2)
    assert status["markets"][0]["reasons"] == ["crossed"]
    await r.advance(2)
    assert len((await r.json("/api/trust"))["books"]) == 3


async def test_the_demo_shows_trust_falling_and_returning(rig):
    simulated = demo.network()
    simulated.actions, simulated.exchange.time = 2, WALL
    demo.schedule_faults(simulated, lambda line: None)
    r, seen = await rig("node", simulated), []
    for seconds in (2, 2, 39):
        await r.advance(seconds)
        seen.append((await r.get("/api/trust?source=node&market=BTC-USD"))[0])
    assert seen == [200, 503, 200]


async def test_the_demo_shows_a_lost_placement_take_trust_away_and_give_it_back(rig, caplog):
    caplog.set_level("INFO", "sidecar")
    simulated = demo.network()
    simulated.exchange.time = WALL
    demo.schedule_faults(simulated, lambda line: None)
    r, seen = await rig("node", simulated), []
    for seconds in (17.9, 0.3, 4.5, 0.5):
        await r.advance(seconds)
        seen.append((await r.get("/api/trust?source=node&market=SOL-USD"))[0])
    assert (seen, len(r.incidents("lost_placement"))) == ([200, 503, 503, 200], 1)
    assert [line for line in caplog.messages if "SOL-USD" in line and " trust" in line] == [
        "node: SOL-USD lost trust: wrong_best_price",
        "node: SOL-USD regained trust; the reasons had been: wrong_best_price",
    ]


async def test_the_manuals_bot_pulls_its_quotes_when_trust_falls_or_the_sidecar_is_gone(rig):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/trust.md").read_text(), re.DOTALL)
    assert len([line for line in code.splitlines() if line]) <= 10
    r = await rig()
    await r.synced()
    await r.advance(0.2)

    async def bot(address):
        stubs = "import sys\nquote = lambda: sys.exit('quotes')\ncancel_all = lambda: sys.exit('pulls')\n"
        program = stubs + code.replace("127.0.0.1:9877", address)
        process = await asyncio.create_subprocess_exec(sys.executable, "-c", program, stderr=-1, env={})
        return (await process.communicate())[1].decode().strip()

    assert await bot(str(r.address)) == "quotes"
    r.faults.cross_node("BTC-USD", 2)
    await r.advance(0.5)
    assert (await bot(str(r.address)), await bot("127.0.0.1:1")) == ("pulls", "pulls")
