"""A problem prepared for sampling: its functions' batch sizes, time grid and scalar link."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nestqmc._types import Array
from nestqmc.execution.pieces import CallSize
from nestqmc.nested.problem import NestedProblem, is_plain, output_shape
from nestqmc.nested.quantities import Quantity, ValueOfInformation
from nestqmc.nested.sampling import links
from nestqmc.nested.sampling.grids import Grids, OnGrid, for_paths, on_grid
from nestqmc.nested.sampling.inner import LEAST_LOGGED, Inner
from nestqmc.nested.sampling.outer import Outer
from nestqmc.nested.sampling.peaks import PeakInner, Peaks
from nestqmc.nested.shortcut import Approximation, shortcut_of
from nestqmc.samplers import Sampler

# With its corrections on finer grids, a path costs about this many times the first grid's steps.
GRIDS_PRICE = 4
# Pilot budgets assume that the smallest useful inner mean costs about so many evaluations.
_USUAL_LEAST = 9


@dataclass(frozen=True, kw_only=True)
class Form:
    """What a preliminary pilot found about a problem with time steps, logarithms or vectors.

    A field that does not apply to the problem keeps its default.
    """

    grids: Grids | None = None
    peaks: Peaks | None = None
    # About how far the link moves for a unit change in each output, if not by 1.
    gains: Array | None = None
    # The decision that seems best on average.
    best: int = 0
    # The fewest points in a mean of logarithms, where many samples are −inf.
    least: int = 0
    # A typical value of each output's log X, where that is not −inf.
    height: Array | None = None
    # Unused, but checkpoints store it.
    hurried: bool = False
    # Whether the problem's shortcut is sampled in its place.
    shortcut: bool = False

    def unit(self, problem: NestedProblem) -> float:
        """Return the rough cost of a sample, relative to one evaluation of a plain scalar loss."""
        steps = self.grids.steps if self.grids else problem.steps
        unit = GRIDS_PRICE * steps if steps else 1
        if not problem.log:
            return unit
        search = self.peaks.evaluations * (problem.outputs or 1) if self.peaks else 0
        return unit * (max(self.least, LEAST_LOGGED) + search) / _USUAL_LEAST


@dataclass(frozen=True)
class VettedProblem:
    """A problem whose functions have been tested, and the batch size that suits each."""

    problem: NestedProblem
    loss_calls: CallSize = field(default_factory=CallSize)
    scenario_calls: CallSize = field(default_factory=CallSize)
    # Whether its functions draw their own random numbers.
    random: bool = False
    # The rest is set by `narrowed`.
    form: Form = field(default_factory=Form)
    link: links.Link | None = None
    # The time-stepped problem, of which `problem` is then one grid.
    stepped: NestedProblem | None = None
    # A shortcut's, which only the checkpoints of release 2.0 need here.
    approximation: Approximation | None = None

    @property
    def price(self) -> int:
        """The cost of evaluating `problem` once."""
        return self.form.grids.steps if self.form.grids else 1

    def inner(self, sampler: Sampler, dtype: Any = np.float64) -> Inner:
        """Return inner sampling on these points, whose cost is in evaluations."""
        problem, peaks = self.problem, self.form.peaks
        parts = problem.loss, problem.inner_dim, self._points(sampler), dtype
        options: dict[str, Any] = {"calls": self.loss_calls, "each": output_shape(problem)}
        options |= {"log": problem.log, "link": self.link}
        options |= {"fewest": self.form.least, "height": self.form.height}
        if peaks:
            return PeakInner(*parts, peaks.rotation, peaks=peaks, **options)
        return Inner(*parts, **options)

    def refined(self, inner: Inner, grid: int, coupled: bool = True) -> Inner:
        """Return inner sampling, without the link, after `grid` halvings of the time step.

        With `coupled`, a sample past grid 0 is a pair, from the fine path and the coarse path. The
        cost is in time steps, if there are any.
        """
        first, steps = inner.unlinked(), self.price << grid
        if not grid:
            return replace(first, price=steps)
        assert self.stepped is not None
        finer = replace(
            first.extended(first.dim << grid), loss=OnGrid(self.stepped, steps, coupled)
        )
        if not coupled:
            return replace(finer, price=steps)
        return replace(finer, price=steps + steps // 2, each=(2, *first.each))

    def outer(self, axes: Array | None = None) -> Outer:
        """Return the source of scenarios from the true law."""
        return Outer(self.problem, self.scenario_calls, axes)

    def _points(self, sampler: Sampler) -> Sampler:
        return for_paths(sampler, self.problem.inner_dim) if self.stepped else sampler


def narrowed(model: VettedProblem, quantities: Sequence[Quantity], form: Form) -> VettedProblem:
    """Return the model reduced to what the quantities need: one time grid, and a scalar g.

    The quantities must share their link.
    """
    problem, link, stepped = model.problem, None, None
    if form.shortcut and (quick := shortcut_of(problem)):
        return replace(model, problem=quick.problem, form=form, approximation=quick.approximation)
    if is_plain(problem):
        return model
    problem = replace(problem, gradient=None)
    if problem.log or any(links.reads_outputs(problem, x) for x in quantities):
        link = links.link_of(problem, quantities[0], form.best) if problem.outputs else None
        if isinstance(quantities[0], ValueOfInformation) and not problem.log:
            problem = links.contrasted(problem)
    elif problem.outputs:
        problem = links.summed(problem)
    if form.grids:
        stepped, problem = problem, on_grid(problem, form.grids.steps)
    return replace(model, problem=problem, form=form, link=link, stepped=stepped)
