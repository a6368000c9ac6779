"""Trying a remedy again while a fault lasts, ever more rarely."""

from dataclasses import dataclass

_LONGEST = 32.0  # times the first wait


@dataclass(slots=True)
class Patience:
    until: float = 0.0
    factor: float = 1.0

    def is_over(self, now: float, first_wait: float) -> bool:
        """True at once, then after `first_wait`, then after twice that, and so on."""
        if now < self.until:
            return False
        self.until, self.factor = now + first_wait * self.factor, min(2 * self.factor, _LONGEST)
        return True
