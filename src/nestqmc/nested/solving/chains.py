"""Value at risk by a Robbins–Monro search."""

from dataclasses import replace

from nestqmc.multilevel import loop
from nestqmc.multilevel.drivers.standard import Uniform
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import inner_sampling
from nestqmc.nested.parts.robbins_monro import ChainHierarchy, chain_bias, chain_length
from nestqmc.nested.sampling.unseen import Unseen
from nestqmc.nested.solving.stages import Run, judged

# A sample here is a whole chain, so a level starts with few.
_FIRST_CHAINS = 8
# Leaves room in the tolerance for the chains' own bias.
_MARGIN = 0.9


def run_chains(run: Run, probability: float, tolerance: Tolerance) -> Result:
    """Return the loss that is exceeded with `probability`."""
    method, rule = run.plan.method, run.plan.method.search
    assert rule is not None
    length = chain_length(rule, run.plan.accuracy / run.tail.probability)
    hierarchy = ChainHierarchy(
        run.model.outer(),
        inner_sampling(run.model, run.plan),
        method.inner_size,
        method.coupling == "antithetic",
        rule,
        probability,
        length,
        not isinstance(method.driver, Uniform),
    )
    # A chain's value is in units of the loss.
    hierarchy.unseen = Unseen(None, run.plan.inner_outliers, 1.0, run.tail.scale)
    driver = replace(method.driver, initial_samples=_FIRST_CHAINS, replicates=_FIRST_CHAINS)
    run.session.open("main")
    source = loop.source_for(hierarchy, method.outer, driver)
    result = loop.run(run.session, source, driver, tolerance.scaled(_MARGIN))
    result = replace(result, bias=result.bias + run.tail.scale * chain_bias(rule, length))
    if run.plan.has_atoms:
        message = 'the loss has atoms near the quantile, which mislead this search; use "auto"'
        return replace(result, bias=result.bias + run.plan.spread, converged=False, message=message)
    return judged(result, tolerance, "the chains were begun for a looser tolerance; start afresh")
