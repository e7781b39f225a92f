"""The outcome of a race: its runs, and their figures as a table, a DataFrame and JSON."""

import collections
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nestqmc import storage
from nestqmc.multilevel.display import Page, aligned, data_frame

Record = dict[str, Any]

_FORMAT, _VERSION = "nestqmc error curves", 1
_SETTING = "budget", "tolerance", "method"
# Each heading's figure, and its format.
_COLUMNS = {
    "case": ("case", "{}"),
    "budget": ("budget", "{:,.0f}"),
    "tolerance": ("tolerance", "{:g}"),
    "method": ("method", "{}"),
    "RMSE": ("rmse", "{:.2e}"),
    "relative": ("relative_rmse", "{:.2e}"),
    "ratio": ("ratio", "{:.3g}"),
    "achieved/asked": ("achieved_over_asked", "{:.2f}"),
    "coverage": ("coverage", "{:.0%}"),
    "wrong": ("wrong", "{}"),
    "converged": ("converged", "{:.0%}"),
    "stated/achieved": ("stated_over_achieved", "{:.2f}"),
    "cost": ("cost", "{:.1e}"),
    "batches": ("batches", "{:.0f}"),
    "seconds": ("seconds", "{:.3f}"),
    "failed": ("failed", "{}"),
}
# Over the cases, these figures span orders of magnitude, and so have geometric means.
_GEOMETRIC = (
    *("relative_rmse", "ratio", "achieved_over_asked", "stated_over_achieved"),
    *("cost", "batches", "seconds"),
)


class ErrorCurves:
    """What `error_curves` found. It prints as a table. A figure that is not known is None.

    Parameters
    ----------
    runs : list of dict
        The records of a race, or those of several, which are then joined.

    Attributes
    ----------
    runs : list of dict
        For each run: `case`, `method`, `budget`, `tolerance` and `seed`; the case's `exact`,
        `exact_error` and `scale`, which is its `rmse`; the `value` and its `stated` RMSE; whether
        it `covered` the truth, was `wrong` and `converged`; its `cost`, `batches` and `seconds`;
        and the text of its `failure`.
    rows : list of dict
        For each case, budget, tolerance and method, the number of `runs` and of those that
        `failed`, and these figures of the others:

        - `rmse` and `relative_rmse`; their `ratio` to the first method's; `achieved_over_asked`.
        - `coverage` by 95% intervals; the share that `converged`; and the number that were
          `wrong`, which is converged and more than 3.5 stated errors out.
        - `stated_over_achieved`: the median stated error over the RMSE.
        - The mean `cost`, and the median `seconds` and `batches`. A batch is a set of evaluations
          that the estimator must wait for. A function of your own waits for each call of the loss.
    totals : list of dict
        The same over all the cases. Errors, ratios and costs are geometric means, over the cases in
        which they are known and not zero.
    """

    def __init__(self, runs: Iterable[Mapping[str, Any]]) -> None:
        self.runs: list[Record] = [dict(run) for run in runs]
        if not self.runs:
            raise ValueError("there are no runs")
        self.rows: list[Record] = []
        first = self.runs[0]["method"]
        for alike in _grouped(self.runs, "case", "budget", "tolerance").values():
            baseline = _rms(_errors([x for x in alike if x["method"] == first], "scale"))
            self.rows += [_row(group, baseline) for group in _grouped(alike, "method").values()]
        rows = _grouped(self.rows, *_SETTING)
        self.totals: list[Record] = [
            _total(rows[key], group) for key, group in _grouped(self.runs, *_SETTING).items()
        ]

    def to_frame(self) -> Any:
        """Return `rows` as a pandas DataFrame. ``pandas.DataFrame(curves.runs)`` has every run."""
        return data_frame({key: [row[key] for row in self.rows] for key in self.rows[0]})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `totals`, `rows` and `runs` as versioned JSON."""
        content = {"totals": self.totals, "rows": self.rows, "runs": self.runs}
        storage.write_document(Path(path), _FORMAT, _VERSION, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "ErrorCurves":
        """Read what `save` wrote."""
        _, content = storage.read_document(Path(path), _FORMAT, _VERSION)
        try:
            return cls(content["runs"])
        except (KeyError, TypeError, ValueError, ZeroDivisionError) as error:
            raise ValueError(f"the error curves {path} are damaged: {error!r}") from None

    def __repr__(self) -> str:
        header, *cells = table(self._shown())
        return "\n".join([aligned(header, cells), *self._notes()])

    def _repr_html_(self) -> str:
        return Page([f"{len(self.runs)} runs", *self._notes()], table(self._shown())).html()

    def _shown(self) -> list[Record]:
        return self.rows + self.totals * (len(self.rows) > len(self.totals))

    def _notes(self) -> list[str]:
        """Return what the figures alone would hide."""
        notes = []
        for (label,), runs in _grouped(self.runs, "method").items():
            for (failure,), alike in _grouped((x for x in runs if x["failure"]), "failure").items():
                where = f"{len(alike)} of {len(runs)} runs, first on {alike[0]['case']}"
                notes.append(f"{label} failed in {where}: {failure}")
            spent = [run["cost"] / run["budget"] for run in runs if run["cost"] and run["budget"]]
            if max(spent, default=0) > 1:
                notes.append(f"{label} spent up to {max(spent):.1%} of its budget")
        rough = {x["case"]: x["exact_error"] for x in self.runs}
        limited = {x["case"] for x in self.rows if 0 < (x["rmse"] or 0) < 2 * rough[x["case"]]}
        return notes + [f"{x}: an RMSE is near the exact value's error" for x in sorted(limited)]


def table(rows: Sequence[Record]) -> list[list[str]]:
    """Return a header, and the rows' cells. A column with nothing to show is left out."""
    shown = {
        heading: (key, form)
        for heading, (key, form) in _COLUMNS.items()
        if any(row[key] if key == "failed" else row[key] is not None for row in rows)
    }
    cells = [
        ["-" if row[key] is None else form.format(row[key]) for key, form in shown.values()]
        for row in rows
    ]
    return [list(shown), *cells]


def _grouped(records: Iterable[Record], *keys: str) -> dict[Any, list[Record]]:
    groups = collections.defaultdict(list)
    for record in records:
        groups[tuple(record[key] for key in keys)].append(record)
    return groups


def _known(function: Callable[[list[Any]], Any], records: Iterable[Record], key: str) -> Any:
    """Return a function of the values that are known, or None if none is."""
    values = [record[key] for record in records if record[key] is not None]
    return np.asarray(function(values)).item() if values else None


def _errors(runs: Iterable[Record], unit: str | None = None) -> list[float]:
    """Return the errors of the runs that ended well, each in units of its own `unit`."""
    ended = (run for run in runs if not run["failure"] and (unit is None or run[unit]))
    return [(run["value"] - run["exact"]) / (run[unit] if unit else 1) for run in ended]


def _rms(values: Sequence[float]) -> float | None:
    # hypot neither overflows on a wild estimate, nor underflows on a tiny unit.
    return float(np.hypot.reduce(values, initial=0) / np.sqrt(len(values))) if values else None


def _over(numerator: float | None, denominator: float | None) -> float | None:
    return numerator / denominator if numerator is not None and denominator else None


def _counts(runs: Sequence[Record]) -> Record:
    return {
        "runs": len(runs),
        "failed": sum(bool(run["failure"]) for run in runs),
        "coverage": _known(np.mean, runs, "covered"),
        "wrong": _known(sum, runs, "wrong"),
        "converged": _known(np.mean, runs, "converged"),
    }


def _row(runs: Sequence[Record], baseline: float | None) -> Record:
    ended, scaled = [run for run in runs if not run["failure"]], _rms(_errors(runs, "scale"))
    if len({run["exact"] for run in runs}) == 1:
        rmse = _rms(_errors(runs))
        stated = _over(_known(np.median, runs, "stated"), rmse)
    else:
        # A family's problems have no unit in common, so each error is measured in its stated one.
        rmse, stated = None, _over(1, _rms(_errors(runs, "stated")))
    return {
        **{key: runs[0][key] for key in ("case", *_SETTING)},
        "rmse": rmse,
        "relative_rmse": _rms(_errors(runs, "exact")),
        "ratio": _over(scaled, baseline),
        "achieved_over_asked": _over(scaled, runs[0]["tolerance"]),
        "stated_over_achieved": stated,
        **_counts(runs),
        "cost": _known(np.mean, ended, "cost"),
        # A process's first run also loads the compiled kernels, which would distort a mean.
        "seconds": _known(np.median, ended, "seconds"),
        "batches": _known(np.median, ended, "batches"),
    }


def _total(rows: Sequence[Record], runs: Sequence[Record]) -> Record:
    total = rows[0] | {"case": "all", "rmse": None} | _counts(runs)
    for key in _GEOMETRIC:
        positive = [row for row in rows if row[key]]
        total[key] = _known(lambda values: np.exp(np.log(values).mean()), positive, key)
    return total
