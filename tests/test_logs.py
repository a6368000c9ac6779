import json
import logging

from sidecar.logs import Formatter, RateLimit


def record(message, *arguments):
    return logging.LogRecord("sidecar", logging.WARNING, "", 0, message, arguments, None)


def test_a_flood_is_cut_to_ten_lines_a_minute_without_hiding_other_lines():
    now = 0
    limit = RateLimit(lambda: now)
    assert sum(limit.filter(record("flood %d", number)) for number in range(500)) == 10
    assert limit.filter(record("something else"))
    now, later = 60, record("flood %d", 1)
    assert limit.filter(later)
    assert Formatter(False, []).format(later).endswith("flood 1 (490 more like this were not logged)")


def test_outside_text_stays_on_one_line_and_secrets_stay_out():
    hostile = record("told: %s", "bad s3cret\n2030-01-01 error forged\x1b[2J")
    assert (
        Formatter(False, ["s3cret"]).format(hostile).endswith(r"told: bad [redacted]\n2030-01-01 error forged\x1b[2J")
    )
    line = Formatter(True, ["s3cret"]).format(hostile)
    assert line.isprintable() and json.loads(line)["message"].startswith("told: bad [redacted]\n")
