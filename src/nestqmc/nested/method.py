"""A nested method as a set of independent parts, and the named presets."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, get_args, get_origin

from nestqmc import _checks
from nestqmc._subclasses import with_base_parts
from nestqmc.multilevel.adaptive import Adaptive
from nestqmc.multilevel.drivers.base import Driver
from nestqmc.multilevel.drivers.ml2r import ML2R
from nestqmc.multilevel.drivers.multi_index import MultiIndex
from nestqmc.multilevel.drivers.standard import Multilevel, Uniform
from nestqmc.nested.adapters import takes_seeds
from nestqmc.nested.parts.conditioning.lines import Conditioning
from nestqmc.nested.parts.importance import Importance
from nestqmc.nested.parts.inner_importance import InnerImportance
from nestqmc.nested.parts.multistep import Multistep
from nestqmc.nested.parts.regression import Proxy, Regression
from nestqmc.nested.parts.robbins_monro import RobbinsMonro
from nestqmc.nested.parts.smoothing import Kernel, Sigmoid, Smoothing
from nestqmc.nested.problem import NestedProblem, is_exact
from nestqmc.nested.quantities import (
    Derived,
    NestedQuantity,
    Quantity,
    ShortfallContribution,
    ValueAtRisk,
    ValueOfInformation,
    selection,
    underlying,
)
from nestqmc.nested.sampling.grids import finest_grid
from nestqmc.nested.sampling.inner import MAX_INNER_SIZE
from nestqmc.nested.sampling.links import reads_outputs
from nestqmc.samplers import GPCA, IID, Sampler, Sobol
from nestqmc.samplers.base import check_size
from nestqmc.samplers.gpca import MAX_DIM

# These parts extrapolate, regress or judge the error of an ordinary mean.
_OF_ONE_MEAN = Adaptive, Conditioning, Multistep, RobbinsMonro, Regression, ML2R


@dataclass(frozen=True, kw_only=True)
class Method:
    """The parts of a nested estimator. They combine freely, but for the exceptions below.

    A part that has nothing to do in a run draws a warning, and is left out of `Result.method`.

    Parameters
    ----------
    inner, outer : Sampler
        Points for the inner samples, randomised anew in each scenario, and for the scenarios.
    rotation, outer_rotation : GPCA, optional
        Rotate the inner normals, and the outer ones.
    smoothing : Sigmoid, Kernel or Smoothing, optional
        Replaces the indicator in a probability.
    adaptivity : Adaptive, optional
        Gives more inner points to the scenarios near the threshold.
    conditioning : Conditioning, optional
        Integrates the indicator along the leading outer direction.
    importance : Importance, optional
        Draws more scenarios from the tail.
    inner_importance : InnerImportance, optional
        Draws more inner points where X has rare, large values.
    proxy : Proxy or Regression, optional
        Fits the model, and uses the fit in place of the levels. Of the optional parts, only with
        `rotation` and `inner_importance`. It sets its own inner size, smoothing and sample sizes. A
        `Regression` takes no other part, and uses the `inner` sampler for its joint points.
    extrapolation : Multistep, optional
        Cancels terms of the bias within each scenario. Not with adaptivity, conditioning or ML2R.
    search : RobbinsMonro, optional
        Finds `ValueAtRisk` by stochastic approximation. Not with the optional parts above, other
        than `rotation` and `inner_importance`, nor with ML2R or QMC outer points.
    coupling : {"plain", "antithetic"}
        The coarse estimate uses the first half of the fine points, or averages over both halves.
    driver : Multilevel, Uniform, ML2R, Unbiased or MultiIndex
        Chooses the levels and the sample sizes.
    inner_size : int
        Inner samples on level 0. Each level doubles them, up to 2²⁴. `ML2R` takes it as the least.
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
    outer_rotation: GPCA | None = None
    smoothing: Sigmoid | Kernel | Smoothing | None = None
    adaptivity: Adaptive | None = None
    conditioning: Conditioning | None = None
    importance: Importance | None = None
    extrapolation: Multistep | None = None
    search: RobbinsMonro | None = None
    coupling: Literal["plain", "antithetic"] = "plain"
    driver: Driver = field(default_factory=Multilevel)
    inner_size: int = 32
    precision: Literal["auto", "double"] = "auto"
    inner_importance: InnerImportance | None = None
    proxy: Proxy | Regression | None = None

    def __post_init__(self) -> None:
        for part in fields(self):
            value, allowed = getattr(self, part.name), get_args(part.type) or (part.type,)
            if get_origin(part.type) is Literal:
                _checks.choice(part.name, value, allowed)
            elif part.type is not int:
                _checks.instance(part.name, value, *allowed)
        size = _checks.integer("inner_size", self.inner_size, high=MAX_INNER_SIZE)
        object.__setattr__(self, "inner_size", size)
        if self.adaptivity and (size < 8 or size & (size - 1) or not self.inner.extensible):
            raise ValueError(
                "adaptivity needs an extensible inner sampler, and an inner_size that is a power "
                "of two and at least 8"
            )

        self._check_combination()

    def _check_combination(self) -> None:
        ml2r = isinstance(self.driver, ML2R)
        if self.adaptivity and ml2r:
            raise ValueError("adaptivity leaves no bias expansion for ML2R to cancel")
        if self.extrapolation and (self.adaptivity or self.conditioning or ml2r):
            raise ValueError("extrapolation does not combine with adaptivity, conditioning or ML2R")
        if self.extrapolation and not self.inner.extensible:
            raise ValueError("extrapolation needs an extensible inner sampler")
        factors = [refinement(self), *(self.extrapolation.refiners if self.extrapolation else ())]
        if self.inner.powers_of_two and any(n & (n - 1) for n in factors):
            raise ValueError(
                "with QMC inner points, the root and the refiners must be powers of two"
            )
        others = (
            self.smoothing,
            self.adaptivity,
            self.conditioning,
            self.importance,
            self.extrapolation,
            self.outer_rotation,
        )
        if self.proxy and (any(others) or self.search or self.driver != Multilevel()):
            raise ValueError(
                "a proxy sets its own sample sizes and finds its own tail, so it takes no driver, "
                "and no optional part but the inner rotation and importance"
            )
        if isinstance(self.proxy, Regression) and (
            self.rotation or self.inner_importance or not self.inner.extensible
        ):
            raise ValueError("a regression takes no other part, and needs an extensible sampler")
        if self.search and (
            any(others)
            or not isinstance(self.driver, Multilevel | Uniform)
            or not self.outer.independent
        ):
            raise ValueError(
                "a Robbins–Monro search takes independent outer points, the Multilevel or Uniform "
                "driver, and no optional part but the inner rotation and importance"
            )

    @classmethod
    def preset(cls, name: str, **changes: object) -> "Method":
        """Return a named method, with any of its parts changed.

        The names are "mc", "qmc", "mlmc", "mlqmc", "smlqmc", "gmlqmc", "amlqmc", "adaptive",
        "multistep", "ml2r", "robbins-monro", "regression" and "auto", of which only the samplers
        can be changed.
        """
        if name == "auto":
            if others := sorted(changes.keys() - {"inner", "outer"}):
                raise ValueError(f'"auto" chooses its own {others[0]}; give only inner or outer')
            return replace(AUTO, **changes)  # type: ignore[arg-type]
        return replace(PRESETS[_checks.choice("method", name, PRESETS)], **changes)  # type: ignore[arg-type]

    def __str__(self) -> str:
        return described(self)


def described(method: Method, idle: Collection[str] = ()) -> str:
    """Return a method's parts as text, without those that are `idle`."""
    unused = [*idle, *("coupling", "driver", "inner_size", "precision") * bool(method.proxy)]
    parts = ((x.name, getattr(method, x.name)) for x in fields(method) if x.name not in unused)
    return ", ".join(f"{name}={value!r}" for name, value in parts if value is not None)


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """A method of which only the samplers are given. The run chooses the rest."""


def refinement(method: Method) -> int:
    """Return the factor between the inner sizes of successive levels."""
    return (method.driver.root or 2) if isinstance(method.driver, ML2R) else 2


AUTO = Auto(outer=Sobol())
PRESETS = {
    "mc": Method(inner=IID(), driver=Uniform()),
    "qmc": Method(driver=Uniform()),
    "mlmc": Method(inner=IID()),
    "mlqmc": Method(),
    "smlqmc": Method(smoothing=Sigmoid()),
    "gmlqmc": Method(smoothing=Sigmoid(), rotation=GPCA()),
    "amlqmc": Method(smoothing=Sigmoid(), rotation=GPCA(), coupling="antithetic"),
    "adaptive": Method(inner=IID(), adaptivity=Adaptive()),
    "multistep": Method(inner=IID(), extrapolation=Multistep(), driver=Uniform(), inner_size=4),
    "ml2r": Method(inner=IID(), coupling="antithetic", driver=ML2R(), inner_size=1),
    "robbins-monro": Method(inner=IID(), coupling="antithetic", search=RobbinsMonro()),
    "regression": Method(proxy=Regression()),
}


def as_method(method: object) -> Method:
    """Look a preset's name up, or pass a composed method through. A `Proxy` alone joins "auto"."""
    if isinstance(method, Proxy):
        method = replace(AUTO, proxy=method)
    if not isinstance(method, str | Method):
        raise TypeError(f"method must be a name or a nestqmc.Method, not {method!r}")
    if isinstance(method, Method):
        return with_base_parts(method)
    return Method.preset(_checks.choice("method", method, [*PRESETS, "auto"]))


def has_proxy(method: Method) -> bool:
    """Say whether a method runs the estimator with a proxy of the whole model."""
    return isinstance(method, Auto) or isinstance(method.proxy, Proxy)


def model_of(method: Method) -> Any:
    """Return the user's regressor in a method, or None."""
    return method.proxy.model if isinstance(method.proxy, Proxy) else None


def shares_samples(method: object) -> bool:
    """Say whether a method reads several quantities off the same samples."""
    return isinstance(composed := as_method(method), Auto) or composed.proxy is not None


def as_fixed_method(method: object) -> Method:
    """Return a method whose levels can be studied without a tolerance or a budget."""
    if shares_samples(composed := as_method(method)):
        what = "a proxy" if composed.proxy else '"auto"'
        raise ValueError(
            f"{what} is fitted to a tolerance or a budget, so only estimate() takes it"
        )
    return composed


def check_method(problem: NestedProblem, method: Method, quantities: Sequence[object]) -> None:
    """Refuse what a method cannot estimate."""
    check_sizes(problem, method)
    for quantity in quantities:
        _checks.instance("quantity", quantity, *get_args(NestedQuantity))
        if isinstance(quantity, Derived) and not has_proxy(method):
            raise ValueError('only "auto" or a Proxy knows the joint errors that Derived needs')
    for quantity in underlying(quantities):
        check_quantity(problem, method, quantity)


def check_sizes(problem: NestedProblem, method: Method, level: int = 0) -> None:
    """Refuse a problem, or a level, that the method's samplers cannot serve."""
    if not has_proxy(method) and (is_exact(problem) or problem.scenario_cost):
        what = "inner_dim=0" if is_exact(problem) else "scenario_cost"
        raise ValueError(f'only estimate, with "auto" or a Proxy, can make use of {what}')
    if (is_exact(problem) or takes_seeds(problem)) and (method.rotation or method.inner_importance):
        raise ValueError(
            'the loss has no inner normals, so they cannot be rotated or moved; use "auto"'
        )
    if isinstance(method.proxy, Regression):
        check_size(method.inner, 1, problem.outer_dim + problem.inner_dim)
    dim = problem.inner_dim * (problem.steps or 1)
    if problem.steps:
        _checks.integer("the last level", level, low=0, high=finest_grid(problem, problem.steps))
    size = method.inner_size * refinement(method) ** (level * (2 if method.adaptivity else 1))
    size *= method.extrapolation.refiners[-1] if method.extrapolation else 1
    _checks.integer(f"the inner size on level {level}", size, high=MAX_INNER_SIZE)
    check_size(method.inner, size, max(dim, 1) + bool(method.inner_importance))
    check_size(method.outer, 1, problem.outer_dim + bool(method.importance))
    if method.rotation:
        _checks.integer("the dimension for GPCA", dim, high=MAX_DIM)


def check_quantity(problem: NestedProblem, method: Method, quantity: Quantity) -> None:
    """Refuse a quantity that the problem does not have, or that the method cannot estimate."""
    if isinstance(quantity, ValueOfInformation) and (problem.outputs or 0) < 2:
        raise ValueError(
            "ValueOfInformation compares decisions, so state the problem with outputs=2 or more"
        )
    if isinstance(quantity, ShortfallContribution):
        if not problem.outputs:
            raise ValueError("ShortfallContribution needs a problem that is stated with outputs=")
        _checks.integer("output", quantity.output, low=0, high=problem.outputs - 1)
    if (of := selection(quantity)) is not None:
        if not has_proxy(method):
            raise ValueError(
                'only "auto" or a Proxy can take of=; for another method, let the loss return '
                "that one output"
            )
        if not (callable(of) or problem.outputs):
            raise ValueError(f"of={of} needs a problem that is stated with outputs=")
        if not callable(of) and of >= (count := problem.outputs or 1):
            raise ValueError(f"of={of} names no output: the problem has {count}, numbered from 0")
    _check_form(problem, method, quantity)
    if method.search and not isinstance(quantity, ValueAtRisk):
        raise ValueError("a Robbins–Monro search finds only ValueAtRisk")


def _check_form(problem: NestedProblem, method: Method, quantity: Quantity) -> None:
    if isinstance(method.driver, MultiIndex) and not problem.steps:
        raise ValueError("MultiIndex needs a second axis to refine; state the problem with steps=")
    forms = {
        "time steps": problem.steps,
        "a log mean": problem.log,
        f"a vector's {type(quantity).__name__}": reads_outputs(problem, quantity),
    }
    parts = method.adaptivity, method.conditioning, method.extrapolation, method.search
    for part in (*parts, method.proxy, method.driver):
        for name, used in forms.items():
            if used and isinstance(part, _OF_ONE_MEAN):
                raise ValueError(
                    f"{type(part).__name__} rests on g being the plain mean of one number, so it "
                    f'cannot take {name}; use method="auto" or "amlqmc"'
                )
