import numba
import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from nestqmc.kernels import elementary, points
from nestqmc.kernels.linalg import transform
from nestqmc.kernels.smooth import gaussian_step
from nestqmc.kernels.sums import row_means


@numba.njit
def exponentials(x):
    out = np.empty_like(x)
    for i in range(x.size):
        out[i] = elementary.exp(x[i])
    return out


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 2e-6), (np.float64, 2e-12)])
def test_normals_match_scipy_out_to_the_extreme_integers(dtype, error):
    low = np.r_[0:100, np.geomspace(1, 2**31 - 1, 10**5), np.linspace(0, 2**31 - 1, 10**5)]
    bits = np.r_[low.astype(np.uint32), ~low.astype(np.uint32)]
    out = np.empty(bits.size, dtype)
    points.to_normal(bits, out)
    assert np.abs(out - ndtri((bits + 0.5) / 2**32)).max() < error
    assert np.array_equal(out[: low.size], -out[low.size :])


@pytest.mark.parametrize(("dtype", "top", "error"), [(np.float32, 85, 3e-7), (float, 700, 5e-14)])
def test_exp_matches_numpy(dtype, top, error):
    x = np.r_[np.linspace(-top, top, 10**5), np.linspace(-1, 1, 10**5)].astype(dtype)
    assert np.abs(exponentials(x) / np.exp(x.astype(float)) - 1).max() < error


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exp_keeps_nan_and_does_not_wrap_around(dtype):
    nan, huge, tiny = exponentials(np.array([np.nan, 1e4, -1e4], dtype))
    assert np.isnan(nan)
    assert huge > 1e37
    assert 0 <= tiny < 1e-37


def test_the_normal_law_matches_scipy_far_into_the_tail():
    compiled = numba.njit(lambda x: elementary.normal_cdf(x))
    cdf = np.vectorize(compiled)
    x = np.linspace(-37, 9, 4001)
    assert np.abs(cdf(x) / ndtr(x) - 1).max() < 1e-12
    np.testing.assert_allclose(cdf([-np.inf, -1e99, 1e99, np.inf]), [0, 0, 1, 1], atol=1e-300)
    assert np.isnan(compiled(np.nan))


@pytest.mark.parametrize("shape", [(3, 5, 1), (3, 5, 7), (8, 64, 7), (4, 32, 40)])
def test_transform_is_a_matrix_product(shape):
    rng = np.random.default_rng(0)
    z, matrix = rng.normal(size=shape), rng.normal(size=(9, shape[2]))
    np.testing.assert_allclose(
        transform(matrix, z), np.einsum("rd,nmd->rnm", matrix, z), atol=1e-12
    )


@pytest.mark.parametrize("dim", [3, 20, 70])
def test_transform_may_skip_a_triangles_zeros(dim):
    rng = np.random.default_rng(0)
    z, matrix = rng.normal(size=(4, 32, dim)), np.tril(rng.normal(size=(dim, dim)))
    np.testing.assert_allclose(transform(matrix, z, lower=True), transform(matrix, z), atol=1e-12)


@pytest.mark.parametrize("m", [1, 3, 4, 11])
def test_row_means(m):
    values = np.random.default_rng(0).normal(size=(5, m))
    np.testing.assert_allclose(row_means(values), values.mean(axis=1), atol=1e-15)
    assert row_means(np.full((1, m), 0.1)) == 0.1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_normal_is_the_same_in_a_vector_and_on_its_own(dtype):
    bits = np.random.default_rng(0).integers(2**32, size=1000, dtype=np.uint32)
    together, alone = np.empty((2, bits.size), dtype)
    points.to_normal(bits, together)
    for i in range(bits.size):
        points.to_normal(bits[i : i + 1], alone[i : i + 1])
    assert np.array_equal(together, alone)


def test_the_smoothed_step_matches_its_formula_in_any_layout():
    u = np.linspace(-12, 12, 600).reshape(20, 30).T
    expected = ndtr(u) + u * np.exp(-u * u / 2) / np.sqrt(8 * np.pi)
    np.testing.assert_allclose(gaussian_step(u), expected, atol=1e-13)
    assert np.isnan(gaussian_step(np.array([np.nan])))
