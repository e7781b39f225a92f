"""A user's regressor as the proxy h. It is kept as its training data, and fitted from that."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array

# Predictions stand as they are, unless shrinking them leaves less than this share of their error.
_WORTH_CALIBRATING = 0.8


@dataclass
class Regressor:
    """Scenarios (n, columns) with estimates of g, and the `matrix` from features to those."""

    scenarios: Array
    targets: Array
    matrix: Array
    fitted: Any = field(default=None, repr=False, metadata={"stored": False})
    # The intercept and the slope by which its predictions are calibrated.
    line: tuple[float, float] = field(default=(0.0, 1.0), metadata={"stored": False})

    def fit(self, model: Any) -> "Regressor":
        """Fit a copy of the user's model, unless that has been done."""
        if self.fitted is None:
            # Not every `fit` returns its object, or leaves its arguments alone.
            (fresh := copy.deepcopy(model)).fit(self.scenarios.copy(), self.targets.copy())
            h, g = _predicted(fresh, self.scenarios), self.targets
            slope = float(np.clip(np.cov(h, g, ddof=0)[0, 1] / (h.var() or np.inf), 0, 1))
            # The noise of correcting a proxy that is far wider than g would swamp a quantile.
            if np.var(g - slope * h) < _WORTH_CALIBRATING * np.mean((g - h) ** 2):
                self.line = float(np.mean(g - slope * h)), slope
            self.fitted = fresh
        return self

    def __call__(self, x: Array) -> Array:
        """Return h at features (columns, n)."""
        return self.line[0] + self.line[1] * _predicted(self.fitted, (self.matrix @ x).T)


def _predicted(model: Any, s: Array) -> Array:
    found, name = _checks.unmasked(model.predict(s.copy())), "the model's predict"
    found = found[:, 0] if found.shape == (len(s), 1) else found
    return _checks.all_finite(name, _checks.returned(name, found, (len(s),)), s=s).astype(float)
