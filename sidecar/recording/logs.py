"""Recognising a file that another program wrote by its contents, and reading it as rows."""

import io
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from sidecar import limits
from sidecar.capture import _writers, messages, scan, tables
from sidecar.capture.messages import Break, Received, Row
from sidecar.events import NODE
from sidecar.recording.compression import compression_of
from sidecar.recording.files import ZIP
from sidecar.recording.format import RecordingError
from sidecar.recording.stream import ByteStream, CutShort
from sidecar.text import encoding_of

_HEAD = 1 << 13
_MILLISECONDS = range(1_500_000_000_000, 4_200_000_000_000)  # 2017 to 2103
_EXPORT = "Export the messages and their times as CSV, in the order received"
_REFUSED = {
    b"PAR1": f"it is a Parquet file. {_EXPORT}: duckdb -csv -c \"FROM 'FILE'\" > log.csv",
    b"SQLite format 3": f'it is an SQLite database. {_EXPORT}: sqlite3 -csv -header FILE "SELECT * FROM t" > log.csv',
    ZIP: "it is a zip archive inside something else. Unpack it first",
}

Reader = Callable[[ByteStream, Counter[str]], Iterator[Row]]


class Kind(NamedTuple):
    description: str  # {whose} are the messages, and {timed} is with or without
    unit: str
    read: Reader


def recognise(stream: ByteStream) -> Kind:
    """Raises RecordingError for a kind of file that is known, and not read."""
    head = stream.peek(_HEAD)
    if int.from_bytes(head[:6]) in _MILLISECONDS and len(head) >= 10:
        return Kind("node messages with receive times", "message", partial(_frames, timed=True))
    is_framed = len(head) > 4 and int.from_bytes(head[:4]) <= limits.FRAME_BYTES
    if is_framed and (head[4] in b"\x0a\x10\x18" or not any(head[:4])):
        return Kind("node messages without times", "message", partial(_frames, timed=False))
    for magic, refusal in _REFUSED.items():
        if head.startswith(magic):
            raise RecordingError(refusal)
    if head[257:262] == b"ustar" or compression_of(head):
        raise RecordingError("it is a tar archive, or is compressed twice. Unpack it first")
    encoding = encoding_of(head)
    text = head.decode(encoding, "replace")
    if table := tables.recognise(text):
        return Kind("a CSV of {whose} messages, {timed} times", "line", partial(_text, encoding, partial(_csv, table)))
    return Kind("a JSON log of {whose} messages, {timed} times", "line", partial(_text, encoding, _writers.rows))


def rows(stream: ByteStream, kind: Kind, skipped: Counter[str]) -> Iterator[Row]:
    """A cut is a row. Raises RecordingError at damage, after all that came before it."""
    before = last = 0  # lines
    while True:
        cut = None
        try:
            for row in kind.read(stream, skipped):
                row = messages.moved(row, before) if before else row
                last = row.line
                if isinstance(row, scan.Broken) and row.cut:
                    cut = row
                else:
                    yield row
            stream.has_more()
        except CutShort:
            cut = cut or scan.Broken(last + 1, "it is cut short", cut=True)
        except (tables.BadRow, _writers.Incomplete, UnicodeError) as error:
            raise RecordingError(str(error)) from None
        if cut is None:
            return
        if stream.go_on():
            skipped["killed"] += 1
            yield Break(before := last, sure=False)
        else:
            yield from (cut, Break(cut.line, sure=False))
            return


def _frames(stream: ByteStream, skipped: Counter[str], timed: bool) -> Iterator[Row]:
    number, head_size = 0, 10 if timed else 4
    while stream.has_more():
        number += 1
        head = stream.take(head_size)
        milliseconds = int.from_bytes(head[:6]) if timed else None
        if milliseconds is not None and milliseconds not in _MILLISECONDS:
            raise RecordingError(f"frame {number} has no sensible time: the file is damaged")
        data = stream.take(int.from_bytes(head[-4:]))
        yield Received(number, milliseconds / 1000 if milliseconds else None, NODE, {}, data=data)


def _csv(table: tables.Table, pieces: Iterator[str], skipped: Counter[str]) -> Iterator[Row]:
    return messages.rows(table.values(pieces), skipped)


def _text(
    encoding: str,
    read: Callable[[Iterator[str], Counter[str]], Iterator[Row]],
    stream: ByteStream,
    skipped: Counter[str],
) -> Iterator[Row]:
    text = io.TextIOWrapper(io.BufferedReader(stream, 512), encoding, errors="replace")

    def pieces() -> Iterator[str]:
        while piece := text.readline(scan.PIECE):
            skipped["elided"] += "Object]" in piece or "[Array]" in piece
            yield piece

    return read(pieces(), skipped)
