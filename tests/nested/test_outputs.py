"""Vector losses: decisions, functions of a vector, and contributions to the shortfall."""

import math
from dataclasses import replace

import numpy as np
import pytest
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
    suite_case,
)

import nestqmc as nq
from nestqmc.suite.fixed.wider import gaussian_desks

LEVEL = 0.975
DESKS, PARTS = gaussian_desks(LEVEL)
CONTRIBUTIONS = [nq.ShortfallContribution(LEVEL, k) for k in range(4)]
LEVELS = nq.Method.preset("amlqmc", outer=nq.samplers.Sobol(), inner_size=8)
INFORMATION = nq.ValueOfInformation()


def choice(offset=0.0, lead=0.0):
    """Two independent normal benefits, of which the second is ahead by `lead` on average."""
    return problem(lambda s, z: offset + [0, lead] + s[:, None] + 2 * z, 2, 2, outputs=2)


def choice_value(lead):
    gap = stats.norm(-abs(lead), math.sqrt(2))
    return gap.mean() * gap.sf(0) + gap.var() * gap.pdf(0)


def test_the_two_treatments_value_is_found_within_its_budget():
    treatments, _, exact = suite_case("two treatments")

    def run(seed):
        return nq.estimate(treatments, INFORMATION, rmse=0.5, max_cost=5e5, seed=seed)

    assert_calibrated(run, exact, 0.5, seeds=4)


@pytest.mark.parametrize("method", ["auto", LEVELS])
def test_four_decisions_on_beta_and_gamma_inputs(method):
    decisions, _, exact = suite_case("four decisions")
    assert_agrees(nq.estimate(decisions, INFORMATION, rtol=0.01, method=method, seed=SEED), exact)


@pytest.mark.parametrize("method", ["auto", LEVELS])
@pytest.mark.parametrize(("offset", "lead"), [(0, 0), (1e9, 0.5), (0, -3)])
def test_the_value_of_information_bears_ties_offsets_and_a_clear_favourite(method, offset, lead):
    stated = choice(np.full(2, offset), lead)
    result = nq.estimate(stated, INFORMATION, rtol=0.03, method=method, seed=SEED)
    assert_agrees(result, choice_value(lead))
    assert result.bounds == (0, math.inf)


@pytest.mark.parametrize("method", ["auto", LEVELS, "mlmc"])
def test_an_expectation_takes_the_whole_vector(method):
    square = nq.Expectation(lambda g: g[:, 0] * g[:, 1] + g[:, 1] ** 2)
    result = nq.estimate(choice(np.ones(2), 2), square, rmse=0.1, method=method, seed=SEED)
    assert_agrees(result, 1 * 3 + 3**2 + 1)


def test_a_hinge_that_few_scenarios_reach_has_an_honest_error():
    skewed = problem(lambda s, z: s[:, None] + 2 * np.expm1(z - 0.5), 2, 2, outputs=2)
    hinge = nq.Expectation(lambda g: np.maximum(g.sum(axis=1) / math.sqrt(2) - 2.2, 0))
    exact = stats.norm.pdf(2.2) - 2.2 * stats.norm.sf(2.2)
    for seed in range(20 * SEED, 20 * SEED + 20):
        result = nq.estimate(skewed, hinge, max_cost=4000, seed=seed)
        assert abs(result.value - exact) <= SIGMAS * result.rmse


def test_contributions_match_the_closed_form_and_sum_to_the_shortfall():
    asked = [nq.ExpectedShortfall(LEVEL), *CONTRIBUTIONS]
    whole, *parts = nq.estimate(DESKS, asked, rmse=0.02, seed=SEED)
    for part, exact in zip(parts, PARTS, strict=True):
        assert_agrees(part, exact)
    assert_agrees(whole, PARTS.sum())
    assert sum(part.value for part in parts) == pytest.approx(whole.value, abs=whole.rmse / 10)


@pytest.mark.parametrize("output", [0, 3])
def test_a_multilevel_method_finds_a_contribution(output):
    result = nq.estimate(DESKS, CONTRIBUTIONS[output], rmse=0.1, method=LEVELS, seed=SEED)
    assert_agrees(result, PARTS[output])


@pytest.mark.parametrize("method", ["auto", "adaptive", "ml2r"])
def test_any_method_takes_the_sum(method):
    above = nq.Probability(1.0)
    result = nq.estimate(choice(np.zeros(2)), above, rmse=0.01, method=method, seed=SEED)
    assert_agrees(result, stats.norm.sf(1 / math.sqrt(2)))


def test_every_kind_of_quantity_shares_one_run():
    first = nq.Expectation(lambda g: g[:, 0])
    asked = [nq.ValueAtRisk(0.5), nq.Probability(3), INFORMATION, first, nq.ValueAtRisk(0.9)]
    exact = [3, 0.5, choice_value(1), 1, 3 + math.sqrt(2) * stats.norm.ppf(0.9)]
    stated = replace(plain := choice(np.ones(2), 1), loss=Recorded(plain.loss))
    results = nq.estimate(stated, asked, max_cost=1000, seed=SEED)
    for result, value in zip(results, exact, strict=True):
        assert_agrees(result, value)
        assert result.rmse < 0.01
    # Each result has all the rounds' evaluations in it.
    assert len({result.levels[1].cost for result in results}) == 1
    assert 500 < results[0].levels[1].cost < results[0].cost == stated.loss.evaluations <= 1000


def test_a_table_of_draws_has_its_own_value_of_information():
    rows = np.random.default_rng(SEED).standard_normal((2000, 3))
    draws = nq.NestedProblem.from_table(
        rows, inner_dim=3, loss=lambda s, z: s[:, None] + z, outputs=3
    )
    exact = rows.max(axis=1).mean() - rows.mean(axis=0).max()
    assert_agrees(nq.estimate(draws, INFORMATION, rmse=0.01, seed=SEED), exact)


def test_many_outputs_have_their_contributions():
    loadings = np.linspace(-1, 2, 200)
    book = problem(lambda s, z: (s[:, None] + 0.5 * z) * loadings, outputs=200)
    beyond = stats.norm.pdf(stats.norm.ppf(LEVEL)) / (1 - LEVEL)
    asked = [nq.ShortfallContribution(LEVEL, k) for k in (0, 199)]
    for result, k in zip(nq.estimate(book, asked, rtol=0.01, seed=SEED), (0, 199), strict=True):
        assert_agrees(result, beyond * loadings[k])


def test_more_outputs_than_fits_share_principal_components():
    loadings = np.linspace(-1, 2, 60)
    book = problem(lambda s, z: (s[:, None] + 0.5 * z) * loadings, outputs=60)
    square = nq.Expectation(lambda g: np.square(g).sum(axis=1))
    result = nq.estimate(book, square, max_cost=600, seed=SEED)
    assert_agrees(result, loadings @ loadings)
    assert result.value == pytest.approx(
        loadings @ loadings, abs=SIGMAS * result.levels[0].std_error
    )


def test_a_quiet_sum_of_loud_desks_has_a_fit_of_its_own():
    def desks(s, z):
        hedge = 1e3 * np.sin(9 * s[:, 1:] * z[..., 0])
        return np.stack([s[:, :1] + z[..., 0] + hedge, -hedge], axis=2)

    asked = [nq.ExpectedShortfall(LEVEL), *CONTRIBUTIONS[:2]]
    whole, *parts = nq.estimate(problem(desks, 2, outputs=2), asked, max_cost=2000, seed=SEED)
    assert_agrees(whole, stats.norm.pdf(stats.norm.ppf(LEVEL)) / (1 - LEVEL))
    assert whole.rmse < 0.01 < 1 < parts[1].rmse
    assert abs(parts[1].value) < SIGMAS * parts[1].rmse


def test_a_tiny_desk_has_an_error_bar_on_its_own_scale():
    desks = problem(lambda s, z: (s[:, None] + z) * [1, 1e-6], outputs=2)
    result = nq.estimate(desks, CONTRIBUTIONS[1], max_cost=500, seed=SEED)
    assert_agrees(result, 1e-6 * stats.norm.pdf(stats.norm.ppf(LEVEL)) / (1 - LEVEL))
    assert result.rmse < 0.02 * result.value


def test_a_ratio_whose_denominator_nears_zero_is_as_good_as_plain_mlqmc():
    slope, ratio, exact = suite_case("design gradient")
    results = runs(slope, ratio, 5, max_cost=2**16)
    assert_honest(results, exact)
    # Plain antithetic MLQMC errs by 0.001 on sixteen times the budget.
    assert np.median([r.rmse for r in results]) < 2 * 0.001 * 4


def test_level_statistics_show_the_antithetic_rate_of_a_maximum():
    method = nq.Method.preset("mlmc", coupling="antithetic", inner_size=16)
    options = {"method": method, "levels": range(1, 5), "n": 8192, "seed": SEED}
    found = nq.level_statistics(choice(np.zeros(2), 0.5), INFORMATION, **options)
    # Giles and Goda's 3/2. The first levels fall short of it by under a tenth.
    assert abs(found.beta - 1.5) <= SIGMAS * found.beta_error + 0.1


@pytest.mark.parametrize(
    ("options", "quantity", "method", "cause"),
    [
        ({}, INFORMATION, "auto", "outputs=2 or more"),
        ({"outputs": 1}, INFORMATION, "auto", "outputs=2 or more"),
        ({}, CONTRIBUTIONS[0], "auto", "stated with outputs="),
        ({"outputs": 3}, CONTRIBUTIONS[3], "auto", "output is 3, past the limit of 2"),
        ({"outputs": 2}, INFORMATION, "ml2r", "ML2R .* vector's ValueOfInformation"),
        ({"outputs": 2}, CONTRIBUTIONS[0], "adaptive", "Adaptive .* ShortfallContribution"),
        ({"outputs": 2}, nq.Expectation(np.max), "regression", "Regression .* Expectation"),
    ],
)
def test_what_cannot_be_estimated_is_refused_at_once(options, quantity, method, cause):
    with pytest.raises(ValueError, match=cause):
        nq.estimate(never_sampled(**options), quantity, rmse=1, max_cost=1e6, method=method)


def test_too_many_outputs_are_refused():
    with pytest.raises(ValueError, match="outputs is 1025, past the limit of 1024"):
        never_sampled(outputs=1025)


@pytest.mark.parametrize(
    ("outputs", "loss", "f", "cause"),
    [
        (None, lambda s, z: z, np.asarray, "state the problem with outputs=3"),
        (2, lambda s, z: z, lambda g: g[:, 0], r"loss returned shape \(\d+, \d+, 3\)"),
        (3, lambda s, z: z[..., 0], lambda g: g[:, 0], r"loss returned shape \(\d+, \d+\)"),
        (3, lambda s, z: z, np.exp, "f returned shape"),
        (3, lambda s, z: z, lambda g: g.max(axis=0), "f returned shape"),
    ],
)
def test_a_wrong_shape_is_refused_on_the_first_few_rows(outputs, loss, f, cause):
    spent = []
    with pytest.raises(ValueError, match=cause):
        nq.estimate(
            problem(loss, inner_dim=3, outputs=outputs),
            nq.Expectation(f),
            rmse=1e-6,
            progress=lambda cost, _: spent.append(cost),
        )
    assert max(spent, default=0) < 1000
