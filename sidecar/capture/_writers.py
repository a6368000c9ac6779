"""From the lines of a text log to its rows. Each writer is scanned alone, so that no other can spoil its messages."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

from sidecar.capture import messages, scan
from sidecar.capture._unwrap import Gap, Line, unwrap
from sidecar.capture._wrappings import ANYBODY, NOBODY, Part, Writer
from sidecar.capture.messages import Break, Received, Refused, Row
from sidecar.events import NODE
from sidecar.indexer import wire
from sidecar.text import printable

_OPEN_VALUES = 16  # writers that may be in the middle of a value of several lines at once
_REMEMBERED = 10_000  # writers


class Incomplete(Exception):
    """The host left out some of what the program wrote, so nothing past that can be judged."""


def rows(pieces: Iterator[str], skipped: Counter[str]) -> Iterator[Row]:
    """Raises Incomplete or Refused. `skipped` counts what is left out, by what it is."""
    return _Log(skipped).rows(pieces)


class Scanners:
    """Keeps a scanner for each writer. What is found comes with the line on which it began."""

    def __init__(self) -> None:
        self._busy: dict[Writer, tuple[scan.Scanner, Part]] = {}
        self._spare = scan.Scanner(messages.is_whole)  # for any writer that is not in the middle of something

    def feed(self, line: Line) -> Iterator[tuple[Part, scan.Found]]:
        part = line.part
        scanner, began = self._busy.pop(part.writer, (self._spare, part))
        for found in scanner._feed(line.number, part.text):
            yield part if found.line == line.number else began, found
        if scanner._open_since() == line.number:
            began = part._replace(text="")
        if line.flaw:
            yield from ((began, found) for found in scanner._abandon(line.flaw))
        if not scanner._is_idle():
            self._busy[part.writer] = scanner, began
            if scanner is self._spare:
                self._spare = scan.Scanner(messages.is_whole)
        if len(self._busy) > _OPEN_VALUES:
            yield from self.abandon(next(iter(self._busy)))

    def writers(self) -> list[Writer]:
        """Lists those that are in the middle of a value."""
        return list(self._busy)

    def abandon(self, writer: Writer) -> Iterator[tuple[Part, scan.Found]]:
        scanner, began = self._busy.pop(writer)
        return ((began, found) for found in scanner._abandon("it breaks off"))

    def end(self) -> Iterator[tuple[Part, scan.Found]]:
        return ((began, found) for scanner, began in self._busy.values() for found in scanner._end())


class _Log:
    def __init__(self, skipped: Counter[str]) -> None:
        self._skipped, self._scanners, self._sifter = skipped, Scanners(), messages._Sifter(skipped)
        self._heard: set[Writer] = set()  # those that have written a message
        self._processes: set[str] = set()  # likewise
        self._gaps: dict[Writer, Gap] = {}  # the first of each writer that has not
        self._node_loggers: list[str] = []  # processes, in the order in which they took over

    def rows(self, pieces: Iterator[str]) -> Iterator[Row]:
        for each in unwrap(pieces, today=time.time()):
            if isinstance(each, Gap):
                self._note_gap(each)
            elif isinstance(each, scan.Broken):
                yield each
            elif each.part.text != "\n" or self._may_be_tardis(each.part):
                yield from self._sift(self._scanners.feed(each))
        yield from self._sift(self._scanners.end())
        if self._gaps and not self._heard:
            raise _incomplete(next(iter(self._gaps.values())))

    def _may_be_tardis(self, empty: Part) -> bool:
        """Tardis marks a disconnect with an empty line that has no stamp. Any other empty line means nothing."""
        return empty.time is None and empty.writer == NOBODY and self._heard <= {NOBODY}

    def _note_gap(self, gap: Gap) -> None:
        """A gap matters only in the output of a writer of messages, which this one may yet turn out to be."""
        writer = gap.withheld.writer
        if writer in self._heard or (writer == ANYBODY and self._heard):
            raise _incomplete(gap)
        self._skipped["other"] += 1
        if len(self._gaps) < _REMEMBERED:
            self._gaps.setdefault(writer, gap)

    def _sift(self, found: Iterator[tuple[Part, scan.Found]]) -> Iterator[Row]:
        for part, each in found:
            process = part.writer.process
            for row in self._sifter.rows(each, part.time, part.is_yearless):
                if isinstance(row, Received):
                    yield from self._before_message(part.writer, row)
                    if part.is_yearless and row.time == part.time:
                        self._skipped["yearless"] += 1
                        _drop_block_time(row.frame)
                elif isinstance(row, Break) and process and self._heard and process not in self._processes:
                    continue  # another program's trouble says nothing of this connection
                yield row

    def _before_message(self, writer: Writer, row: Received) -> Iterator[Row]:
        if writer not in self._heard:
            if writer in self._gaps:
                raise _incomplete(self._gaps[writer])
            for other in self._scanners.writers():
                if other in self._heard and writer.succeeds(other):  # that one was killed while it wrote
                    yield from self._sift(self._scanners.abandon(other))
            if len(self._heard) < _REMEMBERED:
                self._heard.add(writer)
                self._processes.add(writer.process)
        loggers = self._node_loggers
        if row.source == NODE and row.server is None and loggers[-1:] != [writer.process]:
            if writer.process in loggers:
                names = " and ".join(printable(each, 60) or "a writer with no name" for each in loggers[-2:])
                raise Refused(f"{names} both log a node's stream at line {row.line}. Export the log of one of them")
            if loggers:
                yield Break(row.line, sure=False)  # a new process has a subscription of its own
            self._node_loggers = [*loggers[-10:], writer.process]


def _incomplete(gap: Gap) -> Incomplete:
    return Incomplete(f"output is missing at line {gap.number}: {gap.withheld.why}")


def _drop_block_time(frame: dict[str, Any]) -> None:
    """A block's age cannot be told by a clock whose year and zone are not known, so the engine must not try."""
    if frame.get("channel") == wire.BLOCK_HEIGHT:
        contents = frame.get("contents")
        for block in contents if isinstance(contents, list) else [contents]:
            if isinstance(block, dict):
                block.pop("time", None)
