"""The one step that takes off what a host's logging added. It hands on whole lines, each with its writer and time.

The parts of a split line are joined only with parts from the same writer and stream. Lines come out in the order in
which they began, so those behind an unfinished line wait for it.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from sidecar import limits
from sidecar.capture import scan
from sidecar.capture._wrappings import DOCKER_STAMP, Part, Withheld, Wrappings, Writer, is_json_row, may_be_wrapped

_OWN_PREFIX = 400  # characters at the start of a line in which the program may have written a time of its own
_DOCKER_PART = 1 << 14
_OVERHEAD = 300  # bytes that a waiting line takes beside its text
_LOST_END = "the host split it, and its next part is missing"
_UNSURE_JOIN = (
    "journald split it, and this format does not say which lines are its parts. Export the journal with `-o json --all`"
)


class Line(NamedTuple):
    """A line as the program wrote it. The text lacks its newline at a cut, and in a piece of a long unwrapped line."""

    number: int
    part: Part
    flaw: str = ""  # if a message is still open at the end of this line, why the next line cannot continue it


class Gap(NamedTuple):
    number: int
    withheld: Withheld


Unwrapped = Line | Gap | scan.Broken


@dataclass(slots=True)
class _Joining:
    number: int
    first: Part
    texts: list[str] = field(default_factory=list)
    size: int = 0
    depth: int = 0  # of the braces that are open
    is_done: bool = False
    flaw: str = ""

    def add(self, text: str) -> None:
        self.size += len(text)
        self.depth += _depth(text)
        if text and self.size <= limits.FRAME_BYTES:
            self.texts.append(text)

    def ends_with_a_whole_value(self) -> bool:
        return not self.depth and bool(self.texts) and self.texts[-1].endswith("}")

    def line(self) -> Line | scan.Broken:
        if self.size > limits.FRAME_BYTES:
            return scan._too_long(self.number)
        flaw = self.flaw or _UNSURE_JOIN * self.first.is_split_by_length
        text = "".join(self.texts) + "\n" * bool(self.flaw)
        return Line(self.number, self.first._replace(text=text), flaw if text.endswith("\n") else "")


def unwrap(pieces: Iterator[str], today: float) -> Iterator[Unwrapped]:
    """Each piece is a line of the file, or a part of a long one. `today` dates a log that gives no year."""
    joiner = _Joiner()
    for number, found in _parts(pieces, Wrappings(today)):
        if isinstance(found, Part):
            joiner.add(number, found)
        elif joiner.is_empty():
            yield found
            continue
        else:
            if _may_be_a_damaged_part(found):
                joiner.give_up_all()
            joiner.enqueue(found)
        yield from joiner.ready()
    joiner.end()
    yield from joiner.ready()


def _parts(pieces: Iterator[str], wrappings: Wrappings) -> Iterator[tuple[int, Part | Unwrapped]]:
    """Yields what a host wrapped as a Part, which may need joining, and any other text as a finished Line."""
    number, at_start, is_of_rows = 0, True, False
    before: Part | None = None  # the last line, if a host wrapped it
    for piece in pieces:
        number += at_start
        found = None
        if at_start and may_be_wrapped(piece):
            if (line := _rest_of_line(piece, pieces)) is None:
                yield number, scan._too_long(number)
                continue
            piece, found = line, wrappings.take_off(line)
        if found is not None:
            before, is_of_rows = found if isinstance(found, Part) else None, is_json_row(piece)
            yield number, found if isinstance(found, Part) else Gap(number, found)
        elif is_of_rows and at_start and is_json_row(piece):
            yield number, scan.Broken(number, "the host's row is not valid JSON", cut=not piece.endswith("\n"))
        elif at_start and _has_stamps_inside(piece):
            yield number, scan.Broken(number, "Docker split it, behind a prefix that replay does not know")
        else:
            before = before._replace(text=piece) if before and (not at_start or _continues(before, piece)) else None
            yield number, Line(number, before or Part(piece))
        at_start = piece.endswith("\n")


def _rest_of_line(piece: str, pieces: Iterator[str]) -> str | None:
    """Reads on to the end of the line and returns all of it, or None if it is too long."""
    texts, size = [piece], len(piece)
    while not piece.endswith("\n") and (piece := next(pieces, "")):
        size += len(piece)
        if size <= limits.FRAME_BYTES:
            texts.append(piece)
    return "".join(texts) if size <= limits.FRAME_BYTES else None


def _continues(before: Part, line: str) -> bool:
    """Says whether a line with no prefix belongs to the entry before it: it is indented, or a colon announced it."""
    return line.startswith((" ", "\t", "}", "]")) or (line.startswith(("{", "[")) and before.text.endswith(":\n"))


def _has_stamps_inside(line: str) -> bool:
    """Recognises a line of `docker logs -t` that something else has put a prefix on."""
    first = DOCKER_STAMP.search(line, 0, _OWN_PREFIX) if len(line) > _DOCKER_PART else None
    return bool(first and "{" not in line[: first.start()] and DOCKER_STAMP.search(line, _DOCKER_PART))


def _may_be_a_damaged_part(found: Unwrapped) -> bool:
    """Says whether the parts on either side of something that has no wrapping must not be joined.

    That is so unless it ends the file, or is an empty line, the rest of an entry, or journalctl's `-- Boot ... --`.
    """
    if isinstance(found, Line):
        return found.part.text.endswith("\n") and not found.part.text.startswith((" ", "\t", "\n", "-- "))
    return isinstance(found, scan.Broken) and not found.cut


def _depth(text: str) -> int:
    return text.count("{") - text.count("}")


def _bytes(waiting: _Joining | Unwrapped) -> int:
    if isinstance(waiting, _Joining):
        return _OVERHEAD + waiting.size
    return _OVERHEAD + (len(waiting.part.text) if isinstance(waiting, Line) else 0)


class _Joiner:
    """Joins the parts of split lines, and holds back whatever follows an unfinished one, within a bound."""

    def __init__(self) -> None:
        self._queue: deque[_Joining | Unwrapped] = deque()
        self._unfinished: dict[tuple[Writer, str], _Joining] = {}  # by writer, and Docker's stamp where there is one
        self._waiting = 0  # bytes in the queue

    def add(self, number: int, part: Part) -> None:
        for each in self._between_stamps(part) if part.stamp else [part]:
            self._join(number, each)

    def is_empty(self) -> bool:
        return not self._queue

    def enqueue(self, found: _Joining | Unwrapped) -> None:
        self._queue.append(found)
        self._waiting += _bytes(found)

    def give_up_all(self) -> None:
        for joining in list(self._unfinished.values()):
            self._finish(joining, _LOST_END)

    def end(self) -> None:
        """A line that is unfinished when the file ends was cut, unless the same writer went on without finishing it."""
        for joining in list(self._unfinished.values()):
            self._finish(joining, _LOST_END if joining.first.stamp and joining is not self._queue[-1] else "")

    def ready(self) -> Iterator[Unwrapped]:
        while self._queue:
            head = self._queue[0]
            if isinstance(head, _Joining) and not head.is_done:
                if self._waiting <= 2 * limits.FRAME_BYTES:
                    return
                self._finish(head, _LOST_END)
            self._waiting -= _bytes(self._queue.popleft())
            yield head.line() if isinstance(head, _Joining) else head

    def _join(self, number: int, part: Part) -> None:
        key, is_last = (part.writer, part.stamp), part.text.endswith("\n")
        joining = self._unfinished.get(key)
        # journald does not keep the empty part that ends a line of exactly 48 KiB, so the next line looks like its end.
        # Two messages are then told apart by their braces. After other output, a message must keep its own time.
        if joining and "{" in part.text:
            if joining.ends_with_a_whole_value():
                self._grow(joining, "\n")
                self._finish(joining)
                joining = None
            else:
                joining.first = joining.first._replace(time=part.time)
        if joining is None and is_last:
            self.enqueue(Line(number, part))
            return
        if joining is None:
            joining = self._unfinished[key] = _Joining(number, part)
            self.enqueue(joining)
        self._grow(joining, part.text)
        if is_last:
            self._finish(joining)

    def _grow(self, joining: _Joining, text: str) -> None:
        joining.add(text)
        self._waiting += len(text)

    def _finish(self, joining: _Joining, flaw: str = "") -> None:
        joining.is_done, joining.flaw = True, flaw
        del self._unfinished[joining.first.writer, joining.first.stamp]

    def _between_stamps(self, part: Part) -> list[Part]:
        """Splits a line of `docker logs -t` at the stamps of its parts.

        Docker gives all parts of a line one stamp, so a part with another is of the other stream, stdout or stderr.
        Older versions and kubectl stamp each part anew. That shows in that the line as a whole closes its braces.
        """
        text, unfinished = part.text, self._unfinished.get((part.writer, part.stamp))
        own_prefix = 0 if unfinished else len(text[:_OWN_PREFIX].partition("{")[0])
        rest, *further = DOCKER_STAMP.split(text[own_prefix:])
        if not further:
            return [part]
        stamps, texts = [part.stamp, *further[::2]], [text[:own_prefix] + rest, *further[1::2]]
        if _depth(text) + (unfinished.depth if unfinished else 0) == 0:
            return [part._replace(text="".join(texts))]
        return [part._replace(text=each, stamp=stamp) for stamp, each in zip(stamps, texts, strict=True)]
