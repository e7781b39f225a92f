"""The proxy for a vector g: one surface for each output, or for each of their main components."""

import math
from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.parts.proxy.sketched import Sketched
from nestqmc.nested.parts.proxy.surface import Surface, find_direction, fit_surface
from nestqmc.nested.sampling.links import Link, total

# Each surface takes a regression and a pass over every pool. What the rest hold is only misfit.
_MOST_PARTS = 12
# The values that are made at a time: 8 MB.
_AT_ONCE = 2**20
# Noise is small enough to show the bend of a link once it is under this share of that bend.
_SMALL_NOISE = 0.5


@dataclass(frozen=True)
class Surfaces:
    """Outputs H = centre + scores @ loadings, where each score is a surface fitted to g @ basis."""

    parts: tuple[Surface, ...]
    basis: Array
    loadings: Array
    centre: Array
    # That of the part which matters most.
    direction: Array

    def scores(self, y: Array) -> Array:
        """Return shape (n, parts) at outer normals."""
        return np.column_stack([part(y) for part in self.parts])

    def outputs(self, scores: Array) -> Array:
        """Return H, shape (n, outputs)."""
        return self.centre + scores @ self.loadings


@dataclass(frozen=True)
class Linked:
    """The scalar proxy h = link(H)."""

    surfaces: Surfaces
    link: Link

    @property
    def direction(self) -> Array:
        """The direction along which it varies most."""
        return self.surfaces.direction

    def __call__(self, y: Array) -> Array:
        """Return h at outer normals (n, dim)."""
        return self.of_scores(self.surfaces.scores(y))

    def of_scores(self, scores: Array) -> Array:
        """Return h, without holding many outputs of many scenarios at once."""
        rows = _AT_ONCE // len(self.surfaces.centre)
        parts = (scores[i : i + rows] for i in range(0, len(scores), rows))
        return np.concatenate([self.link(self.surfaces.outputs(part)) for part in parts])

    def bend(self, y: Array, weights: Array, noise: Array) -> float:
        """Return the noise in h at which the link's bias would be half as large as that noise."""
        outputs = self.surfaces.outputs(self.surfaces.scores(y))
        h, bend = self.link(outputs), math.inf
        for share in 0.5 ** np.arange(8):
            up, down = self.link(outputs + share * noise), self.link(outputs - share * noise)
            variance, bias = weights @ (up - down) ** 2 / 4, weights @ np.abs(up + down - 2 * h) / 2
            if not bias:
                break
            bend = variance / (2 * bias)
            if variance < (_SMALL_NOISE * bend) ** 2 * weights.sum():
                break
        return bend


AnySurface = Surface | Linked | Sketched


def fit_surfaces(
    y: Array, weights: Array, g: Array, prior: Surfaces | None, link: Link, gains: Array | None
) -> tuple[Surfaces, Array]:
    """Fit one or two rows of vectors, (rows, n, outputs), as `fit_surface` does numbers.

    Without a prior, each part finds its own direction. Also return the outputs' wobble.
    """
    mean, gains = g.mean(axis=0), np.ones(g.shape[2]) if gains is None else gains
    basis, loadings = (prior.basis, prior.loadings) if prior else _components(mean, link, gains)
    fits = []
    for k, scores in enumerate(np.moveaxis(g @ basis, 2, 0)):
        if prior:
            fits.append(fit_surface(y, scores, prior.parts[k].direction, prior.parts[k]))
        else:
            direction = find_direction(y, scores.mean(axis=0)) if y.shape[1] > 1 else np.ones(1)
            fits.append(fit_surface(y, scores, direction))
    parts, wobbles = zip(*fits, strict=True)
    sizes = (mean @ basis).std(axis=0) * np.linalg.norm(loadings * gains, axis=1)
    leading = parts[0 if link is total else int(sizes.argmax())]
    centre = np.average(mean - mean @ basis @ loadings, axis=0, weights=weights)
    found = Surfaces(parts, basis, loadings, centre, (prior or leading).direction)
    return found, np.column_stack(wobbles) @ loadings


def _components(g: Array, link: Link, gains: Array) -> tuple[Array, Array]:
    """Return the basis and the loadings."""
    if (count := g.shape[1]) <= _MOST_PARTS:
        basis, loadings = np.eye(count), np.eye(count)
    else:
        axes = np.linalg.svd((g - g.mean(axis=0)) * gains, full_matrices=False)[2][:_MOST_PARTS]
        basis, loadings = (axes * gains).T, axes / gains
    if link is not total:
        return basis, loadings
    # The sum may be far quieter than its terms, so it gets a fit that they cannot disturb.
    loadings = np.vstack([np.full(count, 1 / count), loadings - loadings.mean(axis=1)[:, None]])
    return np.column_stack([np.ones(count), basis]), loadings
