from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import norm
from support import (
    SEED,
    SIGMAS,
    Recorded,
    assert_agrees,
    assert_calibrated,
    assert_mean,
    problem,
    runs,
)

import nestqmc as nq
from nestqmc.samplers import GPCA, Lattice, PointSet
from nestqmc.samplers.mixture import isotropic_law
from nestqmc.samplers.survey import survey

P, VaR, ES = nq.Probability, nq.ValueAtRisk, nq.ExpectedShortfall
CLAIM = problem(lambda s, z: s + 2000.0 * (z[..., 0] > 3.7))
CLAIM_TAIL = ndtr(2000 * ndtr(-3.7) - 1.5)


def defaults(y):
    return (0.5 * y[:, :1] + 0.75**0.5 * y[:, 1:] > 2).sum(axis=1, keepdims=True) * 1.0


def diagonal(y):
    return y.sum(axis=1, keepdims=True) / y.shape[1] ** 0.5


def plus_noise(s, z):
    return s + z[..., 0]


def stop_loss(k):
    return norm.pdf(k) - k * ndtr(-k)


CASES = {
    "credit pool": (
        problem(lambda s, z: 0.6 * (0.2**0.5 * s + 0.8**0.5 * z[..., 0] < ndtri(3e-4))),
        VaR(0.99),
        0.6 * ndtr((ndtri(3e-4) + 0.2**0.5 * ndtri(0.99)) / 0.8**0.5),
        1e-4,
    ),
    "one large claim": (CLAIM, P(1.5), CLAIM_TAIL, 2e-3),
    "single default": (
        problem(lambda s, z: 100.0 * (0.3 * s + 0.9 * z[..., 0] > 2.9)),
        VaR(0.99),
        100 * ndtr((0.3 * ndtri(0.99) - 2.9) / 0.9),
        7e-3,
    ),
    "lognormal noise": (
        problem(lambda s, z: s + np.exp(0.9 * z.sum(axis=2)) - np.exp(1.62), inner_dim=4),
        P(ndtri(0.95)),
        0.05,
        1e-3,
    ),
    # At most 7 defaults have probability 0.98922, and at most 8 have 0.99286.
    "default count": (problem(plus_noise, 41, scenario=defaults), VaR(0.99), 8, 0.1),
    "steps under uneven noise": (
        problem(lambda s, z: np.floor(2 * s) + (1 + 0.3 * np.tanh(s)) * z[..., 0]),
        VaR(0.99),
        4,
        0.05,
    ),
    "shortfall at a cap": (problem(lambda s, z: np.minimum(s, 1) + z[..., 0]), ES(0.95), 1, 0.02),
    "a claim in the tail alone": (
        problem(lambda s, z: s + 2e4 * (s > 2.5) * (z[..., 0] > 3.7)),
        ES(0.99),
        100 * (norm.pdf(ndtri(0.99)) + 2e4 * ndtr(-3.7) * ndtr(-2.5)),
        0.02,
    ),
    "a crash beside the bulk": (
        problem(plus_noise, 30, scenario=lambda y: y[:, :1] + 1e4 * (diagonal(y[:, 1:]) > 4.5)),
        nq.Expectation(lambda g: np.maximum(g, 0)),
        norm.pdf(0) + ndtr(-4.5) * (1e4 - norm.pdf(0)),
        2e-3,
    ),
}


def test_a_claim_in_the_tail_alone_is_found_under_any_seed():
    model, quantity, exact, _ = CASES["a claim in the tail alone"]
    # A run that never meets it is 1.3 too low, and states an error of 10⁻⁴.
    assert all(
        abs(r.value - exact) < max(SIGMAS * r.rmse, 0.5) for r in runs(model, quantity, 6, rmse=0.3)
    )


@pytest.mark.parametrize("name", CASES)
def test_rare_outcomes_and_atoms_are_right_in_five_million_evaluations(name):
    model, quantity, exact, rmse = CASES[name]
    loss = Recorded(model.loss)
    result = nq.estimate(replace(model, loss=loss), quantity, rmse=rmse, seed=SEED)
    assert_agrees(result, exact)
    assert result.cost == loss.evaluations <= 5e6


def test_a_stop_loss_that_seldom_pays():
    line, excess = (
        problem(lambda s, z: s + 0.5 * z[..., 0]),
        nq.Expectation(lambda g: np.maximum(g - 3.2, 0)),
    )
    assert_calibrated(
        lambda seed: nq.estimate(line, excess, rmse=1e-5, seed=seed), stop_loss(3.2), 1e-5, 50
    )


@pytest.mark.parametrize("method", ["mlmc", "amlqmc", "qmc", "ml2r"])
def test_a_preset_is_right_about_a_rare_claim_or_says_that_it_is_not(method):
    with pytest.warns(nq.ConvergenceWarning):
        result = nq.estimate(CLAIM, P(1.5), rmse=5e-3, method=method, max_cost=2e6, seed=SEED)
    assert abs(result.value - CLAIM_TAIL) < SIGMAS * result.rmse


def test_an_empty_tail_has_no_zero_error_bar():
    with pytest.warns(nq.ConvergenceWarning):
        result = nq.estimate(
            problem(plus_noise), ES(1 - 1e-6), rtol=0.01, method="mlmc", max_cost=2e6, seed=SEED
        )
    low, high = result.interval()
    assert low < norm.pdf(ndtri(1e-6)) * 1e6 < high


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"rotation": GPCA(), "coupling": "antithetic", "smoothing": nq.Kernel()},
        {"inner": Lattice(), "adaptivity": nq.Adaptive()},
        {"inner": PointSet(lambda m, d, rng: rng.random((m, d))), "inner_size": 128},
        {"conditioning": nq.Conditioning(), "driver": nq.Multilevel(initial_samples=64)},
    ],
    ids=lambda parts: "+".join(parts),
)
def test_inner_importance_composes(parts):
    tilted = problem(
        lambda s, z: s + z[..., 0] / 4 + 2000.0 * (z.sum(axis=2) / 2 > 3.7), inner_dim=4
    )
    loss, method = Recorded(tilted.loss), nq.Method(inner_importance=nq.InnerImportance(), **parts)
    result = nq.estimate(replace(tilted, loss=loss), P(1.5), rmse=0.01, method=method, seed=SEED)
    assert_agrees(result, CLAIM_TAIL)
    assert result.cost == loss.evaluations


def test_a_model_that_fails_only_far_out_is_still_surveyed():
    # A run meets neither limit more than once in 10⁹ samples, but stretched normals often do.
    def scenario(y):
        return np.where(diagonal(y) < -6.1, np.nan, diagonal(y))

    fragile = problem(
        lambda s, z: s + np.where(z.sum(axis=2) < -13, np.nan, z[..., 0]), 4, 4, scenario=scenario
    )
    assert_agrees(
        nq.estimate(fragile, nq.Expectation(np.abs), rmse=0.01, seed=SEED), 2 * norm.pdf(0)
    )


def test_lines_that_never_cross_are_trusted_no_more_than_scenarios():
    method = nq.Method(conditioning=nq.Conditioning(), driver=nq.Multilevel(initial_samples=64))
    bounded = problem(lambda s, z: np.tanh(s[:, :1]) + z[..., 0] / 100, outer_dim=2)
    result = nq.estimate(bounded, P(2.0), rmse=1e-3, method=method, seed=SEED)
    assert_agrees(result, 0)
    assert result.std_error >= 1 / result.levels[0].samples


def test_the_result_says_what_it_could_have_missed(tmp_path):
    result = nq.estimate(CLAIM, ES(0.9), rmse=0.05, seed=SEED)
    assert result.missable_in_tail < 1e-7 < result.missable < 0.05
    assert f"under {result.missable_in_tail:.0e} in a tail" in str(result)
    result.save(tmp_path / "result.json")
    assert nq.Result.load(tmp_path / "result.json").missable == result.missable


@pytest.mark.parametrize("dim", [3, 40])
def test_a_survey_finds_each_separate_place_and_its_law_has_the_right_weights(dim):
    rng, depths = np.random.default_rng(SEED), np.array([3.5, 4, 4.5])
    ways = np.linalg.qr(rng.standard_normal((dim, 3)))[0]

    def paid(z):
        return (z @ ways > depths) / ndtr(-depths)

    found = survey(
        lambda z: paid(z).sum(axis=1), np.abs, isotropic_law(np.zeros(dim)), 2048, SEED, lambda _: 0
    )
    assert found.law_pays()
    z, weights = found.law.draw(rng.standard_normal((100_000, dim + 1)))
    assert_mean(weights, 1)
    for samples in paid(z).T * weights:
        assert_mean(samples, 1)
        # Plain samples of the commonest would have a deviation of 65.
        assert samples.std() < 30
