"""How much of somebody else's file was judged, and what was passed over."""

from collections import Counter
from dataclasses import dataclass, field

from sidecar.text import counted


@dataclass
class Coverage:
    unit: str = "line"
    line: int = 0  # that of the event being replayed
    skipped: Counter[str] = field(default_factory=Counter)
    breaks: int = 0
    cut_at: int | None = None
    first_bad_line: str | None = None
    _unjudged: dict[str, tuple[int, int]] = field(default_factory=dict)  # why -> from which line, and how many
    _gaps: Counter[bool] = field(default_factory=Counter)  # ids, by whether the log is plainly filtered

    def leave_out(self, why: str, messages: int = 1, line: int | None = None) -> None:
        first, so_far = self._unjudged.get(why, (line or self.line, 0))
        self._unjudged[why] = first, so_far + messages

    def unreadable(self, complaint: str) -> None:
        self.first_bad_line = self.first_bad_line or complaint
        self.leave_out("that cannot be read")

    def gap(self, ids: int, filtered: bool) -> None:
        self._gaps[filtered] += ids

    def shortfall(self) -> str | None:
        """Why the result cannot be taken for the whole file's."""
        parts = [
            f"{counted(messages, 'message')} {why}, from {self.unit} {line}"
            for why, (line, messages) in sorted(self._unjudged.items(), key=lambda entry: entry[1])
        ]
        return f"part of the file was not judged: {'; '.join(parts)}" if parts else None

    def notes(self) -> list[str]:
        sent, other = self.skipped["sent"], self.skipped["other"]
        notes = [
            (sent, f"skipped {counted(sent, 'message')} that the client sent"),
            (other, f"skipped {counted(other, 'line')} with no message, such as banners and notices"),
            (
                self.breaks,
                f"the log shows {counted(self.breaks, 'break')} of a connection, which is no fault of its books",
            ),
            (
                self._gaps[True],
                f"gaps leave out {counted(self._gaps[True], 'message id')}: a filtered log, and no loss",
            ),
            (self._gaps[False], f"gaps leave out {counted(self._gaps[False], 'message id')}, which may have been lost"),
        ]
        return [note for amount, note in notes if amount]
