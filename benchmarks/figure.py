"""One measured figure beside its target."""

from pathlib import Path
from typing import NamedTuple


class Figure(NamedTuple):
    what: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    @property
    def met(self) -> bool:
        return (self.at_most is None or self.value <= self.at_most) and self.value >= (self.at_least or self.value)

    def __str__(self) -> str:
        bounds = (("at most", self.at_most), ("at least", self.at_least))
        target = "".join(f"{words} {bound:g}" for words, bound in bounds if bound is not None)
        value = f"{self.value:,.0f}" if self.value >= 100 or isinstance(self.value, int) else f"{self.value:.2f}"
        return f"{self.what:<72}{value:>10} {self.unit:<10}{target:<16}{'' if self.met else 'MISSED'}".rstrip()


def megabytes(pid: int | str, field: str = "VmRSS") -> float:
    """Resident memory now, or with VmHWM at its peak. Linux only."""
    line = next(line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024 / 1e6
