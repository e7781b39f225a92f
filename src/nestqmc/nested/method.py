"""A nested method as a set of independent parts, and the named presets."""

from dataclasses import dataclass, field, fields, replace
from typing import Literal

from nestqmc import _checks
from nestqmc.multilevel.drivers import Driver, Multilevel, Uniform
from nestqmc.nested.smoothing import Sigmoid
from nestqmc.samplers import GPCA, IID, Sampler, Sobol

MAX_INNER_SIZE = 2**24


@dataclass(frozen=True, kw_only=True)
class Method:
    """The parts of a nested estimator. Any choice of one goes with any choice of the others.

    Parameters
    ----------
    inner, outer : Sampler
        Points for the inner samples, randomised anew in each scenario, and for the scenarios.
    rotation : GPCA, optional
        Rotates the inner normals.
    smoothing : Sigmoid, optional
        Replaces the indicator in a probability.
    coupling : {"plain", "antithetic"}
        The coarse estimate uses the first half of the fine points, or averages over both halves.
    driver : Multilevel or Uniform
        Chooses the levels and the sample sizes.
    inner_size : int
        Inner samples on level 0. Each level doubles them, up to 2²⁴.
    precision : {"auto", "double"}
        With "auto", a built-in model runs in single precision where the bias from that is under 1%
        of the tolerance. Your own functions always get double precision.

    Examples
    --------
    >>> from nestqmc.samplers import Lattice
    >>> method = Method.preset("amlqmc", inner=Lattice(tent=True), smoothing=Sigmoid(k0=1))
    """

    inner: Sampler = field(default_factory=Sobol)
    outer: Sampler = field(default_factory=IID)
    rotation: GPCA | None = None
    smoothing: Sigmoid | None = None
    coupling: Literal["plain", "antithetic"] = "plain"
    driver: Driver = field(default_factory=Multilevel)
    inner_size: int = 32
    precision: Literal["auto", "double"] = "auto"

    def __post_init__(self) -> None:
        none = type(None)
        _checks.instance("inner", self.inner, Sampler)
        _checks.instance("outer", self.outer, Sampler)
        _checks.instance("rotation", self.rotation, GPCA, none)
        _checks.instance("smoothing", self.smoothing, Sigmoid, none)
        _checks.choice("coupling", self.coupling, ("plain", "antithetic"))
        _checks.instance("driver", self.driver, Driver)
        _checks.choice("precision", self.precision, ("auto", "double"))
        size = _checks.integer("inner_size", self.inner_size, high=MAX_INNER_SIZE)
        object.__setattr__(self, "inner_size", size)

    @classmethod
    def preset(cls, name: str, **changes: object) -> "Method":
        """Return a named method, with any of its parts changed.

        The names are "mc", "qmc", "mlmc", "mlqmc", "smlqmc", "gmlqmc" and "amlqmc".
        """
        return replace(PRESETS[_checks.choice("method", name, PRESETS)], **changes)  # type: ignore[arg-type]

    def __str__(self) -> str:
        parts = ((part.name, getattr(self, part.name)) for part in fields(self))
        return ", ".join(f"{name}={value!r}" for name, value in parts if value is not None)


PRESETS = {
    "mc": Method(inner=IID(), driver=Uniform()),
    "qmc": Method(driver=Uniform()),
    "mlmc": Method(inner=IID()),
    "mlqmc": Method(),
    "smlqmc": Method(smoothing=Sigmoid()),
    "gmlqmc": Method(smoothing=Sigmoid(), rotation=GPCA()),
    "amlqmc": Method(smoothing=Sigmoid(), rotation=GPCA(), coupling="antithetic"),
}


def as_method(method: Method | str) -> Method:
    """Look a preset's name up, or pass a composed method through."""
    _checks.instance("method", method, str, Method)
    return Method.preset(method) if isinstance(method, str) else method
