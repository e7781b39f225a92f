"""Digital nets in base 2, scrambled. Each kernel fills `out` as those of `points` do.

Digits are held reversed, the leading one in bit 0, so that a nested scramble is any map in which a
bit depends only on the bits below it. A net of order α takes α components for each coordinate,
scrambles each on its own, and then interlaces their digits, which keeps its rate (Dick, 2011).
"""

from typing import Any

import numpy as np

from nestqmc._types import Array, Keys
from nestqmc.kernels.intrinsics import reverse_bits
from nestqmc.kernels.jit import inline, kernel
from nestqmc.kernels.points import child

u32, u64 = np.uint32, np.uint64
# Each component's keys: one for its shift, and then one for each column of its scrambling matrix.
_LINEAR_KEYS = 33


def spreading(order: int) -> Array:
    """Return the masks and shifts that move bit k to bit k·order, half of each group at a time."""
    digits = range(-(-32 // order))

    def mask(group: int) -> int:
        return sum(1 << (k - k % group) * order + k % group for k in digits)

    steps = [(group * (order - 1) * (group in digits), mask(group)) for group in (8, 4, 2, 1)]
    return np.array([(0, mask(32)), *steps], np.uint32)


@inline
def _spread(x: Any, steps: Any) -> Any:
    x = u32(x & steps[0])
    x = u32((x | u32(x << (steps[1] & u32(31)))) & steps[2])
    x = u32((x | u32(x << (steps[3] & u32(31)))) & steps[4])
    x = u32((x | u32(x << (steps[5] & u32(31)))) & steps[6])
    return u32((x | u32(x << (steps[7] & u32(31)))) & steps[8])


@inline
def _unpacked(table: Array) -> Any:
    """Return `spreading`'s table as scalars, which a loop can keep in registers."""
    x = table.reshape(-1)
    return x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8], x[9]


@inline
def _stir(x: Any) -> Any:
    """Flip each bit by a nonlinear function of the bits below it (Laine and Karras's step)."""
    return u32(x ^ u32(x * u32(0x9E3779BA)))


@inline
def _affine(x: Any, seed: Any) -> Any:
    """Apply the odd multiplier and the offset packed in `seed`."""
    return u32(u32(seed | u64(1)) * x + u32(seed >> u64(32)))


@inline
def _scrambled(stirred: Any, one: Any, two: Any) -> Any:
    """Finish a nested scramble.

    The random map x -> ax + b, a odd, gives every *pair* of points exactly the law of Owen's
    scramble, and so every integrand exactly his variance. One such map leaves a lattice structure
    that shows in the kurtosis; two, each after a nonlinear step, do not.
    """
    return _affine(_stir(_affine(stirred, one)), two)


@inline
def _first_point(columns: Array, start: int, m: int) -> Any:
    if m & (m - 1) or start % m:
        raise ValueError("a net's points come only in aligned powers of two")
    first = u32(0)
    for bit in range(len(columns)):
        if (start >> bit) & 1:
            first ^= reverse_bits(columns[bit])
    return u32(first)


@inline
def _stirred_net(columns: Array, start: int, net: Array) -> None:
    net[0] = _first_point(columns, start, len(net))
    size, bit = 1, 0
    while size < len(net):
        step = reverse_bits(columns[bit])
        for j in range(size):
            net[u64(size + j)] = net[j] ^ step
        size, bit = 2 * size, bit + 1
    for j in range(len(net)):
        net[j] = _stir(net[j])


def owen(keys: Keys, start: int, columns: Array, out: Array) -> None:
    """Owen-scramble points `start` onwards, once for each key."""
    _owen(keys, start, columns, np.empty(out.shape[2], np.uint32), out)


@kernel
def _owen(keys: Keys, start: int, columns: Array, net: Array, out: Array) -> None:
    dim, n, m = out.shape
    for d in range(dim):
        _stirred_net(columns[d], start, net)
        for i in range(n):
            one, two = child(keys[i], 2 * d), child(keys[i], 2 * d + 1)
            for j in range(m):
                out[d, i, j] = reverse_bits(_scrambled(net[j], one, two))


@kernel
def interlaced_owen(
    keys: Keys, start: int, columns: Array, order: int, table: Array, out: Array
) -> None:
    """Do as `owen` for a net of higher order, given its `spreading`."""
    dim, n, m = out.shape
    net, steps = np.empty(m, np.uint32), _unpacked(table)
    for d in range(dim):
        flat = out[d].reshape(-1)
        flat[:] = 0
        for place in range(order):
            part, shift = order * d + place, u32(place & 31)
            _stirred_net(columns[part], start, net)
            for i in range(n):
                one, two = child(keys[i], 2 * part), child(keys[i], 2 * part + 1)
                for j in range(m):
                    digits = _spread(_scrambled(net[j], one, two), steps)
                    out[d, i, j] |= reverse_bits(u32(digits << shift))


@inline
def _multiply(keys: Keys, part: int, vectors: Array, products: Array) -> None:
    """Apply each key's random lower-triangular matrix, of which few columns are usually needed."""
    products[:] = 0
    column = np.empty(len(keys), np.uint32)
    for digit in range(32):
        made = False
        for k in range(len(vectors)):
            if (vectors[k] >> digit) & 1:
                if not made:
                    for i in range(len(keys)):
                        column[i] = (
                            child(keys[i], _LINEAR_KEYS * part + 1 + digit) | u64(1)
                        ) << digit
                    made = True
                for i in range(len(keys)):
                    products[k, i] ^= column[i]


@kernel
def linear(
    keys: Keys,
    start: int,
    columns: Array,
    order: int,
    table: Array,
    multiplied: bool,
    shifted: bool,
    out: Array,
) -> None:
    """Make points that may be multiplied by random matrices, and digitally shifted.

    Both maps and the interlacing are linear, so they act on the first point and the columns alone.
    """
    dim, n, m = out.shape
    count, steps = 1, _unpacked(table)
    while 1 << (count - 1) < m:
        count += 1
    vectors = np.empty(count, np.uint32)
    products, basis = np.empty((count, n), np.uint32), np.empty((count, n), np.uint32)
    for d in range(dim):
        basis[:] = 0
        for place in range(order):
            part = order * d + place
            vectors[0] = _first_point(columns[part], start, m)
            for k in range(1, count):
                vectors[k] = reverse_bits(columns[part, k - 1])
            if multiplied:
                _multiply(keys, part, vectors, products)
            else:
                for k in range(count):
                    products[k] = vectors[k]
            for i in range(n * shifted):
                products[0, i] ^= u32(child(keys[i], _LINEAR_KEYS * part))
            for k in range(count):
                for i in range(n):
                    digits = products[k, i] if order == 1 else _spread(products[k, i], steps)
                    basis[k, i] |= reverse_bits(u32(digits << u32(place & 31)))
        _span(basis, out[d])


@inline
def _span(basis: Array, bits: Array) -> None:
    """Add every subset of each key's columns to its first point."""
    count, (n, m) = len(basis), bits.shape
    # The first 32 points are made each on its own, since doubling so few would not vectorise.
    first, last = min(m, 32), count - 1
    for i in range(n):
        origin, row = basis[0, i], bits[i]
        a, b, c = basis[min(1, last), i], basis[min(2, last), i], basis[min(3, last), i]
        d, e = basis[min(4, last), i], basis[min(5, last), i]
        for j in range(first):
            x = u32(origin ^ _if_set(j, 0, a) ^ _if_set(j, 1, b) ^ _if_set(j, 2, c))
            row[j] = x ^ _if_set(j, 3, d) ^ _if_set(j, 4, e)
        for k in range(6, count):
            size, step = 1 << (k - 1), basis[k, i]
            low, high = row[:size], row[size:]
            for j in range(size):
                high[j] = low[j] ^ step


@inline
def _if_set(index: int, bit: int, value: Any) -> Any:
    return u32(value) if u32(index) & u32(1 << bit) else u32(0)
