"""Any digital net in base 2, of any order, under a choice of scrambles."""

import hashlib
from typing import Any, Literal

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array, Keys
from nestqmc.kernels import nets
from nestqmc.samplers.base import Sampler
from nestqmc.samplers.sobol import Sobol, direction_numbers

Scramble = Literal["owen", "lms", "shift"] | None
# A coordinate has 32 binary digits, which at a higher order would leave a component under four.
DIGITS, MAX_ORDER = 32, 8
# As many points as `Sobol` has.
COLUMNS = 30


class DigitalNet(Sampler):
    """A digital net in base 2, with an independent scramble for each set.

    Parameters
    ----------
    matrices : array_like of zeros and ones, shape (dim, digits, columns), optional
        The generating matrices, leading digit first. They give up to 2^columns points. The first
        32 digits and 30 columns are used. The default is Sobol's.
    scramble : {"owen", "lms", "shift", None}
        Owen's nested scramble, a linear matrix scramble with a digital shift, or the shift alone.
        None gives the plain net, in natural order, which no estimator takes.
    order : int
        Interlaces the digits of so many matrices into each coordinate, after scrambling them. On a
        smooth integrand, "owen" and "lms" then have a variance of about m^(−2·order − 1).

    References
    ----------
    Dick, "Higher order scrambled digital nets achieve the optimal rate of the root mean square
    error for smooth integrands", 2011.

    Examples
    --------
    >>> DigitalNet(scramble="lms", order=2).uniform(1000, 32, 8, seed=0).shape
    (1000, 32, 8)
    >>> DigitalNet([[[1, 0], [0, 1]]], scramble=None).uniform(1, 4, 1).ravel()
    array([0.  , 0.5 , 0.25, 0.75])
    """

    powers_of_two = True

    def __init__(self, matrices: Any = None, scramble: Scramble = "owen", order: int = 1) -> None:
        if scramble is not None:
            _checks.choice("scramble", scramble, ("owen", "lms", "shift"))
        self._scramble, self._randomised = scramble, scramble is not None
        self._order = _checks.integer("order", order, high=MAX_ORDER)
        self._spreading = nets.spreading(self._order)
        self._columns = None if matrices is None else _packed(matrices)
        count, self._name = Sobol.max_dim, ""
        if self._columns is not None:
            # Checkpoints know a sampler by its text.
            digest = hashlib.sha256(self._columns.astype("<u4").tobytes()).hexdigest()[:12]
            self._name = f"<{(count := len(self._columns))} matrices, {digest}>, "
        if count < self._order:
            raise ValueError(f"a net of order {order} needs {order} matrices for each dimension")
        self.max_dim = count // self._order

    def __repr__(self) -> str:
        return f"DigitalNet({self._name}scramble={self._scramble!r}, order={self._order})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DigitalNet) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def _max_points(self, dim: int) -> int:
        return 1 << (COLUMNS if self._columns is None else self._columns.shape[1])

    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        (dim, _, m), columns, order = out.shape, self._columns, self._order
        # A kernel would read past its arrays.
        self._check_reach(start + m, dim)
        if columns is None:
            columns = direction_numbers(order * dim, (start + m - 1).bit_length())
        if self._scramble != "owen":
            flags = self._scramble == "lms", self._randomised
            nets.linear(keys, start, columns, order, self._spreading, *flags, out)
        elif order > 1:
            nets.interlaced_owen(keys, start, columns, order, self._spreading, out)
        else:
            nets.owen(keys, start, columns, out)


def _packed(matrices: Any) -> Array:
    """Return each column as an integer whose top bit is the leading digit, (dim, columns)."""
    try:
        digits = np.asarray(matrices)
    except ValueError:
        raise ValueError("matrices must all have the same shape") from None
    if digits.ndim != 3 or not digits.size:
        raise ValueError(f"matrices must have shape (dim, digits, columns), not {digits.shape}")
    if (
        digits.dtype.kind not in "biuf"
        or np.ma.is_masked(matrices)
        or ((digits != 0) & (digits != 1)).any()
    ):
        raise ValueError("matrices must hold only zeros and ones")
    columns = np.zeros((len(digits), min(digits.shape[2], COLUMNS)), np.uint32)
    for k, row in enumerate(digits[:, :DIGITS, :COLUMNS].swapaxes(0, 1)):
        columns |= row.astype(np.uint32) << np.uint32(DIGITS - 1 - k)
    return columns
