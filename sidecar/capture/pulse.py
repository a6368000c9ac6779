"""Whether a silence in a log says anything. Nobody can now ask the source, or subscribe again to see."""

from dataclasses import dataclass


@dataclass(slots=True)
class Pulse:
    stall_after: float
    may_be_quiet: bool  # a node's first silence counts, as it does when live
    has_heights: bool = False
    heard_at: float | None = None
    steady_since: float = 0.0

    def silence(self, now: float) -> float:
        return 0.0 if self.heard_at is None else now - self.heard_at

    def heard(self, now: float) -> None:
        silence = self.silence(now)
        if self.heard_at is None or silence > self.stall_after / 5:
            self.steady_since = now
        self.may_be_quiet |= silence >= self.stall_after
        self.heard_at = now

    @property
    def was_busy(self) -> bool:
        return self.heard_at is not None and self.heard_at - self.steady_since >= self.stall_after / 2

    @property
    def is_thin(self) -> bool:
        """So that it may well have nothing to say."""
        return self.may_be_quiet and not self.has_heights and not self.was_busy
