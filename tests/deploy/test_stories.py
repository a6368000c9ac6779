"""Every on-call story, at the extremes of the scrape interval, at several phases and with a scrape that fails."""

import asyncio
import time

import pytest

from sidecar.text import iso_time
from tests.deploy.stories import STORIES, fleet, height, sidecar, stopped
from tests.support import oncall
from tests.support.monitoring import alertmanager, post, told

# When the first target is scraped, how much later each of the others, and when a scrape of one fails.
TIMINGS = ((0, 25, None), (10, 45, 600), (35, 20, 680), (55, 55, 1210))


def series_of(targets, job, scrape, first=0, apart=25, failing=None):
    return [
        series
        for at, target in enumerate(targets)
        for series in oncall.scraped(
            target, job, scrape, first + at * apart, failing if at == first % len(targets) else None
        )
    ]


@pytest.mark.parametrize(("scrape", "every"), [(15, 15), (60, 60), (60, 15)])
def test_each_story_gives_these_notifications(tool, tmp_path, scrape, every):
    plays = [(name, timing) for name in STORIES for timing in TIMINGS]
    series = [
        each
        for at, (name, timing) in enumerate(plays)
        for each in series_of(STORIES[name].targets, f"book-sidecar-{at}", scrape, *timing)
    ]
    everything, wrong = oncall.firing(tool("promtool"), tmp_path / "stories.json", series, every), []
    for at, (name, timing) in enumerate(plays):
        story = STORIES[name]
        timeline = {t: [e for e in alerts if e["job"].split("-")[2] == str(at)] for t, alerts in everything.items()}
        heard = oncall.notices(timeline)
        counts = dict.fromkeys(story.told, 0) | oncall.counted(heard)
        allowed = {alert: times if isinstance(times, tuple) else (times,) for alert, times in story.told.items()}
        late = {
            e["alertname"] for t in timeline if t > story.over_by for e in timeline[t] if e["severity"] == "critical"
        }
        if (
            any(count not in allowed.get(alert, ()) for alert, count in counts.items())
            or not story.holds(heard)
            or late
        ):
            wrong.append(f"{name} {timing}: {[(each.time, each.name) for each in heard]}, still firing: {late}")
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("interval", [15, 60])
def test_it_is_one_page_when_every_target_vanishes(tool, tmp_path, interval):
    series = series_of(sidecar(until=600), "book-sidecar", interval)
    timeline = oncall.firing(tool("promtool"), tmp_path / "story.json", series, interval)
    assert oncall.counted(oncall.notices(timeline)) == {"BookSidecarAbsent": 1}


@pytest.mark.parametrize(
    ("targets", "title"),
    [
        (sidecar(**stopped(600)), "The node of a, or the chain, has stopped"),
        (fleet(*[stopped(600)] * 3), "The chain has stopped making blocks"),
    ],
)
def test_a_halt_gives_its_height_and_names_a_lone_node(tool, tmp_path, targets, title):
    series = series_of(targets, "book-sidecar", 60)
    said = oncall.annotations(tool("promtool"), tmp_path / "story.json", series, "ChainHalted", 900)
    assert f'summary="{title} at height {height(600)}"' in said


async def test_the_real_alertmanager_tells_people_what_its_model_does(tool, tmp_path):
    names = ("an upgrade that one node never returns from", "a dead node with two shards", "one missing removal")
    series = [
        each for at, name in enumerate(names) for each in series_of(STORIES[name].targets, f"book-sidecar-{at}", 60)
    ]
    timeline, before, speed = oncall.firing(tool("promtool"), tmp_path / "story.json", series, 60), [], 200
    async with alertmanager(tool, tmp_path, speed) as (address, delivered):
        for alerts in [timeline[t] for t in timeline if t >= 600]:
            ended = [{"labels": each, "endsAt": iso_time(time.time())} for each in before if each not in alerts]
            await post(address, [{"labels": each} for each in alerts] + ended)
            await asyncio.sleep(60 / speed)  # Alertmanager has no clock to inject
            before = alerts
    real = sorted((receiver, name) for receiver, name, status in told(delivered) if status == "firing")
    assert real == sorted((each.receiver, each.name) for each in oncall.notices(timeline)) != []
