"""Print no more digits than are known."""

import math

# All that is shown of a value that is exact, or whose error is unknown.
_EXACT_DIGITS = 10


def to_error(value: float, error: float, digits: int = 2, separator: str = "") -> str:
    """Round a value at the place of its error's first or second significant digit."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value + 0.0:{separator}.{_EXACT_DIGITS}g}"
    decimals = digits - 1 - int(f"{error:.{digits - 1}e}".partition("e")[2])
    # Adding zero drops the sign of one.
    rounded = round(value, decimals) + 0.0
    if decimals > _EXACT_DIGITS:
        return f"{rounded:.{_EXACT_DIGITS}g}"
    return f"{rounded:{separator}.{max(decimals, 0)}f}"


def with_error(value: float, error: float, digits: int = 2) -> str:
    """Return "value ± error", with thousands set apart."""
    shown = (to_error(x, error, digits, ",") for x in (value, error))
    return " ± ".join(shown) if error else next(shown)
