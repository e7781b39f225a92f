"""Each of the estimator's safeguards, on an input that goes wrong without it."""

import math
from dataclasses import fields, replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from support import SEED, SIGMAS, assert_agrees, assert_mean, problem, runs

import nestqmc as nq
from nestqmc.kernels.ridges import HINGE, LINEAR, STEP
from nestqmc.nested.estimator import allocation, proxy, training
from nestqmc.nested.estimator.correction import Corrections, Estimate, correct, proxy_term
from nestqmc.nested.estimator.density import fit_density, mixture, tail_ratios
from nestqmc.nested.estimator.design import Designer
from nestqmc.nested.estimator.functionals import Mean, Outcomes, Probability, Quantile
from nestqmc.nested.estimator.growth import _pruned, grow
from nestqmc.nested.estimator.laws import law_of
from nestqmc.nested.estimator.network import Network, Rows, adjust, adjust_directions, constant
from nestqmc.nested.estimator.outputs import functional_of
from nestqmc.nested.estimator.search import tail_points
from nestqmc.nested.estimator.store import Store


@pytest.fixture
def rng():
    return np.random.default_rng(SEED)


def combined(*rounds):
    """Return the estimate from some rounds, each a cost, a value and an error."""
    zeros = dict.fromkeys((x.name for x in fields(Estimate)), 0)
    parts = [
        SimpleNamespace(cost=cost, estimates=[Estimate(**zeros | {"value": value, "error": error})])
        for cost, value, error in rounds
    ]
    return Store(None, None, 0, rounds=parts).combined(0, [0])


def test_an_early_round_that_was_lucky_counts_only_for_its_cost():
    found = combined((100, 1.0, 1e-6), (900, 2.0, 0.5))
    assert found.value == pytest.approx(1.9)
    assert found.error > 0.4


def test_an_early_round_that_the_last_contradicts_is_left_out():
    assert combined((500, 0.0, 0.1), (500, 5.0, 0.1)).value == pytest.approx(5, abs=0.01)


def corrected(functional, pool, h, pairs, exact=False, chances=None):
    """Return the estimate from one level of scenarios, drawn from the pool's own law."""
    n, chances = len(h), np.ones(len(h)) if chances is None else chances
    blocks = {1: pairs.reshape(n, 1, 2, -1)}
    design = np.full(n, 1 / n), chances[:, None], np.arange(n) % 16
    sample = Corrections(h.reshape(n, -1), blocks, np.zeros((n, 0, blocks[1].shape[3])), *design)
    pool = Outcomes(pool.reshape(len(pool), -1), np.full(len(pool), 1 / len(pool)), exact)
    return correct(functional.fitted(pool, [sample]), pool, [sample], 0)[0]


def normal_scores(n):
    return stats.norm.ppf((np.arange(n) + 0.5) / n)


def test_skewed_terms_are_covered_although_a_sample_lacks_the_largest(rng):
    mean, covered = Mean(nq.Expectation(np.positive), None), 0
    for _ in range(600):
        g = rng.lognormal(0, 1.5, 64)
        found = corrected(mean, np.zeros(64), np.zeros(64), np.c_[g, g])
        covered += abs(found.value - math.exp(1.5**2 / 2)) < 2.14 * found.error
    # The replicates' scatter alone covers 84%.
    assert covered >= stats.binom.ppf(1e-4, 600, 0.91)


def test_noise_is_not_taken_for_a_misfit(rng):
    misfits = []
    for _ in range(200):
        h = rng.standard_normal(128)
        pairs = h[:, None] + 10 * rng.standard_normal((128, 2))
        misfits.append(corrected(Quantile(0.9), normal_scores(4096), h, pairs).misfit)
    # The product of two residuals is positive in half of all samples.
    assert np.count_nonzero(misfits) <= stats.binom.isf(1e-4, 200, 0.25)


def test_a_small_misfit_is_seen_although_no_scenario_crosses_the_threshold(rng):
    h = rng.standard_normal(256)
    found = corrected(Probability(0), normal_scores(2**16), h, np.c_[h, h] + 1e-4)
    # A standard normal has the density 0.4 there.
    assert found.value - 0.5 == pytest.approx(4e-5, abs=SIGMAS * found.error)
    assert 0 < found.error < 2e-5


def test_an_atom_of_the_proxy_beside_the_threshold_counts_as_bias(rng):
    # A tenth of h lies just below the threshold, and of g just above it.
    pool = np.r_[normal_scores(3686), np.full(410, -0.002)]
    h = rng.choice(pool, 512)
    pairs = h[:, None] + 0.004 + 0.05 * rng.standard_normal((512, 2))
    found = corrected(Probability(0), pool, h, pairs)
    assert abs(found.value - 0.55) < SIGMAS * found.rmse


def test_a_quantile_on_a_step_of_the_proxy_is_as_unsure_as_the_step_is_long(rng):
    g = rng.standard_normal(4096)
    pairs = g[:, None] + 0.02 * rng.standard_normal((4096, 2))
    found = corrected(Quantile(0.9), normal_scores(2**16).round(1), g.round(1), pairs)
    assert found.bias > 0.25 * abs(1.3 - stats.norm.ppf(0.9))


def test_the_noise_on_an_atom_is_a_bias_of_the_first_order(rng):
    # The atom at 0 holds the levels from 0.5 to 0.92, so noise lifts the quantile by its own size.
    h = rng.standard_normal(2**17)
    g = np.where((h > 0) & (h < 1.4), 0, h)
    pairs = g[:, None] + 0.01 * rng.standard_normal((len(g), 2))
    found = corrected(Quantile(0.9), normal_scores(2**16), h, pairs)
    assert abs(found.value) < found.bias + SIGMAS * found.error


def test_the_row_that_decides_a_tables_quantile_has_its_own_noise(rng):
    g = np.arange(20.0)
    pairs = np.c_[g, g]
    pairs[18] += 0.3, -0.3
    assert corrected(Quantile(0.93), g, g, pairs, exact=True).error > 0.2


def test_smoothing_that_does_not_cancel_counts_as_bias(rng):
    errors = []
    for _ in range(300):
        g = 3 * rng.standard_normal(128)
        pairs = g[:, None] + 6 * rng.standard_normal((128, 2))
        found = corrected(Quantile(0.9), 0.3 * normal_scores(4096), g / 10, pairs)
        errors.append((found.value - 3 * stats.norm.ppf(0.9)) / found.rmse)
    assert np.mean(np.square(errors)) < stats.chi2.isf(1e-4, 300) / 300


def test_a_few_large_misfits_do_not_stop_the_smoothing_from_cancelling(rng):
    values = []
    for _ in range(40):
        h = rng.standard_normal(1024)
        pairs = (h - 30 * (rng.random(1024) < 0.02))[:, None] + 2 * rng.standard_normal((1024, 2))
        values.append(corrected(Quantile(0.9), normal_scores(4096), h, pairs).value)
    assert_mean(values, stats.norm.isf(0.1 / 0.98))


def test_a_bin_in_which_nothing_happened_is_not_taken_to_be_quiet(rng):
    h = np.linspace(0, 1, 512)
    spread = proxy.residual_scale(h, rng.standard_normal(512) * (h > 15 / 16))
    assert spread(np.array([0.9])) > 0.1


def test_the_residuals_may_grow_beyond_the_data(rng):
    h = rng.uniform(1, 2, 512)
    spread = proxy.residual_scale(h, 0.1 * h * rng.standard_normal(512))
    assert spread(np.array([20.0])) > 0.1 * 20 / 3


def test_a_fit_to_the_inner_means_is_not_extrapolated(rng):
    x = np.vstack([np.ones(512), rng.uniform(-1, 1, 512)])
    blank = proxy.Fit(0, 1, constant(2, 0))
    fit = proxy.fit_residual(blank, x, x[1] ** 2 + 0.01 * rng.normal(size=512), np.ones(512), rng)
    assert fit(np.array([[1], [0.5]])) == pytest.approx(0.25, abs=0.05)
    assert abs(fit(np.array([[1], [10.0]]))) < 1.1


def regression(x, target):
    x = np.vstack([np.ones(len(target)), x])
    return Rows(x, target, np.ones(len(target)), x**2, np.empty((0, 0)))


def test_a_weight_is_not_added_to_mend_one_large_residual(rng):
    x, target = rng.standard_normal((4, 500)), rng.standard_normal(500)
    x[:, 0], target[0] = (8, 0, 0, 0), 1000
    rows = regression(x, target)
    start = adjust(constant(5, 0), rows, 3)
    assert (grow(start, rows, 64, rng, linear=True) or start).size() == 1


def test_a_bend_in_the_inner_normals_is_not_added_for_a_few_noisy_rows(rng):
    bends = 0
    for _ in range(40):
        z = rng.standard_normal((2, 500))
        rows = regression(z, rng.standard_normal(500) * np.where(z[0] > 2, 10, 1))
        start = adjust(constant(1, 2), rows, 3)
        bends += np.isin((grow(start, rows, 64, rng) or start).kinds, (HINGE, STEP)).any()
    # Without White's variance, nearly every fit has one.
    assert bends <= stats.binom.isf(1e-4, 40, 0.4)


def fitted(x, values, rng):
    n, x = len(values), np.vstack([np.ones(len(values)), x])
    blank = proxy.Fit(0, 1, constant(len(x), 0))
    return proxy.fit_control(blank, x, values, np.ones(n), np.zeros(n, int), np.empty((0, 0)), rng)


def test_a_good_fit_is_not_given_up_for_a_worse_one(monkeypatch, rng):
    x = rng.standard_normal((2, 200))
    good, columns = fitted(x, x.sum(axis=0), rng), np.vstack([np.ones(200), x])
    # Pruning can do this when the normal equations of an exact fit are singular.
    monkeypatch.setattr(proxy, "grow", lambda *_: constant(3, 0))
    data = columns, x.sum(axis=0), np.ones(200), np.zeros(200, int), np.empty((0, 0))
    again = proxy.fit_control(good, *data, rng)
    assert again(columns) == pytest.approx(x.sum(axis=0), abs=1e-3)


def test_rows_from_far_out_in_heavy_tails_do_not_spoil_a_fit():
    case = nq.suite.case("Pareto sum")
    errors = [r.rmse for r in runs(case.problem, case.quantity, 7, max_cost=1024)]
    # If all the groups of a search count alike, it is a sixth.
    assert np.median(errors) < case.exact / 12


def test_a_line_is_not_fitted_by_bends(rng):
    for _ in range(4):
        x = rng.standard_exponential((3, 200)) ** 2
        far = np.array([[1], [-50], [-50], [-50.0]])
        assert fitted(x, x.sum(axis=0), rng)(far) == pytest.approx(-150, rel=1e-3)


def test_a_mean_is_fitted_where_its_function_is_not_flat():
    hinge = Mean(nq.Expectation(lambda g: np.maximum(g, 0)), None)
    assert hinge.local_weights(np.array([-5.0, 0, 5]), 0, 1).tolist() == [0, 1, 1]


def test_the_densities_shares_move_to_where_the_large_terms_lay():
    densities, squares = np.ones((6, 400)), np.zeros((1, 400))
    densities[:, :100], squares[0, :100] = [[0], [4], [0], [0], [0], [1]], 1
    assert allocation.best_shares(densities, np.full(400, 1 / 400), squares)[1] > 0.5


def test_a_density_keeps_noise_out_of_the_coordinates_that_do_not_matter(rng):
    strays = []
    for _ in range(15):
        x = tail_points(4096, 200, rng.integers(2**60))[0]
        x[::2] = rng.standard_normal((2048, 200)) + 3 * np.eye(1, 200)
        ratios = 2 / (1 / tail_ratios(x) + np.exp(3 * x[:, 0] - 4.5))
        centre = fit_density(x.T, ratios, 1.0 * (x[:, 0] > 3), 1.5, [1], rng).centres[-1]
        strays.append(np.linalg.norm(centre[1:]))
    # One factor of shrinkage for all the coordinates leaves 1.6.
    assert np.median(strays) < 1.2


def test_a_good_density_is_not_lost_in_the_next_fit(rng):
    good, kept = mixture(4.2 * np.eye(12, 40), np.ones(12)), []
    for _ in range(20):
        x, ratios = good.draw(rng.standard_normal((41, 4096)))
        density = fit_density(x, ratios, 1.0 * (x[:12].max(axis=0) > 4), 1.5, [1, 4], rng, good)
        kept.append(np.sum(density.centres[:, :12].max(axis=0) > 3))
    assert np.median(kept) >= 10


def test_noise_is_not_taken_for_a_misfit_where_a_link_bends(rng):
    g = np.zeros((512, 2))
    square = nq.Expectation(lambda g: (g**2).sum(axis=1))
    functional = functional_of(square, 2, None, Outcomes(g, np.ones(512)))
    found = corrected(functional, g, g, rng.standard_normal((512, 2, 2)))
    assert found.misfit < 0.5


@pytest.mark.usefixtures("useless_proxy")
def test_an_outlier_that_the_rounds_cannot_meet_is_in_the_error_bar():
    model = problem(lambda s, z: s[:, :1] + z[..., 0] + 1e5 * (s[:, 1:] > 4.3), 2)
    results = runs(model, nq.Expectation(np.positive), 5, max_cost=4096)
    assert np.median([abs(r.value - 1e5 * stats.norm.sf(4.3)) / r.rmse for r in results]) < SIGMAS


def test_an_inner_outlier_that_no_density_follows_is_in_the_error_bar():
    def loss(s, z):
        return s + z[..., 0] + 1e6 * (z[..., 1] > 4.3) * (np.sin(99 * z[..., 2]) > 0)

    options = {"max_cost": 4096, "method": nq.Method(proxy=nq.Proxy())}
    results = runs(problem(loss, 1, 3), nq.Expectation(np.positive), 12, **options)
    # The search meets it in about half of the runs, and the rounds all but never.
    assert any(abs(r.value - 5e5 * stats.norm.sf(4.3)) < 2 * SIGMAS * r.rmse for r in results)


def test_an_exact_fit_still_allows_for_an_outcome_beyond_the_search():
    # No run of this size could tell it from the same problem with a rare jump.
    (result,) = runs(problem(lambda s, z: s + z[..., 0]), nq.Probability(1), 1, max_cost=300)
    assert result.std_error > 1 / 3000


def test_the_pool_is_rotated_onto_the_proxys_gradient():
    model = problem(lambda s, z: s.sum(axis=1, keepdims=True) / 6 + z[..., 0], 36)
    (result,) = runs(model, nq.Probability(0.3), 1, max_cost=1500)
    # Unrotated points leave 10⁻³.
    assert result.levels[0].std_error < 2e-4


def dense_direction(rng, dim):
    return (way := rng.standard_normal((dim, 1))) / np.linalg.norm(way)


def test_a_far_tail_in_many_dimensions_is_reached_along_the_proxys_gradient(rng):
    way, level = dense_direction(rng, 40), 1 - 1e-7
    model = problem(lambda s, z: s @ way + z[..., 0], 40)
    for result in runs(model, nq.ValueAtRisk(level), 4, max_cost=8192):
        assert_agrees(result, stats.norm.ppf(level))
        # A density that is placed by the points alone leaves 10⁻², or no error bar.
        assert result.levels[0].std_error < 1e-3


def test_a_loss_that_depends_a_little_on_each_of_many_factors_is_fitted(rng):
    way = dense_direction(rng, 300)
    model = problem(lambda s, z: s @ way + z[..., 0], 300)
    (result,) = runs(model, nq.ValueAtRisk(0.995), 1, max_cost=8192)
    assert_agrees(result, stats.norm.ppf(0.995))
    # Weights that are added one by one leave 0.04.
    assert result.rmse < 0.005


def test_many_points_in_a_tail_do_not_place_a_density_if_one_has_all_their_weight():
    h = np.r_[normal_scores(4000), np.linspace(5, 6, 20)]
    law = law_of(h, np.r_[np.full(4000, 1 / 4000), 1e-7, np.full(19, 1e-20)])
    target = Quantile(1 - 1e-7).importance_target(law, h, 5)
    assert target.mean() == pytest.approx(1 / 20, abs=1e-3)


def hinge_and_line(rng, slopes):
    """Return a network with fixed linear weights and a hinge in one feature, and its own rows."""
    x = np.vstack([np.ones(2000), rng.standard_normal((len(slopes), 2000))])
    weights = np.array([np.r_[0, slopes], np.eye(len(x))[1]])
    free = np.arange(len(x)) < [[1], [2]]
    network = Network(len(x), weights, np.ones(2), np.array([LINEAR, HINGE]), free)
    return network, Rows(x, network(x), np.ones(2000), x**2, np.empty((0, 0)))


def test_ridge_regression_leaves_a_unit_of_one_feature_alone(rng):
    network, rows = hinge_and_line(rng, np.zeros(100))
    rows = replace(rows, target=rows.target + dense_direction(rng, 100)[:, 0] @ rows.x[1:])
    moved = adjust_directions(network, rows)
    assert np.array_equal(moved.weights[1], network.weights[1])
    assert rows.residuals(moved).std() < rows.residuals(network).std() / 2


def test_pruning_does_not_fit_again_what_fixed_linear_weights_explain(rng):
    network, rows = hinge_and_line(rng, [2.0])
    assert _pruned(network, rows, 0).heights == pytest.approx([1, 1])


def test_the_edge_of_a_jump_that_the_proxy_rounds_off_is_sampled():
    case = nq.suite.case("crash in one asset")
    results = runs(case.problem, case.quantity, 64, max_cost=4096)
    covered = sum(abs(r.value - case.exact) < 2.14 * r.rmse for r in results)
    # Without a density for steep places, 76% are covered.
    assert covered >= stats.binom.ppf(1e-3, 64, 0.95)


def test_a_quantile_on_an_atom_that_rounding_blurs_is_not_smoothed_off_it(rng):
    g = np.round(3 * normal_scores(8192)) + 1e-12 * rng.standard_normal(8192)
    pool = Outcomes(rng.permutation(g)[:, None], np.full(8192, 1 / 8192))
    for level in np.linspace(0.935, 0.965, 7):
        assert proxy_term(Quantile(level), pool)[0] == pytest.approx(5)


def test_a_misfit_that_only_the_first_round_met_is_known_to_the_third(monkeypatch):
    rounds, outliers, design, find = [], [], Designer.round, Designer._outliers
    monkeypatch.setattr(Designer, "round", lambda *x: rounds.append(design(*x)) or rounds[-1])
    monkeypatch.setattr(Designer, "_outliers", lambda *x: outliers.append(find(*x)) or outliers[-1])

    def loss(s, z):
        # A spike so thin that one scenario of the first round lies in it, and no other.
        y = rounds[0].scenarios()[0].ravel() if rounds else np.array([np.inf])
        return s + 9 * (s == y[np.abs(y + 0.5).argmin()]) + z[..., 0]

    runs(problem(loss), nq.Probability(1), 1, max_cost=2**14)
    second, third = (x.changes[0] @ x.weights for x in outliers[1:])
    # The second round did not meet it, so it is thought to be rarer.
    assert second / 100 < third < second


def test_heavy_residuals_get_a_density_although_the_control_variate_dwarfs_them():
    def loss(s, z):
        return s + 1e3 * z[..., 0] + np.exp(1.5 * z[..., 1]) * z[..., 2] * z[..., 3]

    results = runs(problem(loss, 1, 4), nq.ValueAtRisk(0.9), 3, max_cost=4096)
    assert any("InnerImportance" in r.method for r in results)


def test_inner_points_are_added_where_the_last_round_showed_a_bias():
    case = nq.suite.draw("discrete losses", 2)
    # With the inner size that the variance alone asks for, it is 10⁻⁴ of the value.
    results = runs(case.problem, case.quantity, 4, max_cost=2**14)
    assert min(r.rmse for r in results) < 3e-5 * abs(case.exact)


def test_a_thinned_regression_keeps_the_outliers(rng):
    n, values = 20_000, np.zeros(20_000)
    values[::1000] = 50
    rows = training.Evaluations(None, np.ones((n, 1)), values, np.zeros(n, int), np.ones(n), None)
    trainer = SimpleNamespace(most_rows=1024, rng=rng)
    kept = training.Trainer._thinned(
        trainer, rows, np.ones(n, bool), proxy.Fit(0, 1, constant(1, 0))
    )
    assert kept[::1000].all()
    assert kept.sum() < 1300


def test_a_pool_resolves_a_rare_tail_beyond_a_gap():
    h, weights = np.r_[normal_scores(512), np.full(512, 1e6)], np.repeat([1, 1e-6], 512) / 512
    value, error = proxy_term(Probability(1e3), Outcomes(h[:, None], weights))
    assert np.linalg.norm(error) < value / 100


@pytest.mark.parametrize(
    ("functional", "exact"), [(Probability(0.5), stats.norm.sf(0.5)), (Quantile(0.7), 0.5244005127)]
)
def test_smoothing_lowers_a_pools_error_and_states_it(functional, exact, rng):
    plain, smoothed, stated = [], [], []
    for _ in range(64):
        h = nq.samplers.Sobol().normal(16, 2**11, 2, seed=rng).sum(axis=2).T.ravel() / 2**0.5
        plain.append(np.quantile(h, 0.7) if isinstance(functional, Quantile) else np.mean(h > 0.5))
        value, error = proxy_term(functional, Outcomes(h[:, None], np.full(len(h), 1 / len(h))))
        smoothed.append(value)
        stated.append(np.linalg.norm(error))
    before, after = np.abs(np.array([plain, smoothed]) - exact)
    assert np.linalg.norm(after) < 0.7 * np.linalg.norm(before)
    assert np.sum(after < 2.14 * np.array(stated)) >= stats.binom.ppf(1e-4, 64, 0.95)


def test_a_pool_with_no_point_in_the_tail_does_not_claim_to_be_exact():
    h = normal_scores(2**12)
    _, error = proxy_term(Probability(6), Outcomes(h[:, None], np.full(len(h), 1 / len(h))))
    assert np.linalg.norm(error) > 0.5 / len(h)


def test_a_quantile_on_a_narrow_peak_allows_for_the_misfit():
    def bias(peak):
        h = np.r_[normal_scores(2**12), peak * normal_scores(2**12)]
        law, level = law_of(h, np.full(len(h), 1 / len(h))), Quantile(0.7)
        at = level.threshold(law)
        return level.atom_bias(law.coarsened(at), at, 0.1, 0, 1e-3)

    # If g has an atom at 0, the quantile of h is 1.28e-3 too high.
    assert 0.4e-3 < bias(1e-3) < 2e-3
    assert bias(1) == 0


def test_a_smoothed_quantile_does_not_lean_to_the_point_below_it():
    h = normal_scores(2**12)
    value, _ = proxy_term(Quantile(0.5), Outcomes(h[:, None], np.full(len(h), 1 / len(h))))
    assert abs(value) < np.abs(h).min() / 10


def test_points_that_fall_unevenly_are_not_taken_for_an_atom(rng):
    laws = [law_of(rng.standard_normal(2**14), np.full(2**14, 2.0**-14)) for _ in range(64)]
    found = [Probability(0.5).atom_bias(x.coarsened(0.5), 0.5, 0.05, 0, 0.01) for x in laws]
    assert np.median(found) == 0


def test_a_deciding_row_whose_means_agree_by_chance_is_as_noisy_as_its_neighbours():
    law = law_of(np.arange(10.0), np.full(10, 0.1))
    means = law.values[:, None] + np.array([1e-6, -1e-6, 2e-6, 0])
    assert Quantile(0.85).single_row_error(law, 8.0, means, noise=0.01) == 0.01
