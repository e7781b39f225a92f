import numpy as np
import pytest
from scipy.special import ndtri
from support import SEED

from nestqmc.samplers.mixture import isotropic_law
from nestqmc.samplers.survey import survey


@pytest.mark.parametrize(("dim", "moving"), [(100, 3), (40, 40)])
def test_a_law_arrives_at_a_rare_outcome_among_many_coordinates(dim, moving):
    chance, way = 1e-7, (np.arange(dim) < moving) / np.sqrt(moving)
    rng = np.random.default_rng(SEED)
    hits = rng.standard_normal((1000, dim))
    hits += np.outer(-ndtri(chance * rng.random(1000)) - hits @ way, way)

    def relative_variance(key):
        def outcome(x):
            return (x @ way > -ndtri(chance)).astype(float)

        law = survey(outcome, np.abs, isotropic_law(np.zeros(dim)), 2048, key, lambda _: 0).law
        return law.weights(hits).mean() / chance if law else 1 / chance

    # The best law has about 12, and plain sampling 10⁷.
    assert np.median([relative_variance(9 * SEED + k) for k in range(9)]) < 50
