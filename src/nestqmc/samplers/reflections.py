"""A rotation that brings a few directions to the front, at a cost linear in the dimension."""

import math
from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array

# QMC points have little to give to more directions than this.
_MOST_DIRECTIONS = 8
# A direction whose gradients are smaller than this share of the first's is only rounding.
_LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class Reflections:
    """The orthogonal matrix I − left @ right, a product of a few of Householder's reflections."""

    left: Array
    right: Array

    # NumPy then leaves `array @ reflections` to this class.
    __array_ufunc__ = None

    def __rmatmul__(self, rows: Array) -> Array:
        return rows - rows @ self.left @ self.right

    def tobytes(self) -> bytes:
        """Return what identifies it, as an array's method of that name does."""
        return self.right.tobytes()


Rotation = Array | Reflections


def leading_rotation(gradients: Array) -> Reflections:
    """Return a rotation whose first columns are those of GPCA, for gradients (n, dim)."""
    _, sizes, directions = np.linalg.svd(gradients / np.abs(gradients).max(), full_matrices=False)
    dim = gradients.shape[1]
    rotation = Reflections(np.empty((dim, 0)), np.empty((0, dim)))
    for k, direction in enumerate(directions[sizes > _LEAST_SHARE * sizes[0]][:_MOST_DIRECTIONS]):
        # The direction, as the reflections so far see it, is swapped with the next axis.
        mirror = direction @ rotation
        mirror[k] += math.copysign(1, mirror[k])
        mirror *= math.sqrt(2) / np.linalg.norm(mirror)
        turned = mirror - rotation.left @ (rotation.right @ mirror)
        rotation = Reflections(
            np.column_stack([rotation.left, turned]), np.vstack([rotation.right, mirror])
        )
    return rotation
