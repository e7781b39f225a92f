"""Sobol' matrices from rows of primitive polynomials and initial direction numbers."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from nestqmc._types import Array
from nestqmc.samplers.digital_net import COLUMNS, DIGITS
from nestqmc.samplers.rows import MAX_DIM, Row


def with_polynomials(rows: list[Row]) -> Array:
    """Read Joe and Kuo's rows `d s a m_i`, and return the matrices' columns, (dim, columns)."""
    _check_count(rows)
    seen: dict[int, Row] = {}
    initial = np.zeros((len(rows), COLUMNS), np.uint32)
    for index, row in enumerate(rows):
        if len(numbers := row.numbers()) < 4:
            raise row.error("expected a dimension, a degree, coefficients and direction numbers")
        dim, degree, inner, *directions = numbers
        if dim != index + 2:
            hint = "" if index else "; dimension 1 is left out of this format"
            raise row.error(f"expected dimension {index + 2}, not {dim}{hint}")
        if not 1 <= degree <= COLUMNS:
            raise row.error(f"the degree must be from 1 to {COLUMNS}, not {degree}")
        if inner >> (degree - 1):
            raise row.error(
                f"the inner coefficients of a polynomial of degree {degree} must be below "
                f"{1 << (degree - 1)}, not {inner}"
            )
        initial[index, :degree] = _checked(row, directions, degree)
        if (first := seen.setdefault(1 << degree | inner << 1 | 1, row)) is not row:
            raise row.error(f"the polynomial is the same as on line {first.line}")
    polynomials = np.array(list(seen))
    primitive = np.empty(len(rows), bool)
    for degree, chosen in _by_degree(polynomials):
        primitive[chosen] = _primitive(polynomials[chosen], degree)
    if not primitive.all():
        raise rows[np.argmin(primitive)].error("the polynomial is not primitive")
    return _columns(polynomials, initial)


def without_polynomials(rows: list[Row]) -> Array:
    """Read rows of direction numbers, which go with the primitive polynomials in rising order."""
    _check_count(rows)
    polynomials = np.empty(len(rows), np.int64)
    initial = np.zeros((len(rows), COLUMNS), np.uint32)
    for index, (row, polynomial) in enumerate(zip(rows, _all_primitive(), strict=False)):
        polynomials[index], degree = polynomial, polynomial.bit_length() - 1
        initial[index, :degree] = _checked(row, row.numbers(), degree)
    return _columns(polynomials, initial)


def _check_count(rows: list[Row]) -> None:
    if len(rows) >= MAX_DIM:
        raise rows[MAX_DIM - 1].error(f"this is past the limit of {MAX_DIM} dimensions")


def _checked(row: Row, directions: list[int], degree: int) -> list[int]:
    if len(directions) != degree:
        raise row.error(
            f"a polynomial of degree {degree} takes as many direction numbers, "
            f"not {len(directions)}"
        )
    for i, m in enumerate(directions, 1):
        if m >> i or not m & 1:
            raise row.error(f"direction number {i} must be odd and below {1 << i}, not {m}")
    row.warn_if_cut(1 << degree)
    return directions


def _by_degree(polynomials: Array) -> Iterator[tuple[int, Array]]:
    """Yield each degree that occurs, with a mask of its polynomials."""
    degrees = np.frexp(polynomials)[1] - 1
    for degree in np.unique(degrees).tolist():
        yield degree, degrees == degree


def _columns(polynomials: Array, initial: Array) -> Array:
    """Extend the direction numbers by Sobol's recurrence, and put the identity before them."""
    m = np.ones((len(initial) + 1, COLUMNS), np.uint32)
    for degree, chosen in _by_degree(polynomials):
        part, bits = initial[chosen].T.copy(), polynomials[chosen].astype(np.uint32)
        taps = [(bits >> (degree - lag) & 1) << lag for lag in range(1, degree + 1)]
        for k in range(degree, COLUMNS):
            part[k] = part[k - degree]
            for lag, tap in enumerate(taps, 1):
                part[k] ^= tap * part[k - lag]
        m[1:][chosen] = part.T
    return m << (DIGITS - 1 - np.arange(COLUMNS, dtype=np.uint32))


def _all_primitive() -> Iterator[int]:
    yield 0b11
    for degree in itertools.count(2):
        candidates = np.arange((1 << degree) + 1, 2 << degree, 2)
        # x + 1 divides any with an even number of terms.
        candidates = candidates[np.bitwise_count(candidates) % 2 == 1]
        yield from candidates[_primitive(candidates, degree)].tolist()


def _primitive(polynomials: Array, degree: int) -> Array:
    """Tell modulo which of the polynomials x has the order 2^degree − 1."""
    order = (1 << degree) - 1
    moduli = polynomials.astype(np.uint32)
    primitive = _power_of_x(order, moduli, degree) == 1
    for prime in _prime_factors(order):
        primitive[primitive] = _power_of_x(order // prime, moduli[primitive], degree) != 1
    return primitive


def _power_of_x(exponent: int, moduli: Array, degree: int) -> Array:
    def times_x(value: Array) -> Array:
        return (value << 1) ^ (value >> (degree - 1)) * moduli

    power = np.ones_like(moduli)
    for bit in f"{exponent:b}":
        square = np.zeros_like(moduli)
        for k in reversed(range(degree)):
            square = times_x(square) ^ (power >> k & 1) * power
        power = times_x(square) if bit == "1" else square
    return power


def _prime_factors(number: int) -> Iterator[int]:
    for divisor in range(2, math.isqrt(number) + 1):
        if number % divisor == 0:
            yield divisor
        while number % divisor == 0:
            number //= divisor
    if number > 1:
        yield number
