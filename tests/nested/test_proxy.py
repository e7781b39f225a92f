"""The proxy of the whole model, and the correction that makes the answer independent of it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.special import ndtr, ndtri
from support import SEED, SIGMAS, assert_agrees, assert_mean, problem, runs

import nestqmc as nq
from nestqmc.kernels.ridges import EXPONENTIAL, HINGE, LINEAR, SQUARE, STEP, product
from nestqmc.nested.estimator import training
from nestqmc.nested.estimator.correction import Corrections, correct
from nestqmc.nested.estimator.density import fit_density, standard
from nestqmc.nested.estimator.functionals import Mean, Outcomes
from nestqmc.nested.estimator.importance import outer_density
from nestqmc.nested.estimator.network import Network, Rows, linearise
from nestqmc.nested.estimator.pool import multilevel_sample
from nestqmc.nested.estimator.rare import rare_outcomes
from nestqmc.nested.estimator.search import tail_points


def assert_unbiased(results, exact):
    """Allow their mean the error that the runs state for it."""
    errors = np.array([r.value - exact for r in results])
    allowed = SIGMAS * math.hypot(*(r.std_error for r in results)) + sum(r.bias for r in results)
    assert abs(errors.sum()) <= allowed


def median_error(results, exact):
    return np.median([abs(r.value - exact) for r in results])


@pytest.mark.parametrize("kind", [LINEAR, HINGE, STEP, EXPONENTIAL, SQUARE])
@given(st.floats(-8, 8), st.sampled_from([0, 1e-3, 0.3, 2, 45]))
def test_a_units_mean_over_the_normals_is_exact(kind, offset, spread):
    weights = np.array([[offset, 0.6 * spread, 0.8 * spread]])
    network = Network(1, weights, np.ones(1), np.array([kind]), weights != 0)
    t, step = np.linspace(-9, 9, 200_001, retstep=True)
    values = network(np.array([np.ones_like(t), 0.6 * t, 0.8 * t]))
    mean = values @ stats.norm.pdf(t) * step
    assert network(np.ones((1, 1)))[0] == pytest.approx(mean, rel=1e-7, abs=1e-9)


def test_a_sketch_keeps_the_gradient_exact_and_the_gram_matrix_near():
    rng = np.random.default_rng(SEED)
    x = np.vstack([np.ones(8001), rng.standard_normal((4, 8001))])
    weights = rng.standard_normal((4, 5))
    free = rng.random(weights.shape) < 0.7
    network = Network(3, weights, np.ones(4), np.array([LINEAR, HINGE, STEP, HINGE]), free)
    rows = Rows(x, rng.standard_normal(8001), rng.uniform(0.5, 2, 8001), x**2, None)
    exact, sketched = (linearise(network, rows, shortest) for shortest in (8001, 1000))
    assert sketched.jacobian.shape[1] == 1001
    assert sketched.gradient == pytest.approx(exact.gradient, rel=1e-9)
    # Marchenko and Pastur's range, with room for the fluctuation of its ends.
    ratios = linalg.eigvalsh(sketched.gram, exact.gram)
    assert np.abs(np.sqrt(ratios) - 1).max() < math.sqrt(network.size() / 1001) + SIGMAS / 1001**0.5


@given(st.integers(0, 1100), st.integers(0, 1100), st.integers(1, 11))
def test_a_product_has_the_same_bits_on_any_of_its_columns(first, count, dim):
    rng = np.random.default_rng(SEED)
    a, b = rng.standard_normal((3, dim)) * (rng.random((3, dim)) < 0.8), rng.random((dim, 1100))
    whole, part = product(a, b), slice(first, first + count)
    assert whole == pytest.approx(a @ b, abs=1e-12)
    assert np.array_equal(product(a, b, part), whole[:, part])


def test_a_proxy_that_meets_the_tolerance_is_not_fitted_again(monkeypatch):
    fits, fit = [], training.fit_control
    monkeypatch.setattr(training, "fit_control", lambda *a, **k: fits.append(1) or fit(*a, **k))
    result = nq.estimate(nq.models.single_put(), nq.ValueAtRisk(0.99), rtol=0.05, seed=SEED)
    assert "in 2 rounds" in result.explain()
    assert len(fits) == 1


def test_each_contribution_in_a_list_has_its_output_fitted():
    case = nq.suite.case("desk contribution")
    level = case.quantity.level
    asked = [*(nq.ShortfallContribution(level, k) for k in range(4)), nq.ExpectedShortfall(level)]
    results = nq.estimate(case.problem, asked, max_cost=4096, seed=SEED)
    # The desks are linear. A proxy of their sum alone leaves the correction an error of about 0.1.
    assert max(r.levels[1].std_error for r in results) < 0.005


def test_each_level_of_a_sample_stands_for_the_whole_pool_within_the_cost():
    rng, sizes = np.random.default_rng(SEED), np.array([2, 8, 32])
    scores = np.sort(rng.lognormal(0, 1, (3, 300)), axis=0)[::-1]
    totals = []
    for _ in range(3000):
        numbers, finest, factor = multilevel_sample(scores, rng.random(300), sizes, 1000)
        assert 1000 - 32 <= sizes[finest].sum() <= 1000
        reached = np.arange(3)[:, None] <= finest
        totals.append((reached / np.minimum(factor * scores[:, numbers], 1)).sum(axis=1))
    allowed = SIGMAS * np.std(totals, axis=0) / len(totals) ** 0.5 + 300 * 32 / 1000
    assert (np.abs(np.mean(totals, axis=0) - 300) < allowed).all()


def test_the_levels_add_up_to_the_finest_when_the_proxy_is_useless():
    # With h = 0 the correction is (g + e)² − d². Both sets share their noise here, so d = 0 and
    # the bias is its variance: 1 on the first level, and 1 / 16 on the finest.
    rng, square = np.random.default_rng(SEED), Mean(nq.Expectation(np.square), None)
    pool, values, chances = (
        Outcomes(np.zeros((1, 1)), np.ones(1), exact=True),
        [],
        np.array([1, 0.25, 0.0625]),
    )
    for _ in range(100):
        finest, samples = (rng.random((2000, 1)) < chances).sum(axis=1) - 1, []
        for level in range(3):
            n = np.sum(finest == level)
            means = 2 * rng.standard_normal((n, 1, 1)) + rng.standard_normal((n, 1, 4**level))
            design = np.full(n, 1 / 2000), np.tile(chances[: level + 1], (n, 1)), np.arange(n) % 16
            counts = [4**k for k in range(level + 1)]
            blocks = {k: means.reshape(n, k, -1, 1, 1).mean(axis=2).repeat(2, 2) for k in counts}
            samples.append(Corrections(np.zeros((n, 1)), blocks, np.zeros((n, 0, 1)), *design))
        values.append(correct(square, pool, samples, 0)[0].value)
    assert_mean(values, 4 + 1 / 16)
    assert np.std(values) * SIGMAS / 10 < 3 / 16


@pytest.mark.usefixtures("useless_proxy")
@pytest.mark.parametrize(
    ("quantity", "exact"),
    [
        (nq.Probability(1), ndtr(-1)),
        (nq.ValueAtRisk(0.9), ndtri(0.9)),
        (nq.ExpectedShortfall(0.9), stats.norm.pdf(ndtri(0.9)) / 0.1),
    ],
)
def test_with_a_useless_proxy_it_is_as_good_as_plain_nesting(quantity, exact):
    model = problem(lambda s, z: s.sum(axis=1)[:, None] / 4 + z[..., 0] * z[..., 1], 16, 2)
    results = runs(model, quantity, 12, max_cost=2**15)
    assert_unbiased(results, exact)
    plain = [nq.suite.nested_sobol(model, quantity, 2**15, SEED * 40 + s) for s in range(40)]
    ours, theirs = ([(x - exact) ** 2 for x in xs] for xs in ([r.value for r in results], plain))
    assert np.mean(ours) < np.mean(theirs) * stats.f.isf(1e-4, 12, 40)


def test_inner_noise_that_dwarfs_the_tail_leaves_no_bias():
    # No ridge function explains the products, whose deviation is 8 times that of g.
    model = problem(lambda s, z: s + 2 * (z[..., :16] * z[..., 16:]).sum(axis=2), inner_dim=32)
    results = runs(model, nq.ValueAtRisk(0.99), 8, max_cost=2**13)
    assert_unbiased(results, ndtri(0.99))
    # Plain means of 64 independent points would put it 0.96 too high.
    assert np.median([r.rmse for r in results]) < 0.5


@pytest.mark.parametrize(
    ("name", "most"),
    # A third of release 2.0's relative RMSE on the same budget.
    [("put", 0.03), ("32 calls", 0.05), ("solvency", 0.2), ("hedged book", 0.09)],
)
def test_a_thousand_evaluations_go_far(name, most):
    case = nq.suite.case(name)
    results = runs(case.problem, case.quantity, 7, max_cost=1024)
    assert_unbiased(results, case.exact)
    assert median_error(results, case.exact) < most * abs(case.exact) / 2


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sold put in a table", {"rtol": 0.01, "max_cost": 2e6}),
        ("coded table", {"max_cost": 1e5}),
        ("cross gammas", {"max_cost": 3e4}),
        ("t copula pool", {"max_cost": 2e4}),
        ("checked root", {"max_cost": 2e4}),
        ("30 rare events", {"max_cost": 4e4}),
        ("hull fatigue", {"max_cost": 2e4}),
        ("ratchet", {"max_cost": 3e4}),
    ],
)
def test_problems_that_defeat_a_regression_on_the_outer_normals(name, options):
    case = nq.suite.case(name)
    (result,) = runs(case.problem, case.quantity, 1, **options)
    assert abs(result.value - case.exact) < SIGMAS * result.std_error + result.bias
    assert result.rmse < 0.15 * abs(case.exact)


@pytest.mark.parametrize(("budget", "theirs"), [(2**10, 6.5), (2**13, 1.7)])
def test_the_initial_margin_has_a_quarter_of_the_error_of_release_2(budget, theirs):
    case = nq.suite.case("initial margin")
    errors = [r.value - case.exact for r in runs(case.problem, case.quantity, 8, max_cost=budget)]
    assert np.mean(np.square(errors)) < (theirs / 4) ** 2 * stats.chi2.isf(1e-4, 8) / 8


def test_rare_defaults_are_met_although_the_proxy_seems_to_explain_them():
    case = nq.suite.draw("credit pools", 4)
    results = runs(case.problem, case.quantity, 6, max_cost=2**14)
    assert all("InnerImportance" in r.method for r in results)
    # A run that meets no default is 53 too low.
    assert median_error(results, case.exact) < 5


def test_rare_claims_along_dense_directions_are_located():
    (z, ratios), sizes = tail_points(4096, 8, SEED), np.array([1e3, -1e4, 1e5])
    ways = stats.ortho_group.rvs(8, random_state=SEED)[:3]
    x = z[:, 0] + (z @ ways.T > 4) @ sizes
    steps, met = rare_outcomes(np.ones((len(z), 1)), z, ratios, np.ones(len(z), bool), x, x)
    assert (met == (z @ ways.T > 4).any(axis=1)).all()
    centres = steps.last_steps(len(steps.heights))[0]
    for way, size in zip(ways, sizes, strict=True):
        distances = np.linalg.norm(centres - 4 * way, axis=1)
        assert distances.min() < 1
        assert steps.heights[distances.argmin()] == pytest.approx(size, rel=0.01)


def test_a_rare_claim_does_not_swamp_the_fit():
    case = nq.suite.draw("rare claims", 259)
    results = runs(case.problem, case.quantity, 3, max_cost=2**15)
    assert_unbiased(results, case.exact)
    # A least-squares fit of the claims leaves an error of half the value.
    assert np.median([r.rmse for r in results]) < 0.15 * case.exact


@pytest.mark.parametrize(("size", "trigger"), [(0.3, 0), (0, 0.3)], ids=["size", "trigger"])
def test_a_rare_claim_that_depends_on_the_scenario_is_left_to_the_fit(size, trigger):
    z, ratios = tail_points(4096, 4, SEED)
    s = 2 * np.random.default_rng(SEED).standard_normal(len(z))

    def located(size, trigger):
        x = z[:, 1] + 1e4 * np.exp(size * s) * (z[:, 0] + trigger * s > 4)
        return rare_outcomes(s[:, None], z, ratios, np.ones(len(z), bool), x, x)

    assert located(0, 0)
    assert not located(size, trigger)


def test_cross_gammas_are_fitted_by_squares():
    case = nq.suite.case("cross gammas")
    results = runs(case.problem, case.quantity, 3, max_cost=4096)
    assert_unbiased(results, case.exact)
    # Without squares, the correction has an error of 0.4.
    assert np.median([r.levels[1].std_error for r in results]) < 0.04


def test_a_density_is_stretched_to_meet_a_sphere():
    rng, edge = np.random.default_rng(SEED), stats.chi2.isf(1e-4, 12)
    x, ratios = tail_points(4096, 12, SEED)
    density = fit_density(x.T, ratios, 1.0 * ((x**2).sum(axis=1) > edge), 1.5, [1], rng)
    y, ratios = density.draw(rng.standard_normal((density.coordinates, 20_000)))
    terms = ratios * ((y**2).sum(axis=0) > edge)
    assert_mean(terms, 1e-4)
    # Plain points have a deviation of 0.01.
    assert terms.std() < 0.01 / 4


def test_a_cross_fitted_proxy_is_dropped_if_it_moves_where_the_round_drew_nothing(monkeypatch):
    def with_a_false_tail(trainer):
        proxy = trainer.store.rounds[-1].proxy
        weights = np.zeros((1, proxy.parts[0].control.outer + 1))
        weights[0, :2] = -70, -20
        rest = Network(weights.size, weights, np.array([1e3]), np.array([STEP]), weights != 0)
        part = replace(proxy.parts[0], residual=rest, limits=np.array([[-1e9, 1e9]] * 2))
        return [replace(proxy, parts=[part])]

    monkeypatch.setattr(training.Trainer, "cross_fitted", with_a_false_tail)
    model = problem(lambda s, z: s + z.prod(axis=2), inner_dim=3)
    results = runs(model, nq.ExpectedShortfall(0.99), 3, max_cost=2000)
    assert median_error(results, stats.norm.pdf(ndtri(0.99)) / 0.01) < 1


def test_noise_that_grows_steeply_into_the_tail_is_right_or_doubted():
    case = nq.suite.case("noisy tail")
    results = runs(case.problem, case.quantity, 6, max_cost=1e4)
    assert all(abs(r.value - case.exact) < SIGMAS * r.rmse for r in results if r.converged)


def test_a_proxy_that_lies_where_f_is_flat_does_not_claim_an_exact_answer():
    case = nq.suite.case("stroke prevention")
    results = runs(case.problem, case.quantity, 12, max_cost=512)
    assert all(r.rmse > 0.01 * case.exact for r in results)


def test_the_outer_density_follows_a_hinge_far_out_in_a_tail():
    way, density = np.resize([1, -1], 8) / 8**0.5, standard(8)
    hinge = Mean(nq.Expectation(lambda g: np.maximum(g - 8, 0)), None)
    for key in range(3 * SEED, 3 * SEED + 3):
        density, _ = outer_density(
            lambda y: y @ way[:, None], [hinge], np.ones(1), density, 2048, key
        )
    assert np.linalg.norm(density.centres - 8 * way, axis=1).min() < 4


def test_a_jump_that_only_one_dense_factor_shows_is_found_on_a_small_budget():
    # Its direction is orthogonal to the diagonal, and far from every axis.
    way = np.resize([1, -1], 40) / 40**0.5
    model = problem(
        lambda s, z: s[:, :1] + 50 * (s[:, 1:] > 3) + z[..., 0],
        outer_dim=41,
        scenario=lambda y: np.column_stack([y[:, 0], y[:, 1:] @ way]),
    )
    results = runs(model, nq.Expectation(np.positive), 7, max_cost=512)
    assert median_error(results, 50 * ndtr(-3)) < 25 * ndtr(-3)


@pytest.mark.parametrize(
    ("scenario", "value"),
    [
        (lambda y: {"level": y, "sign": np.where(y > 0, "up", "down")}, lambda s: s["level"]),
        (lambda y: y.astype(object), lambda s: s.astype(float)),
        (lambda y: np.char.mod("%+.5f", y), lambda s: s.astype(float)),
        (lambda y: np.hstack([y, 0 * y + 7, 1e40 * (y > 9)]), lambda s: s[:, :1]),
    ],
    ids=["dict", "objects", "text", "constant columns"],
)
def test_a_scenario_need_not_be_numbers(scenario, value):
    model = problem(lambda s, z: value(s) + np.abs(z[..., 0]), scenario=scenario)
    result = nq.estimate(model, nq.ValueAtRisk(0.9), max_cost=1000, seed=SEED)
    assert_agrees(result, ndtri(0.9) + (2 / np.pi) ** 0.5, slack=1e-5)
    assert result.rmse < 0.05


def test_a_line_is_fitted_as_a_line_although_few_rows_carry_the_weight():
    rows = np.arange(500.0)
    model = nq.NestedProblem.from_table(
        rows, inner_dim=1, loss=lambda s, z: s + z[..., 0], weights=np.exp(-rows)
    )
    assert all(abs(r.value - 4) < 1e-4 for r in runs(model, nq.ValueAtRisk(0.99), 4, max_cost=1000))


def test_doubt_reaches_the_user_on_a_budget_too(tmp_path):
    capped = problem(lambda s, z: np.minimum(s, 1) + z[..., 0])
    with pytest.warns(nq.ConvergenceWarning, match="atom"):
        result = nq.estimate(capped, nq.Probability(1), max_cost=2e4, seed=SEED)
    assert (result.status, result.converged) == (nq.Status.DOUBTFUL, False)
    result.save(tmp_path / "result.json")
    loaded = nq.Result.load(tmp_path / "result.json")
    assert (loaded.status, loaded.explain()) == (nq.Status.DOUBTFUL, result.explain())


def test_a_proxy_that_cannot_follow_the_tail_is_doubted_on_a_small_budget():
    case = nq.suite.case("coded table")
    results = runs(case.problem, case.quantity, 12, max_cost=512)
    doubted = [r for r in results if r.status is nq.Status.DOUBTFUL]
    assert len(doubted) >= stats.binom.ppf(1e-4, 12, 0.8)
    assert all("raise max_cost" in r.message for r in doubted)


def test_a_result_explains_its_cost_its_proxy_and_its_error():
    model, var = nq.models.single_put(), nq.ValueAtRisk(0.99)
    result = nq.estimate(model, var, max_cost=4000, seed=SEED)
    status, cost, proxy, error, *_ = result.explain().splitlines()
    assert (status, result.status) == ("Status: converged.", nq.Status.CONVERGED)
    assert sum(map(int, filter(str.isdigit, cost.partition(" in ")[0].split()))) == result.cost
    assert float(proxy.partition("leaves ")[2].split()[0]) < 0.5
    assert error.startswith("Error: ")
    with pytest.warns(nq.ConvergenceWarning):
        capped = nq.estimate(model, var, rmse=1e-9, max_cost=2e6, method="mlqmc", seed=SEED)
    assert capped.status is nq.Status.OUT_OF_BUDGET
    assert "Status: out of budget: max_cost" in capped.explain()
    assert replace(capped, converged=True).status is nq.Status.CONVERGED
