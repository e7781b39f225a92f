"""What a pilot learnt of rare outcomes and fine grids, and the hierarchy that heeds it."""

from dataclasses import dataclass

from nestqmc.multilevel.block import Block, led_by
from nestqmc.multilevel.hierarchy import Batch, Levels
from nestqmc.samplers.mixture import Mixture
from nestqmc.samplers.survey import Outliers

# After a shortened survey, an error bar must rest on about this many of the largest payoffs.
_LEAST_EVENTS = 8


@dataclass(frozen=True, kw_only=True)
class Findings:
    """The part of a plan that keeps a run from trusting levels which have missed something.

    Attributes
    ----------
    law : Mixture or None
        Importance sampling draws the leading normals from it.
    centre : float
        The usual payoff. The weights multiply only the distance from it.
    outliers : Outliers or None
        Among the payoffs, as they are sampled.
    correction_outliers : tuple of Outliers or None
        Among the corrections, from level 1 on.
    jump : float or None
        The size of a jump in the payoff, as it is sampled; None leaves the hierarchy's own.
    tail_reach : float
        The probability down to which the tails were searched.
    biases : tuple of float
        Bias that the corrections may not show, from level 0 on. It halves on each level beyond.
    min_level : int
        Coarser levels may agree with each other, but not with a much finer grid.
    rough_levels : int
        So many levels below `min_level` have corrections that still bound their bias, if loosely.
    hurried : bool
        Whether the budget may have stopped the survey before its law had reached the payoff.
    stable_steps : int
        With fewer steps than this, the drift overshoots.
    """

    law: Mixture | None = None
    centre: float = 0.0
    outliers: Outliers | None = None
    correction_outliers: tuple[Outliers | None, ...] = ()
    jump: float | None = None
    tail_reach: float = 1.0
    biases: tuple[float, ...] = ()
    min_level: int = 0
    rough_levels: int = 0
    hurried: bool = False
    stable_steps: int = 1

    def hidden_bias(self, level: int) -> float:
        """Return the bias that the corrections up to a level may not show."""
        return bias_on(self.biases, level)


def bias_on(biases: tuple[float, ...], level: int) -> float:
    """Read a level's bias from those of the first few, at first order beyond them."""
    known = min(level, len(biases) - 1)
    return biases[known] / 2 ** (level - known) if biases else 0.0


class InformedLevels(Levels):
    """A path hierarchy under a pilot's findings. `uniform` says that one level is the estimate."""

    coarse_advice = "Raise the driver's max_level, or the method's steps"

    def __init__(self, base: Levels, findings: Findings, uniform: bool) -> None:
        self.base, self.findings, self.uniform = base, findings, uniform
        self.max_level, self.work = base.max_level, base.work
        self.jump = base.jump if findings.jump is None else findings.jump
        self.min_level, self.tail_reach = findings.min_level, findings.tail_reach
        self.rough_levels = findings.rough_levels
        self.least_events = _LEAST_EVENTS * findings.hurried
        if findings.law is not None:
            self.largest_weight = 1 / findings.law.standard_share()

    def cost(self, level: int) -> float:
        """Return the steps for one sample."""
        return self.base.cost(level)

    def hidden_bias(self, level: int) -> float:
        """Return the pilot's figure."""
        return self.findings.hidden_bias(level)

    def unseen_error(self, level: int, n: int) -> float:
        """Return what the outliers that n samples may have missed would add."""
        measured = (self.findings.outliers, *self.findings.correction_outliers)
        if self.uniform:
            level = 0
        elif level and len(measured) == 1:
            return 0.0
        known = min(level, len(measured) - 1)
        outliers = measured[known]
        # Corrections shrink at least at the strong order of Euler's scheme.
        return outliers.unseen(n) / 2 ** ((level - known) / 2) if outliers else 0.0

    def sample(self, level: int, block: Block) -> Batch:
        """Return the base's samples, drawn from the law and weighted if there is one."""
        law, centre = self.findings.law, self.findings.centre
        if law is None:
            return self.base.sample(level, block)
        normals, weights = law.draw(block.normals(1 + law.means.shape[1]))
        batch = self.base.sample(level, led_by(block, normals))
        coarse = None if batch.coarse is None else centre + weights * (batch.coarse - centre)
        fine = centre + weights * (batch.fine - centre)
        return Batch(fine, coarse, batch.cost, batch.strong_error)
