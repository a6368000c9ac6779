"""What Docker, the kubelet and journald put around a program's output, and how to take it off one line of a file."""

import json
import re
from typing import Any, NamedTuple

from sidecar.capture import times
from sidecar.text import printable

_TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,9})?"
DOCKER_STAMP = re.compile(rf"({_TIME}(?:Z|[+-]\d\d:\d\d)) ", re.ASCII)
_KUBELET = re.compile(DOCKER_STAMP.pattern + r"(stdout|stderr) ([PF])(?: |$)", re.ASCII)
# A container's name has a small letter in it, which tells it from a logger's `INFO | `. It may be in colour.
_COMPOSE = re.compile(r"(?:\x1b\[[\d;]+m)?((?=[\w.-]{0,200}[a-z])[\w.-]{1,200}) +\| (?:\x1b\[0m)?", re.ASCII)
_JSON_ROW = re.compile(r'\s*\{\s*"(?:log":\s*"|_*[A-Z][A-Z0-9_]+"\s*:)')  # the journal's keys come in any order
# The time as any of journalctl's short formats gives it, the host, and the program with its process id.
_JOURNAL_PREFIX = re.compile(
    r"(?:(?P<yearless>[^\W\d]{3,5}\.? [ \d]?\d \d\d:\d\d:\d\d(?:\.\d+)?)"
    rf"|(?P<other>{_TIME}[+-]\d\d:?\d\d|\w{{3}} [\d-]{{10}} [\d:]{{8}} \S+|\d{{10}}\.\d+|\[ *\d+\.\d+\]))"
    r" (?:[\w.-]{1,255} )?(?P<program>[^\s\[{]{1,255}?(?(yearless)(?:\[\d+\])?|\[\d+\])):(?: |$)"
)
_BLOB = re.compile(r"\[[\d.]+[BKMG] blob data\]$")
_SUPPRESSED = re.compile(r"Suppressed \d+ messages from \S+")
# journald splits a line at 48 KiB. It strips spaces off each part, and a character that it cuts decodes to more bytes.
_JOURNAL_PART_BYTES = range(48 * 1024 - 64, 48 * 1024 + 8)

EXPORT_ALL = "Export the journal again with `journalctl -o json --all`"


class Writer(NamedTuple):
    """Who wrote a line, as far as the host says."""

    process: str = ""
    stream: str = ""

    def succeeds(self, other: "Writer") -> bool:
        """Says whether this is a later process of the same program, as `bot[500]` is of `bot[412]`."""
        return self.process != other.process and self.process.partition("[")[0] == other.process.partition("[")[0]


NOBODY = Writer()  # in a log that names no writers
ANYBODY = Writer("*")


class Part(NamedTuple):
    """A line of the program's output, or a part of a long one. The text of a last part ends in a newline."""

    text: str
    writer: Writer = NOBODY
    time: float | None = None
    is_yearless: bool = False  # the host gave neither the year nor the zone of that time
    stamp: str = ""  # that of `docker logs -t`, which leaves the stamps of any further parts in the text
    is_split_by_length: bool = False  # only its length says that more follows


class Withheld(NamedTuple):
    """Output that the host did not keep, or did not export."""

    writer: Writer
    why: str


def is_json_row(line: str) -> bool:
    """Says whether the line begins as a row of Docker's json-file driver or of `journalctl -o json` does."""
    return bool(_JSON_ROW.match(line))


def may_be_wrapped(line: str) -> bool:
    """Says so from the beginning of a line alone."""
    if line.lstrip().startswith("{"):
        return is_json_row(line)
    return bool(DOCKER_STAMP.match(line) or _COMPOSE.match(line) or _JOURNAL_PREFIX.match(line))


class Wrappings:
    """Recognises each line by itself. All that it remembers is the year that it chose for a log without one."""

    def __init__(self, today: float) -> None:
        self._calendar = times._Calendar(today)

    def take_off(self, line: str) -> Part | Withheld | None:
        """Returns None for a line that no host has wrapped."""
        if is_json_row(line):
            return _of_json_row(line)
        if kubelet := _KUBELET.match(line):
            stamp, stream, flag = kubelet.groups()
            text = line[kubelet.end() :]
            return Part(text.removesuffix("\n") if flag == "P" else text, Writer("", stream), times.in_text(stamp))
        if journal := _JOURNAL_PREFIX.match(line):
            return self._of_journal_line(journal, line[journal.end() :])
        compose = _COMPOSE.match(line)
        writer, start = (Writer(compose[1]), compose.end()) if compose else (NOBODY, 0)
        if docker := DOCKER_STAMP.match(line, start):
            return Part(line[docker.end() :], writer, times.in_text(docker[1]), stamp=docker[1])
        return Part(line[start:], writer) if compose else None

    def _of_journal_line(self, prefix: re.Match[str], text: str) -> Part | Withheld:
        writer, yearless, body = Writer(prefix["program"]), prefix["yearless"], text.removesuffix("\n")
        if _BLOB.match(body):
            return Withheld(writer, f"journalctl printed {body} in place of the text. {EXPORT_ALL}")
        time = self._calendar.date(yearless) if yearless else times.in_text(prefix["other"])
        goes_on = len(body.encode(errors="replace")) in _JOURNAL_PART_BYTES
        part = Part(body if goes_on else text, writer, time, bool(yearless), is_split_by_length=goes_on)
        return _dropped(prefix["program"], body) or part


def _of_json_row(line: str) -> Part | Withheld | None:
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        return None
    if "__REALTIME_TIMESTAMP" in row:
        return _of_journal_row(row)
    if isinstance(row.get("log"), str) and ("stream" in row or "time" in row):
        text = row["log"].replace("\r\n", "\n")
        return Part(text, Writer("", _field(row, "stream")), times.in_text(_field(row, "time")))
    return None


def _of_journal_row(row: dict[str, Any]) -> Part | Withheld:
    # Docker's journald driver writes for all containers from one process, and gives stderr another priority.
    program = _field(row, "SYSLOG_IDENTIFIER")
    process = _field(row, "CONTAINER_ID") or f"{program}[{_field(row, '_PID')}]"
    writer = Writer(process, _field(row, "_STREAM_ID") or _field(row, "PRIORITY") * ("CONTAINER_ID" in row))
    text = row.get("MESSAGE", "")
    if isinstance(text, list) and all(type(byte) is int and 0 <= byte < 256 for byte in text):
        text = bytes(text).decode(errors="replace")  # it has colours, or was split inside a character
    if not isinstance(text, str):
        return Withheld(writer, f"its MESSAGE is null, which journalctl writes for one over 4 KiB. {EXPORT_ALL}")
    goes_on = row.get("_LINE_BREAK") == "line-max" or row.get("CONTAINER_PARTIAL_MESSAGE") == "true"
    time = times.in_text(_field(row, "__REALTIME_TIMESTAMP"))
    return _dropped(program, text) or Part(text if goes_on else text + "\n", writer, time)


def _dropped(program: str, text: str) -> Withheld | None:
    """Recognises journald's own notice that it has thrown lines away."""
    if program.startswith("systemd-journal") and (notice := _SUPPRESSED.match(text)):
        advice = "Set LogRateLimitIntervalSec=0 for that unit or, if it is another, export only yours with -u"
        return Withheld(ANYBODY, f"journald says '{printable(notice[0], 120)}'. {advice}")
    return None


def _field(row: dict[str, Any], name: str) -> str:
    value = row.get(name)
    return str(value)[:255] if isinstance(value, str | int) else ""
