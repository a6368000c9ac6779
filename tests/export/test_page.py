"""The status page in a real browser. Set SCREENSHOTS to a directory to keep pictures of it."""

import os
import re

import pytest
from playwright.async_api import expect

from sidecar import demo, trust
from sidecar.sim.exchange import Pair
from tests.support.browser import HOSTILE
from tests.support.process import ROOT, SIDECAR, fetch, run, running
from tests.support.rig import network


async def picture(page, name):
    if directory := os.environ.get("SCREENSHOTS"):
        await page.screenshot(path=f"{directory}/{name}.png")


async def test_the_demo_shows_its_faults_by_itself_and_its_metrics_pass_promtool(browse, tool, tmp_path):
    async with running(tmp_path, *SIDECAR, "demo", "--listen", "0") as process, browse(await process.url()) as page:
        await expect(page.locator(".source .badge")).to_have_text(["live", "live"])
        await expect(page.locator("#markets tbody tr").first).to_contain_text("BTC-USDnodecrossed")
        await page.get_by_role("button", name="Pause").click()  # the crossing lasts only seconds
        await page.locator("#markets a").first.click()
        await expect(page.locator("#raw .popped .price")).to_have_text(["100337"])
        await expect(page.locator("#raw .popped .price")).to_have_css("text-decoration-line", "line-through")
        await expect(page.locator("#raw .ask.crossed").first).to_be_visible()
        await expect(page.locator("#uncrossed")).not_to_contain_text("100337")
        await page.locator("#incidents summary").last.click()
        await expect(page.locator("#incidents pre").last).to_contain_text("dydx1")

        result = run(tool("promtool"), "check", "metrics", input=(await fetch(f"{await process.url()}/metrics"))[1])
        assert result.stdout + result.stderr == ""
        assert "Injecting, node BTC-USD" in process.output and "Look at dydx_book_crossed_age_seconds" in process.output
        await page.get_by_role("button", name="Resume").click()
        process.process.terminate()
        await expect(page.locator("#offline")).to_contain_text("not answering")
        assert await process.exit_code() == 0


async def test_the_demo_moves_all_five_signals_within_45_seconds(rig, browse):
    simulated = demo.network()
    demo.schedule_faults(simulated, lambda line: None)
    r = await rig("both", simulated, phantom_after="15s")
    await r.advance(13.5)
    async with browse(f"http://{r.address}", height=1100) as page:
        await expect(page.locator("#incidents details").first).to_be_visible()
        await picture(page, "overview")
        await page.locator("#markets a").first.click()
        await expect(page.locator("#raw .popped")).to_be_visible()
        await page.locator("#incidents summary").first.click()
        await page.evaluate("scrollTo(0, 0)")
        await picture(page, "status-page")
    await r.advance(25)
    for name in ("book_crossed_seconds", "book_uncross_pops", "book_same_offset_traps", "book_missing_removals"):
        assert set(r.metrics.by(f"dydx_{name}_total", "source")) == {"node", "indexer"}
    assert len(r.metrics.by("dydx_book_missing_removals_total", "kind", source="node")) == 5
    assert r.stalls == {"silent": 1}
    await r.advance(demo.ROUND_SECONDS)
    assert r.stalls == {"silent": 2, "chain_halted": 2, "frozen": 1}


async def test_a_hostile_ticker_error_and_notice_stay_text(rig, browse, tool, monkeypatch):
    simulated = demo.network()
    simulated.list_market(Pair(9, HOSTILE, 10**9))
    r = await rig("both", simulated)
    await r.synced()
    r.faults.cross_node(HOSTILE, None)
    r.indexer.clients[0].send({"type": "error", "message": "<script>alert(2)</script><b>bold</b>"})
    monkeypatch.setattr(r.engine.node, "_notices", lambda: ["It has <b>two</b> nodes."])
    await r.advance(0.5)
    async with browse(f"http://{r.address}", bypass_csp=True) as page:  # the script must be safe by itself
        await expect(page.locator("#sources")).to_contain_text("<script>alert(2)</script><b>bold</b>")
        await expect(page.locator(".notice")).to_have_text("It has <b>two</b> nodes.")
        await expect(page.locator("#incidents")).to_contain_text(HOSTILE)
        await page.get_by_role("link", name=HOSTILE).first.click()
        await expect(page.locator("#book-title")).to_have_text(f"{HOSTILE} on the node")
        await expect(page.locator("#raw .popped")).to_have_count(1)
        assert await page.locator("main img, main script, main b").count() == 0
        await picture(page, "hostile")
    run(tool("promtool"), "check", "metrics", input=(await r.get("/metrics"))[1])


async def test_300_markets_on_a_phone_in_the_dark(rig, browse):
    r = await rig("both", network(300, standing=20))
    await r.synced()
    r.faults.trap_node("SIM250-USD", "bid_larger", seconds=60)
    await r.settle()
    async with browse(f"http://{r.address}", 375, 760, color_scheme="dark", is_mobile=True) as page:
        rows = page.locator("#markets tbody tr")
        await expect(rows).to_have_count(600)
        await expect(rows.first).to_contain_text("SIM250-USD")
        await expect(page.locator("body")).to_have_css("background-color", "rgb(17, 19, 25)")
        await picture(page, "phone")
        await page.get_by_label("Filter markets").fill("sim25 node")
        await expect(rows).to_have_count(11)
        await rows.first.get_by_role("link").click()
        await expect(page.locator("#uncrossed")).to_contain_text("cut by a trap")
        assert await page.evaluate("document.documentElement.scrollWidth") <= 375
        await picture(page, "phone-book")


async def test_an_open_node_crossing_leads_80_routine_ones_and_its_evidence_is_in_words(rig, browse):
    r = await rig("both", network(4, actions=1), stale_after="1h")
    await r.synced()
    r.faults.lose_removal("ETH-USD", "replaced")
    r.faults.cross_node("BTC-USD", None)
    for at in range(80):
        r.faults.stick_indexer_level(("ETH-USD", "LINK-USD", "SOL-USD")[at % 3], 0.05)
        await r.advance(0.2)
    assert len(r.incidents("crossing")) > 80
    async with browse(f"http://{r.address}") as page:
        items = page.locator("#incidents details")
        await expect(items.first).to_contain_text("node BTC-USDstill going")
        await expect(items.last).to_contain_text("missing removal: replaced")
        await items.first.locator("summary").click()
        await expect(items.first.locator("table").first).to_contain_text("Best bidbid100337")
        await expect(items.first.locator("pre")).to_be_hidden()
        await items.first.get_by_role("button", name="JSON").click()
        await expect(items.first.locator("pre")).to_be_visible()
        await page.get_by_label("Incident source").select_option("node")
        await expect(items).to_have_count(2)
        await page.get_by_label("Incident kind").select_option("lost_placement")
        await expect(items).to_have_count(0)
        await page.get_by_label("Incident kind").select_option("missing_removal")
        await expect(items).to_have_count(1)
        await expect(page.locator("#sources")).to_contain_text(f"Full node {r.network.node_address}")
        await expect(page.locator("#clock")).to_contain_text("watching since 2023-11-14 22:13:20 UTC")


async def test_a_market_on_a_stream_in_trouble_is_not_ok_and_a_phantom_is_in_the_ladder(rig, browse):
    r = await rig("both", network(standing=10), phantom_after="15s", lag_blocks=5)
    await r.synced()
    price = r.faults.lose_cancellation("BTC-USD", "store", after=1)
    await r.until(r.incidents)
    async with browse(f"http://{r.address}") as page:
        states = page.locator("#markets .badge")
        await expect(states).to_have_text(["1 phantom", "ok", "ok", "ok"])
        await expect(page.locator("#sources")).to_contain_text("longest wait for an audit")
        await page.locator("#markets a").first.click()
        await expect(page.locator("#raw .phantom")).to_contain_text(f"phantom{price}")
        await picture(page, "phantom")
        r.faults.freeze_indexer(100)
        await r.advance(15)
        r.faults.lag_node(20, None)
        await r.until(lambda: r.stalls and r.incidents("lag") and r.engine.indexer.ready, within=45)
        await r.synced()
        await expect(states).to_have_text(["lagging", "lagging", "frozen", "frozen"])
        await expect(page.locator("#markets .good")).to_have_count(0)
        await expect(page.locator("#sources")).to_contain_text("1 stall · 1 reconnect")
        await expect(page.locator(".source").first).to_contain_text(re.compile(r"1\d blocks behind its source"))
        await picture(page, "trouble")


@pytest.mark.parametrize("width", [375, 1280])
async def test_it_says_why_books_are_not_trusted_and_the_table_fits(rig, browse, width):
    simulated = network(5)
    simulated.list_market(Pair(9, "FARTCOIN,RAYDIUM,9BB6NFECJBCTNNLFKO2FQVQBQ8HHM13KCYYCDQBGPUMP-USD", 10**9))
    r = await rig("both", simulated)
    await r.synced()
    r.wall_step = 125  # the sidecar's clock is fast
    r.faults.cross_node("BTC-USD", None)
    await r.advance(1)
    async with browse(f"http://{r.address}", width) as page:
        node = page.locator(".source").first
        await expect(node.locator(".verdict")).to_have_text("not trusted")
        await expect(node.locator(".good")).to_have_count(0)
        await expect(node).to_contain_text("6 books not trusted: behind. The latest block is over a minute old")
        await expect(node).to_contain_text("latest block 2 min old")
        await expect(node).to_contain_text("1 book not trusted: crossed.")
        await expect(page.locator("#markets .trusted").first).to_have_text("no: behind, crossed")
        await expect(page.locator("#markets .trusted").first).to_be_visible()
        await picture(page, f"untrusted-{width}")
        r.faults.halt_chain(60)
        await r.advance(15)
        await expect(page.locator("#markets .badge").first).to_contain_text("chain halted")
        await picture(page, f"halted-{width}")
        spare = "table => (table.style.width = 'min-content', table.parentNode.clientWidth - table.offsetWidth)"
        assert await page.locator("#markets").evaluate(spare) >= 30  # two scroll bars, which this browser hides
        await page.locator("#markets a").first.click()
        await expect(page.locator("#book-trust")).to_contain_text("The best bid is at or above the best ask.")


def test_every_reason_is_explained_on_the_page_and_in_the_runbook():
    script, runbook = ((ROOT / path).read_text() for path in ("sidecar/export/page/status.js", "docs/runbook.md"))
    assert tuple(re.findall(r'^  (\w+): "', script, re.MULTILINE)) == trust.REASONS
    assert tuple(re.findall(r"^\| `(\w+)` \|", runbook, re.MULTILINE)) == trust.REASONS


async def test_an_incident_with_a_recording_gives_the_command_that_shows_it(rig, browse, tmp_path):
    r = await rig(data_dir=tmp_path)
    await r.synced()
    r.faults.lose_removal("BTC-USD", "replaced")
    await r.until(lambda: r.app.flight.writer.drain(10) and r.incidents() and r.incidents()[0].recording)
    async with browse(f"http://{r.address}") as page:
        command = f"book-sidecar replay {r.incidents()[0].recording} --html incident.html"
        await expect(page.locator("#incidents code")).to_have_text(command)
