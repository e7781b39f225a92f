"""Recognise a problem and a quantity again, from their values at fixed points."""

import numpy as np

from nestqmc.multilevel.checkpoint import Fingerprint
from nestqmc.nested.inner import Inner
from nestqmc.nested.problem import CompiledLoss, NestedProblem, scenarios
from nestqmc.nested.quantities import Expectation, Quantity
from nestqmc.samplers import IID, streams


def fingerprints(problem: NestedProblem, quantity: Quantity) -> tuple[Fingerprint, Fingerprint]:
    """Return the problem's and the quantity's. They take 512 evaluations of the loss."""
    # Stretched scenarios reach the changes that matter only in a tail.
    y = IID().normal(1, 64, problem.outer_dim, seed=0)[0] * np.linspace(0.5, 2.2, 64)[:, None]
    inner = Inner(problem.loss, problem.inner_dim, IID())
    g = inner.means(scenarios(problem, y), streams.keys(0, 64), 8)[:, 0]
    digest = problem.loss.digest if isinstance(problem.loss, CompiledLoss) else ""
    text = f"nested {problem.outer_dim} {problem.inner_dim} {digest}".strip()
    if isinstance(quantity, Expectation):
        return Fingerprint(text, g), Fingerprint("Expectation", quantity._apply(g))
    return Fingerprint(text, g), Fingerprint(repr(quantity))
