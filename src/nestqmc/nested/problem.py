"""How a nested problem is stated."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.nested.table import Table, as_records, labels_of_columns, read_table
from nestqmc.samplers import Sobol
from nestqmc.samplers.reflections import Rotation

# Searches and importance sampling stray far into the tails, but Φ rounds to 1 just past this, where
# a quantile function would give infinity. The mass beyond is 10⁻¹⁵.
FARTHEST = 8.0
# Every scenario of a round keeps a few numbers for each output, in memory and in a checkpoint.
MAX_OUTPUTS = 1024


@dataclass(frozen=True, kw_only=True)
class NestedProblem:
    """A conditional expectation g(ω) = E[X | ω], given by functions of standard normals.

    The functions receive float64 arrays, and may be called from several threads at once. A
    masked value in what they return counts as NaN.

    Parameters
    ----------
    outer_dim, inner_dim : int
        Normals needed for a scenario ω, and for one sample of X given ω. At most 21,201 each.
        An `inner_dim` of 0 states an exact pricer, which is asked once for each scenario, with
        m = 1, and may return shape (n,).
    loss : callable
        ``loss(s, z)`` maps scenarios (n, k) and normals (n, m, inner_dim) to samples of X, (n, m).
        A `Campaign` needs none.
    scenario : callable, optional
        ``scenario(y)`` maps normals (n, outer_dim) to scenarios (n, k). By default, the identity.
        It may return a dict of arrays with n rows each, which `loss` and `gradient` then receive.
        Shape (n,), alone or in a dict, reaches them as (n, 1), to broadcast against (n, m).
    gradient : callable, optional
        ``gradient(s, z)`` is the derivative of `loss` in z, shaped like z. It spares the
        GPCA of a multilevel method its finite differences. It is not used by ``"auto"`` or a
        `Proxy`, nor with any of the three options below.
    outputs : int, optional
        Makes X and g vectors of up to 1,024 entries: `loss` returns (n, m, outputs). Probabilities,
        value at risk and expected shortfall are then those of the sum of g.
    log : bool
        Whether `loss` returns log X, which may be −inf. Then g = log E[X | ω].
    steps : int, optional
        Makes the loss a time-stepped model, with so many steps on its coarsest grid. z is then
        (n, m, steps·2ʲ, inner_dim), and ``z[:, :, k]`` holds step k's Brownian increments, scaled
        to be standard normal. g is the limit as j grows. An evaluation costs its number of steps.
    vectorized : bool
        If False, `loss` gets one scenario (k,) and one row of normals (inner_dim,), and returns one
        sample of X. So does `gradient`. `scenario` always gets many rows.
    seeded : bool
        Whether `loss` draws its own random numbers, from integer seeds (n, m) between 1 and
        2³¹ − 1, which it gets in place of z. Give no `inner_dim` then.
    scenario_cost : float
        What `loss` spends on each scenario before it samples, as a number of evaluations. It counts
        in `max_cost` and `Result.cost`, so each scenario gets more samples.

    Examples
    --------
    >>> problem = NestedProblem(outer_dim=1, inner_dim=1, loss=lambda s, z: s + 5 * z[..., 0])
    """

    outer_dim: int
    inner_dim: int = None  # type: ignore[assignment]
    loss: Callable[[Any, Array], Array] = None  # type: ignore[assignment]
    scenario: Callable[[Array], Array | Mapping[str, Array]] | None = None
    gradient: Callable[[Any, Array], Array] | None = None
    outputs: int | None = None
    log: bool = False
    steps: int | None = None
    vectorized: bool = True
    seeded: bool = False
    scenario_cost: float = 0

    def __post_init__(self) -> None:
        _checks.normalise(self)
        for name in ("log", "vectorized", "seeded"):
            object.__setattr__(self, name, _checks.flag(name, getattr(self, name)))
        if self.seeded:
            if self.inner_dim:
                raise ValueError("a seeded loss gets seeds in place of normals; give no inner_dim")
            object.__setattr__(self, "inner_dim", 0)
        _checks.integer("outer_dim", self.outer_dim, high=Sobol.max_dim)
        _checks.integer("inner_dim", self.inner_dim, low=0, high=Sobol.max_dim)
        for name in ("loss", "scenario", "gradient"):
            if getattr(self, name) is not None:
                _checks.function(name, getattr(self, name))
        if _checks.finite("scenario_cost", self.scenario_cost) < 0:
            raise ValueError(f"scenario_cost must not be negative, not {self.scenario_cost}")
        if not self.inner_dim and (self.steps is not None or self.gradient):
            raise ValueError("steps and gradient need inner normals, so inner_dim must be positive")
        if is_exact(self) and self.log:
            raise ValueError("with inner_dim=0 there is no mean to take the log of; drop log=True")
        if self.outputs is not None:
            _checks.integer("outputs", self.outputs, high=MAX_OUTPUTS)
        if self.steps is not None:
            normals = _checks.integer("steps", self.steps) * self.inner_dim
            _checks.integer("steps × inner_dim", normals, high=Sobol.max_dim)

    @staticmethod
    def from_table(
        rows: Any,
        *,
        inner_dim: int | None = None,
        loss: Callable[[Any, Array], Array] | None = None,
        weights: Any = None,
        gradient: Callable[[Any, Array], Array] | None = None,
        outputs: int | None = None,
        log: bool = False,
        steps: int | None = None,
        vectorized: bool = True,
        seeded: bool = False,
        scenario_cost: float = 0,
    ) -> "NestedProblem":
        """Return the problem whose scenarios are a table's rows, and whose answers are its own.

        An error bar then covers the inner simulation, and not how well the table fits the world.

        Parameters
        ----------
        rows : array_like, shape (N, k) or (N,), or a dict of arrays with N rows
            The output of a scenario generator or an MCMC run. `loss` receives some of the rows.
        inner_dim, loss, gradient, outputs, log, steps, vectorized, seeded, scenario_cost
            As for `NestedProblem`.
        weights : array_like, shape (N,), optional
            The rows' probabilities, on any scale. By default they are equal.

        Examples
        --------
        >>> few = NestedProblem.from_table([1, 2, 5], inner_dim=1, loss=lambda s, z: s + z[..., 0])
        """
        return NestedProblem(
            outer_dim=1,
            inner_dim=inner_dim,  # type: ignore[arg-type]
            loss=loss,  # type: ignore[arg-type]
            scenario=read_table(rows, weights),
            gradient=gradient,
            outputs=outputs,
            log=log,
            steps=steps,
            vectorized=vectorized,
            seeded=seeded,
            scenario_cost=scenario_cost,
        )


def is_plain(problem: NestedProblem) -> bool:
    """Say whether X is one number, which is averaged as it is and has no time steps."""
    return not (problem.outputs or problem.log or problem.steps)


def is_exact(problem: NestedProblem) -> bool:
    """Say whether one evaluation gives g itself."""
    return not (problem.inner_dim or problem.seeded)


def output_shape(problem: NestedProblem) -> tuple[int, ...]:
    """Return the shape of one sample of X."""
    return (problem.outputs,) if problem.outputs else ()


def in_steps(problem: NestedProblem, z: Array) -> Array:
    """Cut the last axis of some normals into the steps of the coarsest grid, if there is one."""
    return z.reshape(*z.shape[:-1], problem.steps, -1) if problem.steps else z


def table_of(problem: NestedProblem) -> Table | None:
    """Return the problem's table of scenarios, if it has one."""
    return problem.scenario if isinstance(problem.scenario, Table) else None


def scenarios(problem: NestedProblem, y: Array) -> Array:
    """Map outer normals to checked scenarios: (n, k), or a dict's arrays as n records."""
    if problem.scenario is None:
        return _clipped(y)
    s = problem.scenario(_clipped(y))
    if not isinstance(s, Mapping):
        return _rows("scenario", s, y, most_axes=2)
    if not s or not all(isinstance(key, str) and key for key in s):
        raise ValueError(f"scenario must return a dict whose keys are names, not {list(s)}")
    return as_records({key: _rows(f"scenario's {key!r}", value, y) for key, value in s.items()})


def column_labels(problem: NestedProblem, y: Array) -> tuple[str, ...]:
    """Return the columns' labels, if the scenarios come as a DataFrame. `y` are some normals."""
    if table := table_of(problem):
        return table.labels
    return labels_of_columns(problem.scenario(_clipped(y))) if problem.scenario else ()


def _clipped(y: Array) -> Array:
    return np.minimum(np.maximum(y, -FARTHEST), FARTHEST)


def _rows(name: str, value: object, y: Array, most_axes: float = math.inf) -> Array:
    """Return checked scenarios, or one array of a dict of them, with at least two axes."""
    s, n = _checks.unmasked(value), len(y)
    if not 1 <= s.ndim <= most_axes or len(s) != n:
        raise ValueError(
            f"{name} returned shape {s.shape}; it must return shape ({n},) or ({n}, k)"
        )
    # A NaN scenario could pass through a comparison in the loss unnoticed.
    if s.dtype.kind == "f" and not np.isfinite(s).all():
        raise _checks.not_finite(name, y=_clipped(y[_checks.first_not_finite(s)[0]]))
    # Against samples (n, m), shape (n,) would line up with the points whenever n = m.
    return s[:, None] if s.ndim == 1 else s


def unpacked(s: Array) -> Any:
    """Return scenarios as a user's function takes them, in a copy that it may work on in place."""
    if s.ndim == 1 and s.dtype.names:
        return {key: s[key].copy() for key in s.dtype.names}
    return s.copy()


def losses(
    problem: NestedProblem, s: Array, z: Array, *, checked: bool = True, finite: bool = True
) -> Array:
    """Return samples of X, or of its logarithm. They may be NaN or infinite unless `finite`."""
    options: dict[str, Any] = {"each": output_shape(problem), "log": problem.log, "finite": finite}
    return evaluate("loss", problem.loss, s, z, checked=checked, **options)


def evaluate(
    name: str,
    function: Any,
    s: Array,
    z: Array,
    *,
    checked: bool = True,
    each: tuple[int, ...] = (),
    log: bool = False,
    finite: bool = True,
) -> Array:
    """Call the user's "loss" or "gradient", and unless told otherwise check what it returns.

    `each` is the shape of one sample, and a sample that is a `log` may be −inf.
    """
    x = _checks.unmasked(function(unpacked(s), z))
    if not checked:
        return x
    shape = z.shape if name == "gradient" else z.shape[:2] + each
    if not z.shape[2] and x.shape == (len(z), *each):
        x = x[:, None]
    if not each and x.shape == (len(z), *shape):
        raise ValueError(
            f"{name} returned shape {x.shape}; it must return shape {shape}. A scenario of shape "
            "(n,) arrives as a column, (n, 1), and needs no further axis"
        )
    if name == "loss" and x.shape[:-1] == shape and not each:
        raise ValueError(
            f"loss returned shape {x.shape}; it must return shape {shape}. If it is a vector, "
            f"state the problem with outputs={x.shape[-1]}"
        )
    x = _checks.returned(name, x, shape)
    tested = np.maximum(x, 0) if log else x
    flat = tested.ravel("K")
    # A sum of squares is the quickest pass that any NaN or infinity spoils, but it may overflow.
    if finite and not math.isfinite(np.vdot(flat, flat)) and not np.isfinite(flat).all():
        row, point = _checks.first_not_finite(tested)[:2]
        seen = function.increments(z) if isinstance(function, SteppedLoss) else z
        raise _checks.not_finite(name, s=s[row], z=seen[row, point])
    return x


class SteppedLoss(ABC):
    """A time-stepped loss on one grid, as a function of flat normals (n, m, steps·inner_dim)."""

    @abstractmethod
    def increments(self, z: Array) -> Array:
        """Return the normals as the user's function gets them."""


class CompiledLoss(ABC):
    """A built-in `loss`: it also takes float32 normals, and absorbs a rotation for free."""

    # A bound on the bias that single precision puts into g, in loss units.
    single_precision_bias: float
    # The work of one evaluation beyond its normals, in coordinates.
    work: float
    # Identifies everything that the loss was built from, but for another machine's rounding.
    digest: str
    # The same to the last bit, as version-1 checkpoints hold it.
    exact_digest: str

    def __call__(self, s: Array, z: Array) -> Array:
        """Return samples of X, computed in the precision of z."""
        return self.given(s, self.shocks(z))

    @abstractmethod
    def shocks(self, z: Array) -> Array:
        """Return what the loss makes of normals in any scenario, shape (rows, n, m)."""

    @abstractmethod
    def given(self, s: Array, shocks: Array) -> Array:
        """Return samples of X from the shocks, and change neither argument."""

    @abstractmethod
    def rotated(self, rotation: Rotation) -> "CompiledLoss":
        """Return the loss that maps (s, z) to ``self(s, z @ rotation.T)``."""
