"""What a run returns."""

import enum
import math
import os
from dataclasses import InitVar, asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from scipy.special import stdtrit

from nestqmc import _checks, storage
from nestqmc.multilevel.display import Page, data_frame

_FURTHER_COLUMNS = (
    *("std_error", "bias", "converged", "cost", "missable", "missable_in_tail"),
    *("seed", "method", "message"),
)
_FORMAT, _VERSION = "nestqmc result", 4
# A result is saved as the earliest version that holds it: without the fields that version 4
# added, and without indices too.
_WITHOUT_NOTES, _WITHOUT_INDICES = 3, 2
_SINCE_4 = "notes", "failures", "quantity", "version"


class ConvergenceWarning(UserWarning):
    """A run ended without reaching its tolerance, or doubts its error bar."""


class Status(enum.StrEnum):
    """How a run ended.

    Attributes
    ----------
    CONVERGED
        It met its tolerance, or spent its budget if it had none, and trusts its error bar.
    OUT_OF_BUDGET
        `max_cost` stopped it short of its tolerance.
    STALLED
        It stopped short of its tolerance, since more samples would not have met it.
    DOUBTFUL
        Its error may be far larger than it states.
    """

    CONVERGED = "converged"
    OUT_OF_BUDGET = "out of budget"
    STALLED = "stalled"
    DOUBTFUL = "doubtful"


@dataclass(frozen=True)
class Level:
    """One row of a result's table of levels.

    Attributes
    ----------
    level, samples : int
        The level, and the number of samples drawn on it.
    mean, std_error : float
        The level's estimated correction, with its standard error.
    variance, kurtosis : float
        Of a single sample.
    cost : float
        Of all the level's samples.
    index : tuple of int
        Under `MultiIndex`, the row's index, whose sum is `level`. Otherwise empty.
    """

    level: int
    samples: int
    mean: float
    std_error: float
    variance: float
    kurtosis: float
    cost: float
    index: tuple[int, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Result:
    """An estimate, its error, and what it cost.

    Attributes
    ----------
    value : float
        The estimate; NaN if `max_cost` allowed no sample at all.
    std_error, bias : float
        Its standard error, and the estimated size of its bias.
    converged : bool
        Whether the tolerance was met, with an error bar that is not in doubt. If not, `message`
        says why and what to change.
    status : Status
        The same, with the kind of failure.
    message : str
        Empty after a converged run, unless its bias is unknown.
    cost : float
        All evaluations of the loss, pilots and gradients included; for paths, time steps.
    levels : tuple of Level
        The table of levels. For a value at risk these are its last stage's terms of the tail
        probability, in loss units; for a shortfall, those of its excess over the value at risk.
        With a proxy, level −1 is the proxy's own term, and level 0 its correction.
    method : str
        The parts that were used.
    seed : int
        Repeats the run.
    degrees_of_freedom : float
        Of the standard error.
    bounds : (float, float)
        The range in which the quantity must lie.
    missable, missable_in_tail : float
        An outcome that is less likely than this could have been missed altogether: anywhere, and
        if it is all of the normals' tail beyond some plane. Both are 1 if unknown.
    notes : tuple of str
        What a proxy's run adds to `explain`.
    failures : int
        The evaluations that failed or went missing.
    quantity, version : str
        What was estimated, and by which version of nestqmc.
    proxy : FittedProxy or None
        The run's approximation of g, if it has one. It is saved apart, by its own `save`.
    """

    value: float
    std_error: float
    bias: float
    converged: bool
    message: str = ""
    cost: float
    levels: tuple[Level, ...] = ()
    method: str = ""
    seed: int = 0
    degrees_of_freedom: float = math.inf
    bounds: tuple[float, float] = (-math.inf, math.inf)
    missable: float = 1.0
    missable_in_tail: float = 1.0
    status: Status = Status.CONVERGED
    notes: tuple[str, ...] = field(default=(), repr=False)
    failures: int = 0
    quantity: str = ""
    version: str = field(default="", compare=False)
    # Not a field, so that a result's fields remain plain data.
    proxy: InitVar[Any] = None

    def __post_init__(self, proxy: Any) -> None:
        object.__setattr__(self, "proxy", proxy)
        _checks.normalise(self)
        status = Status.CONVERGED if self.converged else Status(self.status)
        if not self.converged and status is Status.CONVERGED:
            # Files before version 4, and programs from before it, give only a message.
            status = Status.OUT_OF_BUDGET if "max_cost" in self.message else Status.STALLED
        object.__setattr__(self, "status", status)

    @property
    def rmse(self) -> float:
        """The estimated root mean squared error, from the standard error and the bias."""
        return math.hypot(self.std_error, self.bias)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Return Student's confidence interval, widened on both sides by the bias."""
        confidence = _checks.fraction("confidence", confidence)
        t = float(stdtrit(min(self.degrees_of_freedom, 1e9), (1 + confidence) / 2))
        half = t * self.std_error + self.bias
        if not math.isfinite(half):
            return self.bounds
        return max(self.value - half, self.bounds[0]), min(self.value + half, self.bounds[1])

    def explain(self) -> str:
        """Tell how the run ended, where its cost went, and what limits its error."""
        ending = f"Status: {self.status}{': ' * bool(self.message)}{self.message}."
        return "\n".join([ending, *(self.notes or self._level_notes()), *self._blind_spot()])

    def _level_notes(self) -> list[str]:
        if not self.levels:
            return []
        dearest = max(self.levels, key=lambda row: row.cost)
        noisiest = max(self.levels, key=lambda row: row.std_error)
        limit = f"the variance on level {noisiest.index or noisiest.level}"
        return [
            f"Cost: {sum(row.cost for row in self.levels):.3g} of {self.cost:.3g} went to the "
            f"levels in the table, and most of that to level {dearest.index or dearest.level}.",
            f"Error: most of it is from {'the bias' if self.bias > self.std_error else limit}.",
        ]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as versioned JSON."""
        content = result_record(self)
        version = _VERSION
        if (
            not any(getattr(self, name) for name in _SINCE_4)
            and self.status is replace(self, status=Status.CONVERGED).status
        ):
            content = {
                k: x for k, x in content.items() if k not in ("status", *_SINCE_4, "library")
            }
            version = _WITHOUT_NOTES if any(row.index for row in self.levels) else _WITHOUT_INDICES
        storage.write_document(Path(path), _FORMAT, version, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Read a result that `save` wrote."""
        _, content = storage.read_document(Path(path), _FORMAT, _VERSION)
        try:
            return result_from(content)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"the result {path} is damaged: {error!r}") from None

    def to_frame(self) -> Any:
        """Return a pandas DataFrame of one row, with the 95% interval as `low` and `high`.

        ``pandas.DataFrame(result.levels)`` is the table of levels.
        """
        low, high = self.interval()
        row = {"value": self.value, "rmse": self.rmse, "low": low, "high": high}
        row |= {name: getattr(self, name) for name in _FURTHER_COLUMNS}
        return data_frame({name: [x] for name, x in row.items()})

    def __str__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        # IPython shows the members of a list by this.
        printer.text(self._page().lines[0] + ", not converged" * (not self.converged))

    def _page(self) -> Page:
        low, high = self.interval()
        digits = _significant_digits(self.value, self.rmse)
        noted = bool(self.message) or not self.converged
        lines = [
            f"{self.value:.{digits}g} ± {self.rmse:.2g}  "
            f"(95%: {low:.{digits}g} to {high:.{digits}g}; cost {self.cost:.3g})",
            *[("Note: " if self.converged else "Not converged: ") + self.message] * noted,
            *[f"Evaluations that failed or went missing: {self.failures}"] * bool(self.failures),
            *self._blind_spot(),
            self.method,
        ]
        heading = "index" if any(row.index for row in self.levels) else "level"
        table = [[heading, "samples", "mean", "std error", "variance", "kurtosis", "cost"]]
        for row in self.levels:
            figures = (row.mean, row.std_error, row.variance, row.kurtosis, row.cost)
            labels = str(row.index or row.level), str(row.samples)
            table.append([*labels, *(f"{x:.4g}" for x in figures)])
        return Page(lines, table)

    def _blind_spot(self) -> list[str]:
        if self.missable >= 1:
            return []
        text = f"Could have missed an outcome of probability under {self.missable:.0e}"
        searched = self.missable_in_tail < self.missable
        return [text + f", or under {self.missable_in_tail:.0e} in a tail" * searched]


def result_record(result: Result) -> dict[str, Any]:
    """Return a result's fields as JSON's types."""
    content = _spell_out(asdict(result))
    # A document's own "version" is that of its format.
    content["library"] = content.pop("version")
    for row in content["levels"]:
        if not row["index"]:
            del row["index"]
    return content


def result_from(record: dict[str, Any]) -> Result:
    """Return the result that a record of any version holds."""
    content = dict(record)
    levels = tuple(_level(dict(row)) for row in content.pop("levels"))
    low, high = map(float, content.pop("bounds"))
    texts = {name: content.pop(name) for name in ("message", "method", "converged")}
    texts["status"] = Status(content.pop("status", Status.CONVERGED))
    texts["notes"] = tuple(map(str, content.pop("notes", ())))
    texts["quantity"], texts["version"] = (str(content.pop(x, "")) for x in ("quantity", "library"))
    return Result(**_numbers(content), **texts, levels=levels, bounds=(low, high))


def _spell_out(value: Any) -> Any:
    """Write NaN and the infinities, which JSON lacks, as strings."""
    if isinstance(value, dict):
        return {key: _spell_out(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_spell_out(item) for item in value]
    return str(float(value)) if isinstance(value, float) and not math.isfinite(value) else value


def _level(fields: dict[str, Any]) -> Level:
    index = tuple(_checks.integer("an index", x, low=0) for x in fields.pop("index", ()))
    return Level(**_numbers(fields), index=index)


def _numbers(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: x if isinstance(x, int) else float(x) for name, x in fields.items()}


def _significant_digits(value: float, error: float) -> int:
    """Return how many digits of `value` to print so that two digits of `error` show."""
    ratio = abs(value) / error if error > 0 else math.nan
    return min(3 + int(math.log10(max(ratio, 1))), 15) if math.isfinite(ratio) else 8
