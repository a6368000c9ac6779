"""A released way to read a container's log. Replay itself reads every text log through _unwrap.py."""

import time
from collections.abc import Callable, Iterator

from sidecar.capture import scan
from sidecar.capture._unwrap import Line, unwrap
from sidecar.capture._wrappings import Part, may_be_wrapped
from sidecar.capture._writers import Scanners
from sidecar.text import iso_time


def reader(head: str) -> Callable[[Iterator[str]], Iterator[scan.Found]] | None:
    """Returns a reader for a file that begins so, if a host has wrapped it. A value's prefix starts with its time."""
    return _values if may_be_wrapped(head) else None


def _values(pieces: Iterator[str]) -> Iterator[scan.Found]:
    scanners = Scanners()
    for each in unwrap(pieces, today=time.time()):
        if isinstance(each, scan.Broken):
            yield each
        elif isinstance(each, Line) and (each.part.text != "\n" or each.part.time is None):
            yield from (_stamped(*found) for found in scanners.feed(each))
    yield from (_stamped(*found) for found in scanners.end())


def _stamped(part: Part, found: scan.Found) -> scan.Found:
    if isinstance(found, scan.Value) and part.time is not None:
        return found._replace(prefix=f"{iso_time(part.time)} {found.prefix}")
    return found
