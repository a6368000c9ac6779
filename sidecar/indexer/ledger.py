"""What has been counted against each Indexer book and still stands, so that a new snapshot does not count it again."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from sidecar import typed_json
from sidecar.detect.market import Market
from sidecar.detect.part import Part
from sidecar.detect.patience import Patience
from sidecar.released._judge import ReleasedLedger


@dataclass(slots=True)
class Entry:
    kind: str  # phantom, audit, absent_level, snapshot_mismatch or store_mismatch
    size: int  # as whoever has the level gives it
    was_best: bool = False


@dataclass(slots=True)
class Awaited:
    """The facts about a level that is to be counted, at once or when the next snapshot has decided on it."""

    size: int
    offset: int
    changed_at: float
    fault: str
    was_best: bool
    since_snapshot: bool
    lacked_since: float | None = None  # by the node; it is then a phantom if that snapshot has it


@dataclass(slots=True)
class Account:
    entries: dict[int, Entry] = field(default_factory=dict)  # by rank
    awaited: dict[int, Awaited] = field(default_factory=dict)
    evicted_at: float = 0.0  # Only programs that were written against 0.3.0 read this.
    patience: Patience = field(default_factory=Patience)  # for subscribing again
    _store_lost_at: float | None = None  # By then, the Indexer's store had lost most of this book at once.


class Ledger(Part, ReleasedLedger):
    def __init__(self) -> None:
        self.accounts: dict[str, Account] = {}

    def open(self, market: Market) -> Account:
        return self.accounts.setdefault(market.name, Account())

    def kind_at(self, market: Market, rank: int) -> str | None:
        account = self.accounts.get(market.name)
        return account.entries[rank].kind if account and rank in account.entries else None

    def is_mismatch(self, market: Market, rank: int) -> bool:
        return self.kind_at(market, rank) == "snapshot_mismatch"

    def ranks(self, market: Market, kind: str) -> list[int]:
        account = self.accounts.get(market.name) if market.synced else None
        return sorted(rank for rank, entry in account.entries.items() if entry.kind == kind) if account else []

    def stands_at_best(self, market: Market) -> bool:
        """Decides whether something that is wrong in our book stands at or inside its best price."""
        account = self.accounts.get(market.name) if market.synced else None
        if account is None or not account.entries:
            return False
        return any(
            market.book.is_at_best(rank) for rank, each in account.entries.items() if each.kind != "store_mismatch"
        )

    def unlist(self, market: Market) -> None:
        self.accounts.pop(market.name, None)

    def save(self) -> dict[str, Account]:
        return deepcopy(self.accounts)

    def restore(self, saved: Any) -> None:
        self.accounts = typed_json.read(dict[str, Account], saved)

    def restore_book(self, market: Market, saved: Any) -> None:
        """Format 2 kept the ranks of standing phantoms with their book."""
        for rank in typed_json.read(list[int], saved):
            if level := market.book.level_at(rank):
                self.open(market).entries[rank] = Entry("phantom", level.size, was_best=True)

    def _went_with_the_store(self, market: Market, dating_from: float) -> bool:
        """Decides whether a level of that age is covered by an incident about the whole store."""
        lost_at = self.accounts[market.name]._store_lost_at if market.name in self.accounts else None
        return lost_at is not None and dating_from <= lost_at
