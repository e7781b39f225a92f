"""Matrix products on dimension-major points, shaped for the cache."""

import ctypes
import math
from typing import Any

import numpy as np

from nestqmc._types import Array

# OpenBLAS multiplies small matrices without repacking them, at twice the speed.
_SMALL_PRODUCT = 10**6


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an empty array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    offset = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64
    return np.ndarray(shape, dtype, raw, offset)


def transform(matrix: Array, z: Array, lower: bool = False) -> Array:
    """Apply a (rows, dim) matrix to points of shape (n, m, dim), giving shape (rows, n, m).

    With `lower`, the matrix is lower triangular, and most of its zeros are skipped.
    """
    (rows, dim), (n, m, _) = matrix.shape, z.shape
    out = aligned_empty((rows, n, m), z.dtype)
    columns: Array = z.reshape(-1, dim).T
    product: Array = out.reshape(rows, -1)
    width = 512 if matrix.size <= 256 else 128
    if dim == 1:
        np.multiply(matrix.astype(z.dtype), columns, out=product)
        return out
    if n * m % width == 0 and matrix.size * width <= _SMALL_PRODUCT:
        columns = columns.reshape(dim, -1, width).transpose(1, 0, 2)
        product = product.reshape(rows, -1, width).transpose(1, 0, 2)
    matrix, band = (
        matrix.astype(z.dtype, order="C", copy=False),
        max(dim // 4, 8) if lower else rows,
    )
    for first in range(0, rows, band):
        used = first + band if lower else dim
        part = slice(first, first + band)
        np.matmul(matrix[part, :used], columns[..., :used, :], out=product[..., part, :])
    return out
