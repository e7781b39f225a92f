"""Run the multilevel loop on a plan, once for each stage that a quantity needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from nestqmc._types import Array
from nestqmc.multilevel import loop
from nestqmc.multilevel.loop import Reading
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import assemble
from nestqmc.nested.plan import Plan, Tail
from nestqmc.nested.quantities import ScalarQuantity
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.nested.sampling.outputs import Output

# Maps a quantile and the tail's scale there to an RMSE.
Wanted = Callable[[float, float], float]


@dataclass(frozen=True)
class Run:
    """All that a stage reads."""

    session: Session
    model: VettedProblem
    quantity: ScalarQuantity
    plan: Plan

    @property
    def tail(self) -> Tail:
        """The plan's tail, which every plan for a quantile has."""
        assert self.plan.tail is not None
        return self.plan.tail

    def stage(
        self,
        name: str,
        outputs: list[Output],
        tolerance: Tolerance,
        read: Callable[[Array], Reading] = loop.first_output,
        marks: Sequence[float] = (),
        later: float = 0.0,
    ) -> Result:
        """Estimate the function `read` of some outputs' means.

        `marks` are the thresholds that a search chose. Further stages are expected to cost `later`
        times as much as this one.
        """
        method = self.plan.method
        # Thresholds are recorded relative to the pilot's, so that a large offset in the loss cannot
        # hide a change in them.
        self.session.open(name, [c - self.tail.threshold for c in marks])
        hierarchy = assemble(self.model, self.quantity, self.plan, outputs)
        source = loop.source_for(hierarchy, method.outer, method.driver, name)
        return loop.run(self.session, source, method.driver, tolerance, read, later)


def judged(result: Result, tolerance: Tolerance, message: str) -> Result:
    """Withdraw `converged` from a result whose added bias took it past the tolerance."""
    if result.converged and result.rmse > tolerance.at(result.value):
        return replace(result, converged=False, message=message)
    return result
