"""Addresses of random streams: every random number is a function of a seed and a path."""

import hashlib
import secrets

import numpy as np

from nestqmc import _checks
from nestqmc._types import Keys
from nestqmc.kernels.points import child_keys


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or draw a fresh one for None."""
    # 53 bits survive any JSON reader.
    return secrets.randbits(53) if seed is None else _checks.integer("seed", seed, low=0)


def address(seed: int, *path: int | str) -> int:
    """Return the 64-bit key of the stream at `path` under `seed`."""
    text = "/".join(str(part) for part in (seed, *path))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def keys(key: int, count: int, start: int = 0) -> Keys:
    """Return independent keys number `start` onwards under `key`."""
    return child_keys(np.uint64(key), start, count)


def generator(key: int) -> np.random.Generator:
    """Return NumPy's generator for a key. The algorithm is named, since the default may change."""
    return np.random.Generator(np.random.PCG64(key))
