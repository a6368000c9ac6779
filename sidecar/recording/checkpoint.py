"""The engine's state at one moment, so that a recording can begin in the middle of a stream.

Each part of a feed saves and restores itself (detect/part.py). This module only collects what they give.
"""

from sidecar.engine import Engine
from sidecar.recording import format_1, format_2
from sidecar.recording.states import BookState, NodeState, SideState, SourceState

__all__ = ["BookState", "NodeState", "SideState", "SourceState", "capture", "restore_book", "restore_source"]


def capture(engine: Engine) -> list[SourceState | BookState]:
    """Copies that share nothing mutable with the engine, so that another thread may encode them."""
    states: list[SourceState | BookState] = []
    clock = engine.clock
    for feed in engine.feeds.values():
        saved = {"feed": feed.save()} | {name: part.save() for name, part in feed.parts.items()}
        states.append(SourceState(feed.name, clock.wall_offset, ticked_at=clock.ticked_at, parts=_given(saved)))
        for market in feed.synced_markets():
            saved = {name: part.save_book(market) for name, part in feed.parts.items()}
            states.append(BookState(feed.name, market.name, parts=_given(saved)))
    return states


def restore_source(engine: Engine, state: SourceState) -> None:
    feed, saved = engine.feeds[state.source], format_2.source_parts(state.parts) or format_1.source_parts(state)
    engine.clock.wall_offset, engine.clock.ticked_at = state.wall_offset, state.ticked_at
    feed.restore(saved["feed"])
    for name, part in feed.parts.items():
        if name in saved:
            part.restore(saved[name])


def restore_book(engine: Engine, state: BookState) -> None:
    feed, saved = engine.feeds[state.source], format_2.book_parts(state.parts) or format_1.book_parts(state)
    market = feed.market(state.market)
    if market.synced:
        raise ValueError(f"{market.name} is restored twice")
    for name, part in feed.parts.items():
        if name in saved:
            part.restore_book(market, saved[name])


def _given(saved: dict[str, object]) -> dict[str, object]:
    return {name: state for name, state in saved.items() if state is not None}
