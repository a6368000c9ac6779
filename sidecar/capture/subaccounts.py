"""Telling a node's stream that was filtered by subaccount: everybody's snapshot, and then a few traders' events."""

from collections.abc import Iterable
from typing import NamedTuple

from google.protobuf.message import DecodeError

from sidecar.book.order_id import owner_of
from sidecar.limits import Undecodable
from sidecar.node.layouts import Decoder
from sidecar.text import counted

_FEWEST = 3  # traders whose orders expire unseen
_TO_ONE = 2  # for each who is heard from
_MANY, _FEWEST_BLOCKS = 15, 2  # traders in a snapshot, and the blocks in which more than a few of them would speak


class _Traders(NamedTuple):
    """Who is in the first snapshot of a log, and who is heard from after it."""

    in_snapshot: int = 0  # that have an order which expires at a height
    heard: int = 0
    unseen: int = 0  # not heard from, though such an order has expired
    blocks: int = 0  # that were read after the snapshot

    def complaint(self) -> str | None:
        """Says why the log is taken to be filtered, if it is."""
        if self.unseen < _FEWEST or self.unseen <= _TO_ONE * self.heard:
            return None
        return (
            "it looks filtered by subaccount. After its snapshot it has the events of "
            f"{counted(self.heard, 'trader')}, while the orders of {self.unseen} others expire with no removal. "
            "No book can be judged from such a log, so log a stream that has no filter"
        )

    def doubt(self) -> str | None:
        """Says why a log may be filtered, where it ends before enough orders have expired to show that."""
        if self.blocks < _FEWEST_BLOCKS or not 0 < self.heard <= _FEWEST or self.in_snapshot < _MANY:
            return None
        return (
            f"The node's stream may be filtered by subaccount, as it has the events of only {self.heard} of the "
            f"{self.in_snapshot} traders in its snapshot. If it is, no finding about the node can be believed"
        )


def complaint(messages: Iterable[bytes]) -> str | None:
    """Says why these, the first messages of a log, look filtered, if they do."""
    return _count_traders(messages).complaint()


def _count_traders(messages: Iterable[bytes]) -> _Traders:
    """Reads until the orders of the snapshot have expired, or enough of their owners have been heard from."""
    decoder, height, snapshot_height = Decoder(), 0, 0
    expiries: dict[bytes, int] = {}  # of each trader in the snapshot, the first
    heard: set[bytes] = set()
    try:
        for data in messages:
            steps = decoder.steps(data)
            if expiries and any(step.snapshot for step in steps):
                break
            for step in steps:
                height = max(height, step.height)
                snapshot_height = height if step.snapshot else snapshot_height
                # A fill names the other party too.
                for change in step.changes() if step.fill is None and (step.snapshot or expiries) else ():
                    if not step.snapshot:
                        heard.add(owner_of(change[0]))
                    elif len(change) == 7 and change[5]:
                        owner = owner_of(change[0])
                        expiries[owner] = min(change[5], expiries.get(owner, change[5]))
            if expiries and (height > max(expiries.values()) + 2 or _TO_ONE * len(heard) >= len(expiries)):
                break
    except (Undecodable, DecodeError):
        return _Traders()
    unseen = sum(owner not in heard and expiry < height - 2 for owner, expiry in expiries.items())
    return _Traders(len(expiries), len(heard), unseen, height - snapshot_height)
