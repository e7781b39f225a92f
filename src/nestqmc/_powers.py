"""Powers of two, in which QMC points and blocks come."""


def floor_power_of_two(x: float) -> int:
    """Return the largest power of two that is at most x, or 1."""
    return 1 << max(int(x).bit_length() - 1, 0)


def odd_part(n: int) -> int:
    """Return what is left of n when it can be halved no more."""
    return n // (n & -n)
