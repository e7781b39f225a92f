"""The time steps that a pilot may take."""

from dataclasses import dataclass

from nestqmc._powers import floor_power_of_two


@dataclass
class Allowance:
    """A limit, and what has been spent. One evaluation of a function counts as a step."""

    limit: float
    spent: float = 0

    def affords(self, cost: float) -> bool:
        """Say whether so much is left."""
        return self.spent + cost <= self.limit

    def take(self, cost: float) -> bool:
        """Spend so much if it is left, and say whether it was."""
        if affordable := self.affords(cost):
            self.spent += cost
        return affordable

    def count(self, wanted: int, unit: float, share: float) -> int:
        """Return `wanted`, or the smaller power of two, or zero, that a share of the rest buys."""
        most = min(wanted, share * (self.limit - self.spent) / unit)
        return floor_power_of_two(most) if most >= 1 else 0
