"""The form in which a problem is sampled, and what a first look found of it, as plain data."""

from dataclasses import dataclass

from nestqmc._types import Array
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.sampling.grids import Grids
from nestqmc.nested.sampling.logs import LEAST_LOGGED
from nestqmc.nested.sampling.peaks import Peaks

# With its corrections on finer grids, a path costs about this many times the first grid's steps.
GRIDS_PRICE = 4
# A pilot is sized for inner means that cost about so many evaluations at the least.
_USUAL_LEAST = 9


@dataclass(frozen=True, kw_only=True)
class Form:
    """A field that the problem has no use for keeps its default."""

    grids: Grids | None = None
    peaks: Peaks | None = None
    # About how far the link moves for a unit change in each output, if not by 1.
    gains: Array | None = None
    # The decision that seems best on average.
    best: int = 0
    # The fewest points in a mean of logarithms, where many samples are −inf.
    least: int = 0
    # A usual value of each output's log X, where that is not −inf.
    height: Array | None = None
    # Whether the budget cut the look short.
    hurried: bool = False
    # Whether the problem's shortcut is sampled in its place.
    shortcut: bool = False

    def unit(self, problem: NestedProblem) -> float:
        """Return about what it costs to learn as much as one evaluation of a plain loss tells."""
        steps = self.grids.steps if self.grids else problem.steps
        unit = GRIDS_PRICE * steps if steps else 1
        if not problem.log:
            return unit
        search = self.peaks.evaluations * (problem.outputs or 1) if self.peaks else 0
        return unit * (max(self.least, LEAST_LOGGED) + search) / _USUAL_LEAST
