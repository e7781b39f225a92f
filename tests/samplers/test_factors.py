import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nestqmc.samplers import GPCA, cholesky_factor, pca_factor

both = pytest.mark.parametrize("factor", [cholesky_factor, pca_factor])


@both
@given(st.integers(1, 8), st.integers(1, 8), st.integers(-12, 12), st.integers(0, 99))
def test_factors_reproduce_any_covariance(factor, dim, rank, power, seed):
    root = np.random.default_rng(seed).normal(size=(dim, rank))
    a = factor(root @ root.T * 10.0**power)
    np.testing.assert_allclose(a @ a.T / 10.0**power, root @ root.T, atol=1e-6)


@both
@pytest.mark.parametrize("scale", [1e-14, 1, 1e14])
@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "semidefinite"),
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        ([[0, 0.5], [0.5, 1]], "semidefinite"),
        ([[1, np.nan], [np.nan, 1]], "NaN"),
        ([[1, 0]], "square"),
    ],
)
def test_bad_covariances(factor, scale, matrix, cause):
    with pytest.raises(ValueError, match=cause):
        factor(scale * np.array(matrix))


def test_tied_eigenvalues_give_the_same_factor_despite_rounding():
    matrix = 0.5 * np.eye(6) + 0.5
    noise = np.random.default_rng(0).normal(size=(6, 6)) * 1e-15
    np.testing.assert_allclose(pca_factor(matrix), pca_factor(matrix + noise + noise.T), atol=1e-12)
    assert (pca_factor(matrix)[:, 0] > 0).all()


@pytest.mark.parametrize("analytic", [False, True])
def test_gpca_finds_a_linear_functions_direction(analytic):
    # Centred gradients would all be zero here.
    a = np.array([2.0, -1, 2]) / 3
    gradient = (lambda z: np.tile(a, (len(z), 1))) if analytic else None
    q = GPCA().fit(lambda z: z @ a, 3, gradient=gradient, seed=0)
    np.testing.assert_allclose(q[:, 0], a, atol=1e-8)
    np.testing.assert_allclose(q @ q.T, np.eye(3), atol=1e-12)


def test_gpca_falls_back_when_gradients_vanish():
    with pytest.warns(RuntimeWarning, match="zero gradients"):
        assert np.array_equal(GPCA().fit(lambda z: z[:, 0] * 0, 3, seed=0), np.eye(3))
