"""How much of somebody else's file was judged, and what was passed over."""

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum

from sidecar.capture.times import DAY
from sidecar.text import counted

LINES = 10**12  # those of the nth of several files are numbered from n times this
_NAMED = 5


class Silence(Enum):
    """What followed one that cannot be judged."""

    RESTART = "before a new connection: the stream may have stalled, or the logger was not running"
    THIN = "on a stream with no heartbeat that was not busy: the markets may have been quiet"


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
        """Why the result cannot be taken for the whole file's."""
        parts = [
            f"{counted(messages, 'message')} {why}, from {self.place(line)}"
            for why, (line, messages) in sorted(self._unjudged.items(), key=lambda entry: entry[1])
        ]
        return f"part of the file was not judged: {'; '.join(parts)}" if parts else None

    def notes(self) -> list[str]:
        sent, other, early, killed = (self.skipped[each] for each in ("sent", "other", "early", "killed"))
        notes = [
            (sent, f"skipped {counted(sent, 'message')} that the client sent"),
            (other, f"skipped {counted(other, 'line')} with no message, such as banners and notices"),
            (
                self.breaks,
                f"the log shows {counted(self.breaks, 'break')} of a connection, which is no fault of its books",
            ),
            (early, f"skipped {counted(early, 'update')} from before a book's first snapshot"),
            (killed, f"its writer was killed and started again {counted(killed, 'time')}"),
            (ids := self._gaps.total(), f"gaps leave out {counted(ids, 'message id')}"),
        ]
        return [note for amount, note in notes if amount] + self._assumed_dates()

    def _assumed_dates(self) -> list[str]:
        if self._first_time is not None and self._first_time < DAY:
            return ["the log gives times of day with no date, so they are shown on 1970-01-01"]
        if self._first_time is not None and self.skipped["yearless"]:
            return ["the log gives no year or time zone, so its times are shown as UTC in the latest year that fits"]
        return []

    def unknown(self) -> list[str]:
        """What may or may not have been a fault."""
        doubts = [
            f"{counted(count, 'silence')} of up to {seconds:,.0f} s (until {self.place(line)}) {kind.value}"
            for kind, (count, seconds, line) in self._silences.items()
        ]
        if self._first_gap:
            why = "the logger filtered them, or they were lost" if self._gaps[True] else "they were probably lost"
            doubts.append(
                f"what was in the messages whose ids are missing, from {self.place(self._first_gap)}: {why}. The books "
                "were judged as the log has them"
            )
        if self.passed_over:
            names = ", ".join(self.passed_over[:_NAMED]) + ", ..." * (len(self.passed_over) > _NAMED)
            doubts.append(f"{counted(len(self.passed_over), 'file')} in which no message was found: {names}")
        return doubts + self._doubts
