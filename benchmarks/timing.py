"""Side-by-side timing on a noisy machine."""

import time
from typing import NamedTuple


class Ratio(NamedTuple):
    """One line of the report. `target` is a lower bound, or an upper one if `at_most`."""

    name: str
    ratio: float
    target: float | None
    detail: str
    at_most: bool = False

    @property
    def verdict(self):
        if self.target is None:
            return ""
        met = self.ratio <= self.target if self.at_most else self.ratio >= self.target
        return f"{'≤' if self.at_most else '≥'} {self.target:g}: {'met' if met else 'MISSED'}"


def race(*runners, rounds=5, warm=True):
    """Return each runner's best seconds per unit of work, the runners taking turns.

    A runner returns the amount of work that it did. With `warm`, its first call is not timed.
    """
    best = [float("inf")] * len(runners)
    for turn in range(not warm, rounds + 1):
        for i, runner in enumerate(runners):
            started = time.perf_counter()
            work = runner()
            if turn:
                best[i] = min(best[i], (time.perf_counter() - started) / work)
    return best
