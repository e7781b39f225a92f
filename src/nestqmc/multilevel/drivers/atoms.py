"""Check that the share of undecided samples shrinks from level to level.

With an atom at the threshold, or noise that swamps the signal, all levels agree on a wrong answer,
and the mean corrections cannot show it. The undecided share can: it normally falls by a factor of
√2 or more on each level, and in those cases does not fall at all.
"""

import math

from nestqmc.multilevel.error_bars import LevelEstimate

# The share must fall to this part of itself on each level: about midway between 1/√2 and 1.
_SLOWEST_DECAY = 0.87
# Relative errors of the share's decay. Under the first a stall is believed, and under the second
# more samples would tell no more.
_CLEAR_NOISE, _LEAST_NOISE = 0.2, 0.04


def _could_matter(corrections: list[LevelEstimate], tolerance: float) -> bool:
    """Say whether there are shares to compare, and the last could hide an error that counts."""
    return len(corrections) >= 2 and corrections[-1].undecided >= 2 * tolerance


def _compare(before: LevelEstimate, last: LevelEstimate) -> tuple[float, float]:
    """Return the log of the share's ratio to what the slowest decay would leave, and its error."""
    if not before.undecided or not last.undecided:
        return -math.inf, 0.0
    allowed = before.undecided * _SLOWEST_DECAY ** (last.row.level - before.row.level)
    noise = math.hypot(
        before.undecided_error / before.undecided, last.undecided_error / last.undecided
    )
    return math.log(last.undecided / allowed), noise


def stalled_levels(corrections: list[LevelEstimate], tolerance: float) -> int:
    """Count the last levels over which the undecided share has clearly failed to fall."""
    if not _could_matter(corrections, tolerance):
        return 0
    *earlier, last = corrections

    def stalled(before: LevelEstimate) -> bool:
        excess, noise = _compare(before, last)
        return excess > 0 and noise < _CLEAR_NOISE

    if not stalled(earlier[-2:][0]):
        return 0
    return max(last.row.level - term.row.level for term in earlier if stalled(term))


def samples_to_decide(corrections: list[LevelEstimate], tolerance: float) -> dict[int, int]:
    """Return a larger sample count if it is still open whether the share falls."""
    if not _could_matter(corrections, tolerance):
        return {}
    pair = corrections[-3:][0], corrections[-1]
    excess, noise = _compare(*pair)
    # The more an atom could hide, the surer we must be that there is none.
    sureness = min(pair[1].undecided / tolerance / 4 - 0.5, 2) if tolerance else 2
    if excess + sureness * noise < 0 or noise < _LEAST_NOISE:
        return {}
    row = max(pair, key=lambda term: term.undecided_error / term.undecided).row
    return {row.level: 2 * row.samples}
