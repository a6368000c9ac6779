"""When to ask for each subscription, within the Indexer's limits. There is no I/O here."""

import re
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakSet

from sidecar.config.settings import Settings
from sidecar.indexer import wire
from sidecar.logs import log
from sidecar.retry import Backoff

_LEAST_APART = 1.0  # more than two subscribes a second for one market closes the socket
_CAP = re.compile(r"subscription limit reached for v4_orderbook \(limit=([0-9]{1,9})\)")


@dataclass(eq=False)
class Subscription:
    backoff: Backoff
    asked_at: float | None = None  # None: never, on this socket
    retry_at: float = 0.0
    waiting: bool = False  # for its snapshot
    invalid: bool = False  # the Indexer has no such market, so its failure says nothing of the others


@dataclass
class Pool:
    """What one connection learns for all of them."""

    max_backoff: float
    cap: int = wire.BOOKS_PER_CONNECTION
    held_until: float = 0.0  # the Indexer closed a socket for asking too much: nobody subscribes until then
    failed: WeakSet[Subscription] = field(default_factory=WeakSet)
    _probed_at: float = 0.0

    def recovered(self, subscription: Subscription, now: float) -> None:
        """Markets mostly fail together, so when one is back the others need not sit out their back-off."""
        if subscription in self.failed:
            self.failed.remove(subscription)
            for other in self.failed:
                other.retry_at = min(other.retry_at, now)

    def probe(self, now: float) -> None:
        """However long each one's back-off has grown, try one of them now and then."""
        if now - self._probed_at >= self.max_backoff / 2:
            self._probed_at = now
            idle = [each for each in self.failed if not (each.waiting or each.invalid) and each.retry_at > now]
            if idle:
                min(idle, key=lambda each: each.asked_at or 0.0).retry_at = now


class Subscriptions:
    """Those of one socket. None stands for the heartbeat."""

    def __init__(self, settings: Settings, pool: Pool) -> None:
        self._settings, self._pool = settings, pool
        self.by_name: dict[str | None, Subscription] = {}
        self.live: set[str | None] = set()
        self.refresh: set[str] = set()  # the engine wants a fresh snapshot of these
        self._nameless_errors = 0

    def holds_place(self, name: str | None) -> bool:
        return name in self.live or (name in self.by_name and self.by_name[name].waiting)

    def is_settled(self, markets: set[str]) -> bool:
        """Just these are live, and `due` has seen them so. There is then nothing to do, as at nearly every tick."""
        wanted = {None, *markets}
        is_live = self.live == wanted == self.by_name.keys() and not (self.refresh or self._nameless_errors)
        return is_live and not any(each.waiting or each.retry_at for each in self.by_name.values())

    def leaving(self, markets: set[str], now: float) -> list[str]:
        """Forget and return the markets to unsubscribe from. During its fetch that would do nothing, so one waits."""
        gone = [
            name
            for name, each in self.by_name.items()
            if name is not None and name not in markets and (name in self.live or not self._is_awaited(each, now))
        ]
        for name in gone:
            del self.by_name[name]
        return gone

    def due(self, markets: set[str], now: float) -> list[str | None]:
        """The heartbeat first, then the markets that have waited longest and have a place."""
        due = [name for name in (None, *sorted(markets)) if self._is_due(name, now)]
        self._assign_nameless_errors(now)
        if due and sum(map(self.holds_place, filter(None, self.by_name))) >= self._pool.cap:
            due = [name for name in due if name is None or name in self.live]
        return sorted(due, key=lambda name: (name is not None, self.by_name[name].asked_at or 0.0))

    def asking(self, name: str | None, now: float) -> bool:
        """True if it has been asked for before."""
        subscription = self.by_name[name]
        again = subscription.asked_at is not None
        subscription.asked_at, subscription.waiting = now, True
        self.refresh.discard(name or "")
        return again

    def answered(self, name: str) -> None:
        """A snapshot has come of a market that is no longer watched."""
        if name in self.by_name:
            self.by_name[name].waiting = False

    def on_error(self, frame: dict[str, Any], now: float) -> None:
        """An error brings a retry forward if we can tell whose it is. The timeout covers the rest."""
        said = wire.text(frame, "message")
        waiting = {name: each for name, each in self.by_name.items() if each.waiting and name not in self.live}
        failed = [
            name
            for name in waiting
            if (wire.BLOCK_HEIGHT in said if name is None else name == frame.get("id") or f"-{name})" in said)
        ]
        if cap := _CAP.search(said):
            self._pool.cap = min(self._pool.cap, int(cap[1]) or self._pool.cap)
            # It names no market, and comes at once: it is about the last that we asked for.
            failed = [*sorted(filter(None, waiting), key=lambda name: waiting[name].asked_at or 0.0)[-1:]]
        elif not failed and "id" not in frame:
            self._nameless_errors += 1
        for name in failed:
            waiting[name].invalid = said.startswith("Invalid subscription id")
            self._failed(name, now)

    def _assign_nameless_errors(self, now: float) -> None:
        """Once there are as many of them as unanswered subscriptions, those are the ones that failed."""
        if self._nameless_errors:
            waiting = [name for name, each in self.by_name.items() if each.waiting]
            if self._nameless_errors >= len(waiting):
                self._nameless_errors = 0
                for name in waiting:
                    self._failed(name, now)

    def _is_awaited(self, subscription: Subscription, now: float) -> bool:
        return subscription.waiting and now - (subscription.asked_at or 0.0) < self._settings.indexer_snapshot_timeout

    def _is_due(self, name: str | None, now: float) -> bool:
        subscription = self.by_name.get(name)
        if subscription is None:
            subscription = self.by_name[name] = Subscription(Backoff((5 if name else 1) * self._settings.max_backoff))
        if subscription.asked_at is None:
            return True
        if name in self.live:
            if subscription.waiting:
                self._pool.recovered(subscription, now)
            subscription.waiting, subscription.retry_at = False, 0.0
            return name in self.refresh and now - subscription.asked_at >= _LEAST_APART
        if self._is_awaited(subscription, now):
            return False
        if subscription.waiting:
            log.warning("Indexer: no snapshot came for %s; asking again", name or wire.BLOCK_HEIGHT)
            self._failed(name, now)
        elif not subscription.retry_at:  # it was live, and has lost its sync
            subscription.retry_at = now + subscription.backoff.delay(lasted=now - subscription.asked_at)
        return now >= max(subscription.retry_at, subscription.asked_at + _LEAST_APART)

    def _failed(self, name: str | None, now: float) -> None:
        subscription = self.by_name[name]
        subscription.waiting, subscription.retry_at = False, now + subscription.backoff.delay(lasted=0.0)
        if name is not None:
            self._pool.failed.add(subscription)
