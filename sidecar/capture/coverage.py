"""How much of somebody else's file was judged, and what was passed over."""

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum

from sidecar.capture.times import DAY
from sidecar.text import counted

LINES = 10**12  # those of the nth of several files are numbered from n times this
_NAMED = 5


class Silence(Enum):
    """A kind of silence that may or may not have been a stall."""

    RESTART = "before a new connection: the stream may have stalled, or the logger was not running"
    THIN = "on a stream with no heartbeat that was not busy: the markets may have been quiet"


# Where such a silence fell, and why it is not known to be a stall.
_MEANINGS = {
    Silence.RESTART: ("before a new connection", "Either the stream stalled or the logger was not running"),
    Silence.THIN: (
        "on a stream that was not busy and has no block heights",
        "Either the stream stalled or the markets were quiet",
    ),
}


@dataclass
class Coverage:
    unit: str = "line"
    line: int = 0  # that of the event being replayed
    skipped: Counter[str] = field(default_factory=Counter)
    breaks: int = 0
    cut_at: int | None = None
    first_bad_line: str | None = None
    _unjudged: dict[str, tuple[int, int]] = field(default_factory=dict)  # why -> from which line, and how many
    _gaps: Counter[bool] = field(default_factory=Counter)  # ids, by whether the log may be filtered
    files: list[str] = field(default_factory=list)  # where there are several
    passed_over: list[str] = field(default_factory=list)  # those with no message in them
    damage: str | None = None
    _first_gap: int = 0
    _silences: dict[Silence, tuple[int, float, int]] = field(default_factory=dict)  # how many; the longest, its line
    _first_time: float | None = None
    _may_be_filtered: bool = False  # by subaccount
    _doubts: list[str] = field(default_factory=list)

    def place(self, line: int) -> str:
        return f"{self.unit} {line % LINES}" + (f" of {self.files[line // LINES]}" if self.files else "")

    def silence(self, kind: Silence, seconds: float) -> None:
        so_far, *longest = self._silences.get(kind, (0, 0.0, 0))
        if longest != [seconds, self.line]:  # it ended several sockets at once
            self._silences[kind] = (so_far + 1, *max((longest[0], int(longest[1])), (seconds, self.line)))

    def leave_out(self, why: str, messages: int = 1, line: int | None = None) -> None:
        first, so_far = self._unjudged.get(why, (line or self.line, 0))
        self._unjudged[why] = first, so_far + messages

    def _doubt(self, what: str) -> None:
        """Notes something that is not known, once however often it comes up."""
        if what not in self._doubts:
            self._doubts.append(what)

    def unreadable(self, complaint: str) -> None:
        self.first_bad_line = self.first_bad_line or complaint
        self.leave_out("that cannot be read")

    def gap(self, ids: int, filtered: bool) -> None:
        self._gaps[filtered] += ids
        self._first_gap = self._first_gap or (self.line if ids else 0)

    def shortfall(self) -> str | None:
        """Says which messages were not judged, if any, and from where."""
        parts = [
            f"{counted(messages, 'message')} {why}, from {self.place(line)}"
            for why, (line, messages) in sorted(self._unjudged.items(), key=lambda entry: entry[1])
        ]
        return f"part of the file was not judged: {'; '.join(parts)}" if parts else None

    def notes(self) -> list[str]:
        sent, other, early, killed = (self.skipped[each] for each in ("sent", "other", "early", "killed"))
        notes = [
            (sent, f"replay skipped {counted(sent, 'message')} that the client sent"),
            (other, f"replay skipped {counted(other, 'line')} with no message, such as banners and notices"),
            (
                self.breaks,
                f"the logger's connection broke {counted(self.breaks, 'time')}, which does not count as a fault",
            ),
            (early, f"replay skipped {counted(early, 'update')} that came before a book's first snapshot"),
            (killed, f"the program that wrote the log was killed and started again {counted(killed, 'time')}"),
            (ids := self._gaps.total(), f"gaps leave out {counted(ids, 'id')} of the Indexer's numbered messages"),
        ]
        return [note for amount, note in notes if amount] + self._assumed_dates()

    def _assumed_dates(self) -> list[str]:
        if self._first_time is not None and self._first_time < DAY:
            return ["the log gives times of day with no date, so they are shown on 1970-01-01"]
        if self._first_time is not None and self.skipped["yearless"]:
            return ["the log gives no year or time zone, so its times are shown as UTC in the latest year that fits"]
        return []

    def unknown(self) -> list[str]:
        """Lists what may or may not have been a fault."""
        doubts = [
            f"The log has {counted(count, 'silence')} {_MEANINGS[kind][0]}. The longest lasted {seconds:,.0f} s and "
            f"ended at {self.place(line)}. {_MEANINGS[kind][1]}"
            for kind, (count, seconds, line) in self._silences.items()
        ]
        if self._first_gap:
            why = "The logger filtered them, or they were lost" if self._gaps[True] else "They were probably lost"
            doubts.append(
                f"Some of the Indexer's messages are missing, first at {self.place(self._first_gap)}. {why}. The books "
                "were judged as the log has them"
            )
        if self.passed_over:
            names = ", ".join(self.passed_over[:_NAMED]) + ", ..." * (len(self.passed_over) > _NAMED)
            doubts.append(f"{counted(len(self.passed_over), 'file')} in which no message was found: {names}")
        return doubts + self._doubts
