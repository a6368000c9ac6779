"""A time is taken only from what is known to be one."""

import json
from datetime import UTC, datetime
from itertools import permutations

import pytest

from sidecar.capture import times
from sidecar.recording.format import RecordingError
from sidecar.text import iso_time
from tests.capture.test_logs import STORY, TIMED, TIMES, assert_totals, lines, replayed

NOW = 1_780_000_000  # 2026-05-28T20:26:40Z


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("08:26:40 PM", "1970-01-01T20:26:40"),
        ("[8:26:40\u202fpm]", "1970-01-01T20:26:40"),
        ("5/28/2026, 12:00:01 a.m.", "1970-01-01T00:00:01"),
        ("12:00:01 PM", "1970-01-01T12:00:01"),
        ("20:26:40 PM", "1970-01-01T20:26:40"),
        ("08:26:40 AMQP", "1970-01-01T08:26:40"),
        ("08:26:40 pm2", "1970-01-01T08:26:40"),
        ("2026-05-28 08:26:40.000 PM +02:00", "2026-05-28T18:26:40"),
        (f"22:26:40 at={NOW}", "2026-05-28T20:26:40"),
        ("22:26:40 order 1700000001", "1970-01-01T22:26:40"),
        ("up 8:26:40", None),
    ],
)
def test_a_time_in_a_prefix(text, time):
    found = times.in_text(text)
    assert (found and iso_time(found)[:19]) == time


@pytest.mark.parametrize(
    ("keys", "time"),
    [
        ({"__MONOTONIC_TIMESTAMP": "2600000000000", "__REALTIME_TIMESTAMP": f"{NOW}000000"}, NOW),
        ({"recv_monotonic": 2_600_000_000_000, "ts": NOW}, NOW),
        ({"recv_ns": 2_600_000_000_000_000}, None),
        ({"started_at": NOW - 500, "time": NOW}, NOW),
        ({"asctime": "2026-05-28 22:26:40", "created": NOW}, NOW),
        ({"time": NOW, "ts": NOW + 1}, NOW),
        ({"time": NOW, "ts": NOW + 60}, None),
    ],
)
def test_a_time_in_an_envelope_does_not_depend_on_the_order_of_its_keys(keys, time):
    assert {times.in_keys(dict(order)) for order in permutations(keys.items())} == {time}


def test_two_times_that_disagree_are_refused_unless_a_prefix_settles_it():
    rows = [{"time": at, "ts": at - 3600, "msg": each} for at, each in zip(TIMES, STORY, strict=True)]
    with pytest.raises(RecordingError, match="line 1 has two times that disagree, 'time' and 'ts'"):
        replayed(lines(rows))
    assert_totals(replayed("".join(f"{row['time']} {json.dumps(row)}\n" for row in rows)), TIMED)


@pytest.mark.parametrize("hour", [0, 12, 13])
def test_a_twelve_hour_clock_passes_midnight_noon_and_one(hour):
    clocks = (datetime.fromtimestamp(at + 3600 * hour, UTC).strftime("%I:%M:%S %p") for at in TIMES)
    result = replayed("".join(f"{clock} {json.dumps(each)}\n" for clock, each in zip(clocks, STORY, strict=True)))
    assert_totals(result, TIMED)
    assert "no date" in result.notes[0]


@pytest.mark.parametrize(
    ("stamps", "dates"),
    [
        (["May 29 01:00:00", "Jun  3 00:00:00"], ["2026-05-29", "2026-06-03"]),
        (["Dec 31 23:59:59", "Jan 01 00:00:00", "Dec 31 23:59:59"], ["2025-12-31", "2026-01-01", "2025-12-31"]),
        (["Feb 29 12:00:00", "Mar 01 12:00:00"], ["2024-02-29", "2024-03-01"]),
        (["Dez 24 20:26:01"], ["1970-01-01"]),
    ],
)
def test_a_date_without_a_year_is_in_the_latest_that_fits(stamps, dates):
    calendar = times._Calendar(today=NOW)
    assert [iso_time(calendar.date(each))[:10] for each in stamps] == dates
