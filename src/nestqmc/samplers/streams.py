"""Addresses of random streams: every random number is a function of a seed and a path."""

import hashlib
import secrets

import numpy as np

from nestqmc import _checks
from nestqmc._types import Keys, RandomSource, Seed
from nestqmc.kernels.points import child_keys

# A seed of this many bits survives any JSON reader.
_SEED_BITS = 53


def resolve_seed(seed: Seed) -> int:
    """Return the int that stands for a seed: a fresh one for None, and the next of a generator."""
    if seed is None:
        return secrets.randbits(_SEED_BITS)
    if isinstance(seed, np.random.SeedSequence):
        return int(seed.generate_state(1, np.uint64)[0]) >> (64 - _SEED_BITS)
    if isinstance(seed, np.random.BitGenerator):
        seed = np.random.Generator(seed)
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(8), "little") >> (64 - _SEED_BITS)
    try:
        return _checks.integer("seed", seed, low=0)
    except TypeError:
        raise TypeError(
            "seed must be an integer, or NumPy's SeedSequence, Generator, BitGenerator or "
            f"RandomState, not {seed!r}"
        ) from None


def fixed_seed(seed: Seed) -> int | None:
    """Return the int that a seed always stands for, or None if each use gives another."""
    return None if seed is None or isinstance(seed, RandomSource) else resolve_seed(seed)


def address(seed: int, *path: int | str) -> int:
    """Return the 64-bit key of the stream at `path` under `seed`."""
    text = "/".join(str(part) for part in (seed, *path))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def keys(key: int, count: int, start: int = 0) -> Keys:
    """Return independent keys number `start` onwards under `key`."""
    child_keys(np.uint64(key), start, out := np.empty(count, np.uint64))
    return out


def generator(key: int) -> np.random.Generator:
    """Return NumPy's generator for a key. The algorithm is named, since the default may change."""
    return np.random.Generator(np.random.PCG64(key))
