"""How Docker, the kubelet and journald store a program's output.

The journal is modelled on what systemd 252 was seen to write, and the others on their source and documentation.
"""

import json
from datetime import UTC, datetime
from typing import NamedTuple

DOCKER_PART, JOURNAL_PART = 16 * 1024, 48 * 1024


class Output(NamedTuple):
    """A line that a program wrote, or a part of one."""

    time: float
    text: bytes
    program: str = "bot"
    stream: str = "stdout"
    pid: int = 412
    is_last: bool = True


def split(line, size):
    """A line that fills its last part is ended by an empty one."""
    starts = range(0, len(line.text) + 1, size)
    return [line._replace(text=line.text[at : at + size], is_last=at == starts[-1]) for at in starts]


def stamp(time):
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f000Z").encode()


def json_file(parts):
    for part in parts:
        text = part.text.decode(errors="replace") + "\n" * part.is_last
        yield json.dumps({"log": text, "stream": part.stream, "time": stamp(part.time).decode()}).encode() + b"\n"


def kubelet(parts):
    for part in parts:
        yield b"%s %s %s %s\n" % (stamp(part.time), part.stream.encode(), b"F" if part.is_last else b"P", part.text)


def docker_logs(parts):
    """The parts of a line share its stamp. Here stderr's clock is a microsecond ahead, as no two lines share one."""
    for part in parts:
        yield b"%s %s%s" % (stamp(part.time + 1e-6 * (part.stream == "stderr")), part.text, b"\n" * part.is_last)


def compose_logs(parts):
    """Compose gathers each container's `docker logs -t` into lines, and puts the container's name before each."""
    unfinished = {}
    for part, text in zip(parts, docker_logs(parts), strict=True):
        unfinished[part.program] = unfinished.get(part.program, b"") + text
        if part.is_last:
            yield f"{part.program + '-1':7} | ".encode() + unfinished.pop(part.program)


def _entries(parts):
    """journald strips the spaces off the end of each part, and keeps no empty one."""
    return [part._replace(text=part.text.rstrip()) for part in parts if part.text.strip()]


def journal_json(parts, *, whole=True):
    """`whole` is journalctl's --all. The host has been up for 20 days, and the keys come in varying order."""
    for number, part in enumerate(_entries(parts)):
        try:
            message = part.text.decode()
        except UnicodeDecodeError:
            message = list(part.text)
        fields = [
            ("__MONOTONIC_TIMESTAMP", str(1_728_000_000_000 + round(part.time % 1e6 * 1e6))),
            ("MESSAGE", message if whole or len(part.text) < 4088 else None),
            ("SYSLOG_IDENTIFIER", part.program),
            ("_PID", str(part.pid)),
            ("_STREAM_ID", f"{part.program}{part.pid}{part.stream}"),
            ("__CURSOR", f"i={number:x}"),
            ("__REALTIME_TIMESTAMP", str(round(part.time * 1e6))),
            *[("_LINE_BREAK", "line-max")] * (not part.is_last),
        ]
        turn = number % len(fields)
        yield json.dumps(dict(fields[turn:] + fields[:turn]), separators=(",", ":")).encode() + b"\n"


def journal_text(parts, time_format="%b %d %H:%M:%S"):
    for part in _entries(parts):
        time = datetime.fromtimestamp(part.time, UTC).strftime(time_format)
        yield f"{time} host {part.program}[{part.pid}]: ".encode() + part.text + b"\n"
