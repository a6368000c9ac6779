"""`replay --html` in a real browser."""

import json

import pytest
from playwright.async_api import expect

from sidecar.book import numbers
from sidecar.book.raw import Side
from sidecar.cli import main
from sidecar.export import replay_page
from tests.capture.test_doubts import node
from tests.capture.test_logs import STORY, TIMES, lines
from tests.support.browser import HOSTILE
from tests.support.process import ROOT, SIDECAR, run
from tests.support.scripts import ask, bid, place


def page_of(tmp_path, data):
    (tmp_path / "log").write_bytes(data.encode() if isinstance(data, str) else data)
    assert main(["replay", str(tmp_path / "log"), "--html", str(tmp_path / "page.html")]) == 0
    return tmp_path / "page.html"


@pytest.mark.parametrize("timed", [True, False])
async def test_dragging_shows_the_book_before_during_and_after_and_outside_text_stays_text(browse, tmp_path, timed):
    name = f"</script><!--{HOSTILE}{{{{data}}}}"
    text = lines({"t": at * timed, "m": each | {"id": name}} for at, each in zip(TIMES, STORY, strict=True))
    run(*SIDECAR, "replay", "-", "--html", tmp_path / "page.html", input=text)
    async with browse((tmp_path / "page.html").as_uri()) as page:
        await expect(page.locator(".chart h2")).to_have_text([name])
        await expect(page.locator("svg .mark")).to_have_count(1 + timed)
        await expect(page.locator("svg rect.crossed")).to_have_count(1)
        await page.locator("svg .mark").first.click()
        await expect(page.locator("#book-title")).to_have_text(f"{name} on the indexer: crossing")
        await expect(page.locator("#raw .suspect.popped .price")).to_have_text(["100"])
        await expect(page.locator("#uncrossed .price")).to_have_text(["101", "99", " ", "98"])
        await page.locator("#slider").press("ArrowLeft")
        await expect(page.locator("#raw .price")).to_have_text(["101", "100", "98"])
        await page.locator("#slider").press("End")
        await expect(page.locator("#raw .price")).to_have_text(["101", "99", "98", "97", "96"])
        assert await page.locator("img").count() == 0


async def test_an_evicted_order_is_shown_while_it_still_rests_however_deep(browse, tmp_path):
    orders = [bid("lost", 3, block=101), *(bid(f"b{price}", price, block=200) for price in range(10, 40))]
    data = node((0, "snapshot", 100, list(map(place, orders))), (3, "book", 104, [place(ask("a", 50, block=200))]))
    async with browse(page_of(tmp_path, data).as_uri()) as page:
        await expect(page.locator("#moment")).to_contain_text("just before")
        await expect(page.locator("#raw .suspect .price")).to_have_text(["3"])
        await expect(page.locator("#orders .suspect")).to_contain_text("lost")
        await page.locator("#slider").press("End")
        await expect(page.locator("#raw .suspect")).to_have_count(0)


async def test_a_flight_recording_has_both_sources_and_a_ladder_for_each_incident(browse, tmp_path):
    path = page_of(tmp_path, (ROOT / "tests/recording/format-2/flight.rec.gz").read_bytes())
    async with browse(path.as_uri()) as page:
        await expect(page.locator(".chart").first.locator("path.price")).to_have_count(4)
        summaries = await page.locator("#incidents summary").all()
        assert len(summaries) > 3
        for summary in summaries:
            await summary.click()
            await expect(page.locator("#raw .bid").first).to_be_visible()


async def test_on_a_phone_the_page_fits_the_report_is_whole_and_the_charts_can_be_read(browse, tmp_path):
    path = page_of(tmp_path, (ROOT / "tests/recording/format-2/flight.rec.gz").read_bytes())
    async with browse(path.as_uri(), width=390, height=700) as page:
        label = await page.locator("svg text").first.bounding_box()
        assert await page.evaluate("document.documentElement.scrollWidth") == 390 and label["height"] >= 11
        assert await page.locator("#summary").evaluate("box => box.scrollHeight <= box.clientHeight")
        await page.locator("svg .mark").first.dispatch_event("click")
        await expect(page.locator("#raw")).to_be_in_viewport()


def test_the_page_is_bounded_and_says_what_it_left_out(tmp_path, monkeypatch):
    for room in ("_ROOM_FOR_INCIDENTS", "_ROOM_FOR_LADDERS"):
        monkeypatch.setattr(replay_page, room, getattr(replay_page, room) // 10)

    def frames():
        for step in range(12):
            for market in range(50):
                levels = [[f"{10**34 + price}.{'7' * 35}", f"{10**34 + step}.{'7' * 35}"] for price in range(30)]
                book = {
                    "channel": "v4_orderbook",
                    "id": f"{'<😀' * 60}{market}",
                    "contents": {"bids": levels, "asks": levels},
                }
                yield step + market / 50, book | {"type": "channel_data" if step else "subscribed"}

    path = page_of(
        tmp_path, lines({"t": TIMES[0] + t, "m": m | {"message_id": id}} for id, (t, m) in enumerate(frames()))
    )
    data = json.loads(path.read_text().split('type="application/json">')[1].split("</script>")[0])
    assert path.stat().st_size < 10e6 / 10
    assert all(words in " ".join(data["left_out"]) for words in ("incidents", "20 more markets", "some of the ladders"))


def test_a_ladder_takes_the_same_work_however_deep_the_book_is(tmp_path, monkeypatch):
    def levels_looked_at(depth):
        orders = [bid("lost", 3, block=101), *(bid(f"b{price}", price, block=200) for price in range(10, depth))]
        later = [(at / 4, "book", 100 + at, [place(ask(f"a{at}", 9000 + at, block=200))]) for at in range(1, 20)]
        looks.clear()
        page_of(tmp_path, node((0, "snapshot", 100, list(map(place, orders))), *later))
        return sum(looks)

    looks, show, first = [], numbers.show, Side.first
    monkeypatch.setattr(numbers, "show", lambda *number: looks.append(1) or show(*number))
    monkeypatch.setattr(Side, "first", lambda side, *count: looks.append(side.count) or first(side, *count))
    assert levels_looked_at(1000) == levels_looked_at(100) > 0


def test_a_page_never_overwrites_anything_but_a_page(tmp_path, capsys):
    page_of(tmp_path, lines(STORY))
    page_of(tmp_path, lines(STORY))
    assert main(["replay", str(tmp_path / "page.html"), "--html", str(tmp_path / "log")]) == 2
    assert "is not a page" in capsys.readouterr().err and (tmp_path / "log").read_text() == lines(STORY)
