"""Plain Monte Carlo points."""

from dataclasses import dataclass

from nestqmc._types import Array, Keys
from nestqmc.kernels import points
from nestqmc.samplers.base import Sampler


@dataclass(frozen=True)
class IID(Sampler):
    """Independent points, from the counter-based generator SplitMix64."""

    independent = True

    def _max_points(self, dim: int) -> int:
        return 2**62

    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        points.independent(keys, start, out)
