"""Block time as far as the stream has come.

The node is asked for its block time, and the answer can be ahead of the stream: by hours of block
time while the node catches up. Judging expiry by it at once would evict orders whose removals are
still on their way. A block's removals come at its end, so the stream must have gone past it. The
exception is a stream that cannot show where it is, because it has no heights or its markets are quiet.
"""

from dataclasses import dataclass, field

_STANDSTILL = 3.0  # seconds after which a stream whose height has not moved is not on its way
_SAMPLES = 256


@dataclass(slots=True)
class Sample:
    height: int
    time: float
    taken_at: float


@dataclass(slots=True)
class BlockTime:
    time: float | None = None
    waiting: list[Sample] = field(default_factory=list)
    moved_at: float = 0.0  # when the stream's height last rose, or its first snapshot came
    rises: bool = False  # the stream is one whose height moves: when it stands still it is late, and not quiet
    awaits_snapshot: bool = False  # nor is it quiet then, however long that takes

    def add(self, height: int, time: float, now: float) -> None:
        if len(self.waiting) < _SAMPLES and not (self.waiting and self.waiting[-1].height == height):
            self.waiting.append(Sample(height, time, now))

    def catch_up(self, stream_height: int, now: float) -> None:
        while self.waiting:
            sample = self.waiting[0]
            on_its_way = self.awaits_snapshot or self.rises or now - max(sample.taken_at, self.moved_at) < _STANDSTILL
            if sample.height >= stream_height and on_its_way:
                return
            self.time = self.waiting.pop(0).time
