"""A path method as a set of parts, and the named presets."""

from dataclasses import dataclass, field, fields, replace
from typing import Literal

from nestqmc import _checks
from nestqmc.multilevel.adaptive import Adaptive
from nestqmc.multilevel.drivers.base import Driver
from nestqmc.multilevel.drivers.ml2r import ML2R
from nestqmc.multilevel.drivers.standard import Multilevel, Uniform
from nestqmc.multilevel.drivers.unbiased import Unbiased
from nestqmc.paths.branching import Branching
from nestqmc.paths.hierarchy import MAX_STEPS
from nestqmc.paths.last_step import LastStep
from nestqmc.samplers import IID, Sampler, Sobol


@dataclass(frozen=True, kw_only=True, repr=False)
class Method:
    """The parts of an estimator for paths. Your own `Hierarchy` uses `outer` and `driver` only.

    Parameters
    ----------
    outer : Sampler
        The points that drive the paths. QMC points go through a Brownian bridge.
    driver : Multilevel, Uniform, ML2R, Unbiased or MultiIndex
        `MultiIndex` needs an `IndexedHierarchy`.
    scheme : {"auto", "euler", "milstein", "antithetic"}
        "milstein" needs noise that commutes. "antithetic" is Giles and Szpruch's coupling, which
        does not. "auto" takes the first of those two that the process supports, or else "euler".
    digital : "auto", None or a part
        How a `Digital` is treated: by `ConditionalExpectation`, `Splitting`, `ChangeOfMeasure`,
        `Branching` or `nestqmc.Adaptive`; None leaves the bare indicator. "auto" is the first,
        where there are no jumps.
    steps : int or "auto"
        Time steps on level 0. Each level doubles them, up to 2²⁰. With "auto", a pilot drops the
        grids that are unstable or useless, puts dates where the coefficients change abruptly, and
        lets ``scheme="auto"`` fall back on "euler" where the others gain nothing.
    importance : bool
        Whether to sample a rare payoff from laws that are moved to it, if a pilot finds one.
    """

    outer: Sampler = field(default_factory=IID)
    driver: Driver = field(default_factory=Multilevel)
    scheme: Literal["auto", "euler", "milstein", "antithetic"] = "auto"
    digital: LastStep | Branching | Adaptive | Literal["auto"] | None = "auto"
    steps: int | Literal["auto"] = 1
    importance: bool = False

    def __post_init__(self) -> None:
        _checks.instance("outer", self.outer, Sampler)
        _checks.instance("driver", self.driver, Driver)
        _checks.choice("scheme", self.scheme, ("auto", "euler", "milstein", "antithetic"))
        if self.digital != "auto":
            _checks.instance("digital", self.digital, LastStep, Branching, Adaptive, type(None))
        if self.steps != "auto":
            object.__setattr__(self, "steps", _checks.integer("steps", self.steps, high=MAX_STEPS))
        _checks.instance("importance", self.importance, bool)

    def __repr__(self) -> str:
        # Version-1 checkpoints hold this text, from before there was importance sampling.
        names = (f.name for f in fields(self) if f.name != "importance" or self.importance)
        return f"Method({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @classmethod
    def preset(cls, name: str, **changes: object) -> "Method":
        """Return "mc", "qmc", "mlmc", "mlqmc", "ml2r", "unbiased" or "auto", with any changes."""
        return replace(PRESETS[_checks.choice("method", name, PRESETS)], **changes)  # type: ignore[arg-type]


PRESETS = {
    "mc": Method(driver=Uniform()),
    "qmc": Method(outer=Sobol(), driver=Uniform()),
    "mlmc": Method(),
    "mlqmc": Method(outer=Sobol()),
    "ml2r": Method(driver=ML2R()),
    "unbiased": Method(driver=Unbiased()),
    "auto": Method(outer=Sobol(), steps="auto", importance=True),
}
