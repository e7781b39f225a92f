"""The error that a run is asked for."""

from dataclasses import dataclass

from nestqmc import _checks

# Any first samples meet this RMSE, and its square is still finite.
LOOSEST = 1e100


@dataclass(frozen=True)
class Tolerance:
    """The RMSE wanted: absolute, relative, or whichever is the looser. With neither, it is open."""

    rmse: float | None = None
    rtol: float | None = None

    def __post_init__(self) -> None:
        for name in ("rmse", "rtol"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _checks.above(name, getattr(self, name)))

    @property
    def is_open(self) -> bool:
        """Whether the run is to be as good as its budget allows."""
        return self.rmse is None and self.rtol is None

    def at(self, value: float) -> float:
        """Return the absolute RMSE wanted of an estimate near `value`."""
        return max(self.rmse or 0.0, (self.rtol or 0.0) * abs(value))

    def scaled(self, factor: float) -> "Tolerance":
        """Return this tolerance times a factor."""
        return Tolerance(self.rmse and factor * self.rmse, self.rtol and factor * self.rtol)
