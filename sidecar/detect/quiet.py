"""Learning that a node's markets are merely quiet.

Without oracle prices as a heartbeat (nodes before v8), quiet markets and a dropped subscription sound
the same. One resubscription tells them apart: if the new snapshot is the book we already held, nothing
was missed. From then on silence is forgiven, and checked only rarely, until the stream is busy again.
"""

from dataclasses import dataclass

_LONGEST = 3600.0


@dataclass(slots=True)
class Quiet:
    stall_after: float
    proofs: int = 0  # times in a row that a resubscription showed nothing had been missed
    forgiving: bool = False
    steady_since: float = 0.0
    fingerprint: int | None = None  # of the books we held when we gave up on a silent stream
    unjudged_since: float | None = None  # when that silence began, if it was not counted as a stall
    has_heartbeat: bool = False  # the node has sent an oracle price

    def patience(self) -> float:
        """How long a forgiven silence may last before it is checked."""
        return self._grown(30 * self.stall_after, 2)

    def heard(self, now: float, gap: float) -> None:
        if gap > self.stall_after / 2:
            self.steady_since = now
        elif self.forgiving and now - self.steady_since >= self._grown(self.stall_after, 4):
            self.forgiving = False

    def compare(self, fingerprint: int, now: float) -> bool:
        """Take in the snapshot that followed a silence. True if nothing had been missed."""
        self.forgiving = fingerprint == self.fingerprint
        self.proofs = min(self.proofs + 1, 16) if self.forgiving else 0
        self.steady_since, self.fingerprint = now, None
        return self.forgiving

    def _grown(self, first: float, factor: float) -> float:
        return max(min(first * factor ** min(max(self.proofs - 1, 0), 16), _LONGEST), first)
