"""Quantile search by stochastic approximation: the part, and the length of its chains."""

from dataclasses import dataclass

from nestqmc import _checks

# Lengths are counted in expected outcomes on the rarer side of the quantile.
SHORTEST = 48


@dataclass(frozen=True)
class RobbinsMonro:
    """Find `ValueAtRisk` by Robbins–Monro steps on nested samples, with Polyak–Ruppert averaging.

    Independent chains give the error bar. Under the `Multilevel` driver, pairs of chains on fine
    and coarse inner means of the same scenarios correct the bias; `Uniform` uses one inner size.

    Parameters
    ----------
    exponent : float
        Step n has a size proportional to n^(−exponent); between ½ and 1.
    """

    exponent: float = 0.8

    def __post_init__(self) -> None:
        if not 0.5 < _checks.finite("exponent", self.exponent) <= 1:
            raise ValueError(f"exponent must be above 0.5 and at most 1, not {self.exponent}")

    def _length(self, relative_error: float) -> float:
        """Return the length at which a chain's own bias is a tenth of the error, in tail scales."""
        return max((5 / relative_error) ** (1 / self.exponent), SHORTEST)

    def _bias(self, length: float) -> float:
        """Return a chain's bias in tail scales: about a quarter of its mean step."""
        return 0.5 / length**self.exponent
