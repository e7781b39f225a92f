import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr
from support import SEED, assert_agrees, problem

import nestqmc as nq

Z = np.sort(np.r_[np.random.default_rng(SEED).uniform(-8, 8, 2000), -8, 0, 8])


def assert_inverts(law, x, z=Z):
    """Each tail's probability must be right to seven digits, as far as the floats near x allow."""
    slack = 16 * np.spacing(np.abs(x))
    for rows, tail, side in ((z <= 0, law.cdf, -1), (z > 0, law.sf, 1)):
        wanted = ndtr(-np.abs(z[rows]))
        assert (tail(x[rows] + side * slack[rows]) <= wanted * (1 + 1e-7)).all()
        assert (tail(x[rows] - side * slack[rows]) >= wanted * (1 - 1e-7)).all()


@pytest.mark.parametrize(
    "law",
    [
        stats.norm,
        stats.norm(1e9, 1e-3),
        stats.t(2.5),
        stats.cauchy(),
        stats.lognorm(3, scale=1e-20),
        stats.pareto(0.5),
        stats.triang(0.3, -1, 4),
        stats.dweibull(2),
        stats.weibull_max(2),
    ],
    ids=lambda law: getattr(law, "dist", law).name,
)
def test_continuous_laws_are_right_in_both_tails(law):
    z = Z[np.abs(Z) < 5] if law.support()[1] == 3 else Z
    assert_inverts(law, x := nq.marginal(law)(z), z)
    assert (np.diff(x) >= 0).all()


@given(st.floats(0.1, 300), st.floats(0.1, 300))
def test_gamma_and_beta_laws_of_any_shape(a, b):
    for law in (stats.gamma(a, scale=b), stats.beta(a, b)):
        assert_inverts(law, nq.marginal(law)(Z[::10]), Z[::10])


def test_a_tail_that_scipy_takes_at_one_minus_q_is_mended():
    class Exponential(stats.rv_continuous):
        def _cdf(self, x):
            return -np.expm1(-x)

        def _sf(self, x):
            return np.exp(-x)

        def _ppf(self, p):
            return -np.log1p(-p)

    law, exact = Exponential(a=0), -np.log(ndtr(-8.0))
    assert law.isf(ndtr(-8.0)) != pytest.approx(exact, rel=1e-4)
    assert nq.marginal(law)(8.0) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(
    "law",
    [
        stats.bernoulli(1e-9),
        stats.poisson(3, loc=0.5),
        stats.poisson(1e6),
        stats.binom(40, 0.02),
        stats.geom(1e-5),
        stats.dlaplace(0.3),
        stats.randint(-2, 5),
        stats.rv_discrete(values=([-1.5, 0.25, 70], [0.2, 0.79, 0.01])),
    ],
    ids=lambda law: getattr(law, "dist", law).name,
)
def test_discrete_laws_are_exact(law):
    z = Z[np.abs(Z) < 7.5]
    x = nq.marginal(law)(z)
    assert (law.pmf(x) > 0).all()
    beyond = ndtr(-np.abs(z))
    for rows, least, most in (
        (z <= 0, law.cdf(x - 0.1), law.cdf(x)),
        (z > 0, law.sf(x), law.sf(x - 0.1)),
    ):
        assert (least[rows] <= beyond[rows] * (1 + 1e-6)).all()
        assert (most[rows] >= beyond[rows] * (1 - 1e-6)).all()


def test_a_law_with_a_gap_takes_no_value_in_it():
    law = stats.rv_histogram(([3, 0, 1], [0, 1, 2, 3]), density=False)
    z = stats.norm.ppf(0.75) + np.linspace(-0.01, 0.01, 1000)
    np.testing.assert_allclose(nq.marginal(law)(z), law.ppf(ndtr(z)), rtol=1e-8)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_scipys_newer_interface():
    np.testing.assert_allclose(nq.marginal(stats.Normal(mu=2, sigma=3))(Z), 2 + 3 * Z, atol=1e-7)
    old, new = stats.binom(9, 0.4), stats.Binomial(n=9, p=0.4)
    np.testing.assert_array_equal(nq.marginal(new)(Z), nq.marginal(old)(Z))


@pytest.mark.parametrize("law", [stats.gamma(3), stats.poisson(3)], ids=["gamma", "poisson"])
def test_any_array_keeps_its_shape_and_the_function_can_be_sent(law):
    function, z = nq.marginal(law), nq.samplers.Sobol().normal(3, 4, 5, seed=SEED)
    x = pickle.loads(pickle.dumps(function))(z)
    np.testing.assert_allclose(x, law.ppf(ndtr(z)), rtol=1e-8)
    np.testing.assert_array_equal(function(z[::-1, :, 1]), x[::-1, :, 1])
    np.testing.assert_allclose(function(z.astype(np.float32)), x, rtol=1e-5)
    assert function(0).shape == ()
    assert function([]).shape == (0,)
    assert np.isnan(function(np.nan))
    assert function(9) > function(8)


def test_in_a_nested_problem():
    rate, claim = nq.marginal(stats.beta(2, 5)), nq.marginal(stats.gamma(3))
    claims = problem(lambda s, z: s * claim(z[..., 0]), scenario=rate)
    result = nq.estimate(claims, nq.ValueAtRisk(0.99), rtol=2e-3, seed=SEED)
    assert_agrees(result, 3 * stats.beta(2, 5).ppf(0.99))


@pytest.mark.parametrize(
    ("law", "error", "cause"),
    [
        (stats.multivariate_normal([0, 0]), TypeError, "quantile function"),
        ("gamma", TypeError, "quantile function"),
        (stats.gamma, TypeError, "its parameters"),
        (stats.gamma([1, 2]), ValueError, "one marginal for each"),
        (stats.gamma(-1), ValueError, "check its parameters"),
    ],
)
def test_bad_distributions(law, error, cause):
    with pytest.raises(error, match=cause):
        nq.marginal(law)
