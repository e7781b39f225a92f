"""Quantities of one output or of a function of g, and functions of several quantities."""

import math
import pickle
import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import (
    SEED,
    SIGMAS,
    Recorded,
    assert_agrees,
    assert_calibrated,
    assert_honest,
    never_sampled,
    problem,
    runs,
    stop_at,
    suite_case,
)

import nestqmc as nq
from nestqmc.nested.estimator import growth, links, proxy
from nestqmc.nested.estimator.network import Rows, constant
from nestqmc.suite.fixed.wider import exposure_profile

Z = stats.norm.ppf(0.95)
MEAN = nq.Expectation(np.positive)


def noise(z):
    """Return noise that no sum of a few ridge functions removes."""
    return z[..., :1] * np.sign(np.sin(9 * z[..., 1:]))


def pair(first, second):
    """Return a problem whose two outputs are linear in two normals, and share their noise."""
    return problem(lambda s, z: (s @ np.c_[first, second])[:, None] + noise(z), 2, 2, outputs=2)


def change(kind=nq.ValueAtRisk, parameter=0.95):
    return nq.Derived(lambda a, b: b - a, kind(parameter, of=0), kind(parameter, of=1))


@pytest.mark.parametrize(
    ("of", "deviation"), [(0, 1), (np.int64(1), 5), (lambda g: g[:, 1] - 3 * g[:, 0], 4)]
)
def test_each_measure_is_of_the_output_or_the_function_given(of, deviation):
    asked = [
        nq.Probability(2, of=of),
        nq.ValueAtRisk(0.95, of=of),
        nq.ExpectedShortfall(0.95, of=of),
    ]
    exact = stats.norm.sf(2 / deviation), deviation * Z, deviation * stats.norm.pdf(Z) / 0.05
    (found,) = runs(pair([1, 0], [3, 4]), asked, 1, max_cost=4096)
    for result, value in zip(found, exact, strict=True):
        assert_agrees(result, value)
        assert result.rmse < 0.15 * value


def test_the_largest_output_is_not_raised_by_the_inner_noise():
    model = problem(
        lambda s, z: s[:, None] + 3 * z * np.sign(np.sin(9 * z[..., ::-1])), 2, 2, outputs=2
    )
    worst = nq.ValueAtRisk(0.9, of=lambda g: g.max(axis=1))
    assert_honest(runs(model, worst, 6, max_cost=2**13), stats.norm.ppf(0.9**0.5))


def test_an_atom_is_noticed_in_an_output_of_other_units():
    def loss(s, z):
        return np.stack([1e-6 * (s + z[..., 0]), np.maximum(s, 0) + 0.1 * noise(z)[..., 0]], axis=2)

    asked = [nq.Probability(0, of=0), nq.Probability(0, of=1)]
    ((plain, atom),) = runs(problem(loss, 1, 2, outputs=2), asked, 1, max_cost=2**15)
    assert plain.converged
    assert "atom" in atom.message


def test_a_function_of_a_scalar_g_may_work_in_place():
    def negated(g):
        g *= -1
        return g

    model = problem(lambda s, z: 3 + s + z[..., 0])
    assert_agrees(runs(model, nq.ValueAtRisk(0.95, of=negated), 1, max_cost=1000)[0], Z - 3)
    vector = nq.ValueAtRisk(0.95, of=lambda g: negated(g)[:, 1])
    assert_agrees(runs(pair([1, 0], [0, 2]), vector, 1, max_cost=2000)[0], 2 * Z)


def test_a_link_reads_one_output_only_if_that_is_all_that_it_depends_on():
    g = np.random.default_rng(SEED).standard_normal((1000, 5))
    rare = nq.Expectation(lambda g: np.where(g[:, 0] > 9, 1, g[:, 3]))
    link = links.Function(rare, 5, None)
    assert link.narrowed(g, g).only == 3
    assert link.narrowed(g, np.r_[g, [[10, 0, 0, 0, 0]]]).only is None


def test_a_profile_comes_from_one_run():
    cases = exposure_profile(6)
    # A quarter of this buys some 120 scenarios in the last round, which can miss a misfit.
    (found,) = runs(cases[0].problem, [x.quantity for x in cases], 1, max_cost=2**14)
    for result, case in zip(found, cases, strict=True):
        assert_agrees(result, case.exact)
    assert np.median([r.rmse / r.value for r in found]) < 0.01


def test_an_output_is_fitted_on_the_few_columns_that_it_depends_on():
    rng = np.random.default_rng(SEED)
    walk = rng.standard_normal((40, 3000)).cumsum(axis=0) / np.sqrt(np.arange(1, 41))[:, None]
    x = np.vstack([np.ones(3000), walk, z := rng.standard_normal(3000)])
    values, ones = np.maximum(walk[20] + z / 2, 0), np.ones(3000)
    rest = ones, np.zeros(3000, int), np.empty((0, 0)), rng
    fit = proxy.fit_control(proxy.Fit(0, 1, constant(41, 1)), x, values, *rest, screen=True)
    sizes = np.abs(fit.control.weights[:, 1:41]).sum(axis=0)
    assert sizes[20] > 0.99 * sizes.sum()
    dense = Rows(x, np.diff(walk, axis=0).T @ np.resize([1, -1], 39) * 9, ones, x**2, None)
    assert growth.few_columns(constant(41, 1), dense) is None


def test_many_outputs_share_the_fits_of_a_few():
    rng = np.random.default_rng(SEED)
    values = 5 + rng.standard_normal((500, 3)) @ rng.lognormal(0, 2, (3, 300))
    found = proxy.unfitted(values, np.ones(500, bool), np.eye(300), 1)
    assert np.count_nonzero(found.basis) == found.basis.shape[1] == 3
    assert found.offset + values @ found.basis @ found.loadings == pytest.approx(values, rel=1e-6)


@pytest.mark.parametrize("kind", [nq.Probability, nq.ValueAtRisk, nq.ExpectedShortfall])
def test_a_bump_is_found_to_the_same_share_however_small(kind):
    def measure(deviation):
        if kind is nq.Probability:
            return stats.norm.sf(0.95 / deviation)
        return deviation * (Z if kind is nq.ValueAtRisk else stats.norm.pdf(Z) / 0.05)

    def share(bump):
        # The bump turns the direction too, so it varies among the scenarios at the threshold.
        exact = measure(math.hypot(1 + bump, 2)) - measure(math.hypot(1, 2))
        assert_honest(
            found := runs(pair([1, 2], [1 + bump, 2]), change(kind), 3, max_cost=4096), exact
        )
        return np.median([r.rmse for r in found]) / exact

    # Errors that did not cancel would make the ratio 100.
    assert share(1e-4) < 4 * share(1e-2) < 4


@pytest.mark.parametrize("name", ["volatility bump, tiny", "Ishigami index"])
def test_a_derived_tolerance_is_met(name):
    model, quantity, exact = suite_case(name)

    def run(seed):
        return nq.estimate(model, quantity, rtol=0.02, seed=seed, workers=1)

    assert_calibrated(run, exact, 0.02 * exact, 5)


def test_the_samples_go_to_the_part_that_makes_the_error():
    low, high = nq.ValueAtRisk(0.01), nq.ValueAtRisk(0.99)
    model = problem(lambda s, z: s + noise(z)[..., 0], 1, 2)
    campaign = nq.Campaign(
        model, nq.Derived(lambda a, b: a / 1e3 + b, low, high), max_cost=8192, seed=SEED
    )
    while request := campaign.ask():
        s = request.scenarios
        campaign.tell(request.ids, s[:, 0] + noise(request.normals)[:, 0])
    assert np.sum(s > 2) > 3 * np.sum(s < -2)
    assert_agrees(campaign.results(), 0.999 * stats.norm.ppf(0.99))


def test_derived_results_are_the_functions_of_the_others_in_a_list():
    first, second = (difference := change()).quantities
    ratio = nq.Derived(lambda d, a: d / a, difference, first)
    asked = [ratio, second, difference, first]
    r, b, d, a = (x.value for x in runs(pair([1, 0], [1, 1]), asked, 1, max_cost=2048)[0])
    assert (d, r) == (b - a, (b - a) / a)


def test_independent_errors_add_and_equal_ones_cancel():
    model = problem(lambda s, z: s[:, None] + z[..., :2] * noise(z[..., 1:]), 2, 3, outputs=2)
    a, b = (nq.Expectation(lambda g, k=k: g[:, k]) for k in (0, 1))
    asked = [
        a,
        b,
        nq.Derived(np.subtract, a, b),
        nq.Derived(np.add, a, a),
        nq.Derived(np.subtract, a, a),
    ]
    first, second, apart, twice, none = (x.rmse for x in runs(model, asked, 1, max_cost=2048)[0])
    assert 0.5 < apart / math.hypot(first, second) < 1.5
    assert (twice, none) == pytest.approx((2 * first, 0), rel=1e-6)


def test_a_function_without_a_slope_still_has_an_error_bar():
    model = problem(lambda s, z: s + noise(z)[..., 0], 1, 2)
    (mean, square) = runs(model, [MEAN, nq.Derived(np.square, MEAN)], 1, max_cost=1000)[0]
    # The tangent alone gives 2·|mean| times the error, which may be near zero.
    assert square.bias > mean.rmse**2 / 2


def test_a_quantile_on_an_atom_is_not_smoothed_off_it():
    model = problem(lambda s, z: np.minimum(s, 1.5) + 0 * z[..., 0] + 1e-3 * z[..., 0])
    (result,) = runs(model, nq.Derived(np.subtract, nq.ValueAtRisk(0.95), MEAN), 1, max_cost=4096)
    exact = 1.5 + stats.norm.pdf(1.5) - 1.5 * stats.norm.sf(1.5)
    assert abs(result.value - exact) < SIGMAS * result.rmse < 0.05


@pytest.mark.parametrize("bump", [1, 1e-4])
def test_a_table_gives_the_change_in_its_own_quantile(bump):
    rows = np.random.default_rng(SEED).standard_normal((3000, 2)) @ [[1, 1], [0, bump]]

    def loss(s, z):
        own = noise(z[..., 2:]) * [0, bump]
        return s[:, None] + noise(z[..., :2]) + own

    table = nq.NestedProblem.from_table(rows, inner_dim=4, outputs=2, loss=loss)
    exact = np.diff(np.quantile(rows, 0.9511, axis=0, method="inverted_cdf"))[0]
    results = runs(table, change(parameter=0.9511), 6, max_cost=2**14)
    assert_honest(results, exact)
    assert np.median([r.rmse for r in results]) < 3 * bump


def test_time_steps_take_outputs_and_their_differences():
    def loss(s, z):
        return (s[:, None] + z.sum(axis=2) / z.shape[2] ** 0.5) * [1, 1.1]

    (result,) = runs(problem(loss, outputs=2, steps=2), change(), 1, max_cost=2**15)
    assert_agrees(result, 0.1 * Z)


def test_a_checkpoint_resumes_and_knows_its_functions(tmp_path):
    loss = Recorded(pair([1, 0], [1, 0.1]).loss)
    model, path = problem(loss, 2, 2, outputs=2), tmp_path / "run.json"
    options = {"max_cost": 2048, "seed": 1, "workers": 1, "checkpoint": path}

    def asked(f=lambda a, b: b - a, of=lambda g: g[:, 1]):
        return [
            nq.Derived(f, nq.ValueAtRisk(0.9, of=0), nq.ValueAtRisk(0.9, of=of)),
            nq.Probability(1),
        ]

    whole = nq.estimate(model, asked(), **options | {"checkpoint": None})
    with pytest.raises(KeyboardInterrupt):
        nq.estimate(model, asked(), progress=stop_at(1200), **options)
    for _ in range(2):
        resumed = nq.estimate(model, asked(), **options)
        assert [(r.value, r.rmse) for r in resumed] == [(r.value, r.rmse) for r in whole]
    for other in (
        asked(f=lambda a, b: a - b),
        asked(of=lambda g: -g[:, 1]),
        asked(of=1),
        asked()[::-1],
    ):
        with pytest.raises(ValueError, match="quantity"):
            nq.estimate(model, other, **options)


def test_workers_and_processes_give_the_same_bits():
    model = problem(lambda s, z: s[:, None] + np.sin(9 * z), 2, 2, outputs=2)
    worst = nq.ExpectedShortfall(0.9, of=lambda g: g.max(axis=1))
    asked = nq.Derived(lambda a, b: a / b, worst, nq.ValueAtRisk(0.9, of=0))
    options = {"workers": 1}, {"workers": 3}, {"workers": 2, "executor": "processes"}
    assert len({nq.estimate(model, asked, max_cost=1000, seed=0, **x).value for x in options}) == 1


def test_quantities_print_pickle_and_compare_as_stated():
    assert repr(nq.ValueAtRisk(0.9)) == "ValueAtRisk(level=0.9)"
    derived = nq.Derived(abs, nq.Probability(1, of=2))
    assert repr(derived) == "Derived(<built-in function abs>, Probability(threshold=1.0, of=2))"
    assert pickle.loads(pickle.dumps(derived)) == derived != nq.Derived(abs, nq.Probability(1))


VECTOR, SCALAR = never_sampled(outputs=3), never_sampled()


@pytest.mark.parametrize(
    ("model", "quantity", "message"),
    [
        (VECTOR, lambda: nq.ValueAtRisk(0.9, of=3), "of=3 names no output: the problem has 3"),
        (VECTOR, lambda: nq.Derived(abs, nq.Probability(0, of=7)), "of=7 names no output"),
        (VECTOR, lambda: nq.ValueAtRisk(0.9, of=-1), "of must be at least 0"),
        (VECTOR, lambda: nq.ValueAtRisk(0.9, of="desk"), "an output's number or a function"),
        (SCALAR, lambda: nq.ValueAtRisk(0.9, of=0), "stated with outputs="),
        (VECTOR, lambda: nq.ValueAtRisk(0.9, of=np.max), r"of returned shape \(\)"),
        (VECTOR, lambda: nq.ValueAtRisk(0.9, of=lambda g: g[0]), r"of returned shape \(3,\)"),
        (VECTOR, lambda: nq.ValueAtRisk(0.9, of=lambda g: g[:, 3]), "index 3 is out of bounds"),
        (VECTOR, lambda: [nq.Probability(0), MEAN], r"f returned shape \(5, 3\)"),
        (SCALAR, lambda: nq.Derived(lambda a, b: a, MEAN), "one number for each quantity, 1 in"),
        (SCALAR, lambda: nq.Derived(abs), "at least one quantity"),
        (SCALAR, lambda: nq.Derived(MEAN, MEAN), "f must be a function"),
        (SCALAR, lambda: nq.Derived(sum, [MEAN]), "each argument after f must be"),
        (SCALAR, lambda: nq.Derived(lambda a: [a, a], MEAN), r"Derived returned shape \(2,\)"),
        (SCALAR, lambda: nq.Derived(lambda a: None, MEAN), "must return real numbers"),
    ],
)
def test_bad_quantities_are_refused_before_any_sampling(model, quantity, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        nq.estimate(model, quantity(), max_cost=1000)


@pytest.mark.parametrize("quantity", [nq.Probability(0, of=1), nq.Derived(abs, nq.Probability(0))])
def test_other_estimators_refuse_them(quantity):
    with pytest.raises(ValueError, match='only "auto" or a Proxy'):
        nq.estimate(VECTOR, quantity, rmse=0.1, method="amlqmc")
    with pytest.raises((ValueError, TypeError), match=r"of=|quantity must be"):
        nq.level_statistics(VECTOR, quantity, method="mlqmc")
    with pytest.raises((ValueError, TypeError), match=r"of=|quantity must be"):
        nq.estimate_from_results(np.arange(99), np.arange(99), quantity)


@pytest.mark.parametrize("f", [np.log, math.log, lambda a: math.inf, lambda a: 1 / int(a > 0)])
def test_a_derived_that_is_not_finite_ends_the_run_early_and_tells_its_parts(f):
    loss = Recorded(lambda s, z: s - 5 + z[..., 0])
    with pytest.raises(ValueError, match=r"Derived is not finite at Expectation.* = -[45]\.?\d* ±"):
        nq.estimate(problem(loss), nq.Derived(f, MEAN), max_cost=2**14, seed=SEED)
    assert loss.evaluations < 2**13


def test_a_derived_at_the_edge_of_its_domain_is_doubted_or_refused():
    model, found = problem(lambda s, z: s + noise(z)[..., 0], 1, 2), []
    for seed in range(4):
        try:
            with warnings.catch_warnings(action="ignore"):
                found.append(
                    nq.estimate(
                        model, nq.Derived(np.sqrt, MEAN), max_cost=500, seed=4 * SEED + seed
                    ).message
                )
        except ValueError as error:
            found.append(str(error))
    assert sum("not finite" in x for x in found) >= 3


def test_a_derived_functions_own_exception_is_raised():
    def f(a):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        nq.estimate(problem(lambda s, z: s + z[..., 0]), nq.Derived(f, MEAN), max_cost=500)


def test_a_profile_is_plotted_with_its_band():
    (found,) = runs(pair([1, 0], [0, 2]), list(change().quantities), 1, max_cost=500)
    ax = nq.plots.profile({"PFE": found}, [0.5, 1], Figure().subplots())
    assert ax.lines[0].get_xydata().tolist() == [[0.5, found[0].value], [1, found[1].value]]
    band = {x for r in found for x in r.interval()}
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == band
    with pytest.raises(ValueError, match="one for each date"):
        nq.plots.profile(found, [1, 2, 3])
