import functools
import itertools
import operator

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nestqmc.multilevel.moments import Moments


@given(st.sets(st.integers(1, 299), max_size=8), st.sampled_from([0, 1e9]))
def test_merged_moments_survive_any_split_and_a_large_offset(cuts, offset):
    x = np.random.default_rng(0).exponential(size=(2, 300))
    pieces = [
        Moments.of(x[:, a:b] + offset) for a, b in itertools.pairwise([0, *sorted(cuts), 300])
    ]
    merged = functools.reduce(operator.add, pieces)
    assert merged.count == 300
    np.testing.assert_allclose(merged.mean - offset, x.mean(axis=1), rtol=1e-5)
    np.testing.assert_allclose(merged.variance, x.var(axis=1, ddof=1), rtol=1e-5)
    np.testing.assert_allclose(merged.kurtosis, stats.kurtosis(x, axis=1, fisher=False), rtol=1e-5)
