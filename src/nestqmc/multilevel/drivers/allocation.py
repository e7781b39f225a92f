"""How many samples each level needs for a given variance."""

import math

from nestqmc.multilevel.error_bars import LevelEstimate

# Early variance estimates are rough, so no count grows by more than this in one round.
_GROWTH = 8
# A level is doubled while that leaves it under this share of the costliest level's effort.
_LEAST_SHARE = 1 / 16


def allocate(terms: list[LevelEstimate], variance: float, crowding: float) -> dict[int, int]:
    """Return larger sample counts that move the summed squared error towards `variance`.

    The result is empty once the variance is met. `crowding` terms count as one level.
    """
    if sum(term.error2 for term in terms) <= variance:
        return _even_out(terms, _LEAST_SHARE / crowding)
    return _double(terms, variance) if terms[0].replicated else _optimise(terms, variance)


def _even_out(terms: list[LevelEstimate], share: float) -> dict[int, int]:
    """Give every level a small share of the effort: a tiny variance may only be too few samples."""
    least = share * max(term.row.cost for term in terms)
    return {t.row.level: 2 * t.row.samples for t in terms if 2 * t.row.cost < least}


def _optimise(terms: list[LevelEstimate], variance: float) -> dict[int, int]:
    """Giles's allocation for independent samples: N ∝ √(V/C)."""
    spreads = [math.sqrt(term.error2 * term.row.samples) for term in terms]
    effort = sum(s * math.sqrt(term.unit_cost) for s, term in zip(spreads, terms, strict=True))
    targets = {}
    for spread, term in zip(spreads, terms, strict=True):
        n = term.row.samples
        # The margin saves a string of tiny last rounds.
        wanted = 1.02 * spread / math.sqrt(term.unit_cost) * effort / max(variance, 1e-300)
        if wanted > n:
            targets[term.row.level] = math.ceil(min(wanted, _GROWTH * n))
    return targets


def _double(terms: list[LevelEstimate], variance: float) -> dict[int, int]:
    """Giles and Waterhouse's rule for replicated QMC: double where variance is cheapest to remove.

    Further levels double in the same round while, even at the best rate that QMC could give the
    earlier ones, they would be next.
    """
    targets: dict[int, int] = {}
    excess = sum(term.error2 for term in terms) - variance
    ranked = sorted(terms, key=lambda term: -term.error2 / term.row.cost)
    best = ranked[0].error2 / ranked[0].row.cost
    for term in ranked:
        if excess <= 0 or term.error2 / term.row.cost < best / 4:
            break
        targets[term.row.level] = 2 * term.row.samples
        excess -= term.error2
    return targets
