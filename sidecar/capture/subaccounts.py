"""Telling a node's stream that was filtered by subaccount: everybody's snapshot, and then a few traders' events."""

from collections.abc import Iterable

from google.protobuf.message import DecodeError

from sidecar.book.order_id import owner_of
from sidecar.limits import Undecodable
from sidecar.node.layouts import Decoder

_FEWEST = 3  # traders whose orders expire unseen
_TO_ONE = 2  # for each who is heard from


def complaint(messages: Iterable[bytes]) -> str | None:
    """Why these, the first of a log, look filtered. It reads until the orders of their snapshot have expired."""
    decoder, height = Decoder(), 0
    expiries: dict[bytes, int] = {}  # of each trader in the snapshot, the first
    heard: set[bytes] = set()
    try:
        for data in messages:
            steps = decoder.steps(data)
            if expiries and any(step.snapshot for step in steps):
                break
            for step in steps:
                height = max(height, step.height)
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
        return None
    unseen = sum(owner not in heard and expiry < height - 2 for owner, expiry in expiries.items())
    if unseen < _FEWEST or unseen <= _TO_ONE * len(heard):
        return None
    return (
        f"it looks filtered by subaccount: after its snapshot it has the events of {len(heard)} of the traders, while "
        f"the orders of {unseen} others expire unseen. No book can be judged from that. Log a stream with no filter"
    )
