import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from support import SEED, assert_agrees, assert_calibrated, problem

import nestqmc as nq
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.multilevel.rates import bias_beyond
from nestqmc.samplers import IID, Lattice, Sobol

PUT = nq.models.single_put()
LOSS = nq.Probability(PUT.threshold)


@pytest.mark.parametrize(
    ("method", "rmse"),
    [
        ("mlmc", 0.02),
        ("qmc", 0.005),
        ("mlqmc", 0.005),
        ("amlqmc", 0.005),
        (nq.Method.preset("amlqmc", outer=Sobol()), 0.002),
        (nq.Method(outer=Lattice()), 0.005),
    ],
    ids=["mlmc", "qmc", "mlqmc", "amlqmc", "outer Sobol", "outer lattice"],
)
def test_calibration_on_the_put(method, rmse):
    def run(seed):
        return nq.estimate(PUT, LOSS, rmse=rmse, method=method, seed=seed, workers=1)

    assert_calibrated(run, 0.30000015, rmse, seeds=200)


@pytest.mark.parametrize("outer", [IID(), Sobol(), Lattice()], ids=repr)
@pytest.mark.parametrize("inner", [IID(), Sobol(), Lattice()], ids=repr)
def test_outer_and_inner_points_are_independent(outer, inner):
    square = problem(lambda s, z: (s + z[..., 0]) ** 2)
    method = nq.Method(outer=outer, inner=inner)
    assert_agrees(
        nq.estimate(square, nq.Expectation(lambda g: g), rmse=0.01, method=method, seed=SEED), 2
    )


def test_a_correction_that_passes_through_zero_shows_no_faster_rate():
    levels = np.arange(3)
    bias = 0.5**levels - 1.05 * 0.3**levels
    believed = bias_beyond(levels[1:], np.diff(bias), np.full(2, 1e-4), refinement=2, alpha=1)
    assert believed > bias[-1] / 2


@pytest.mark.parametrize("method", ["mc", "mlmc", "mlqmc", nq.Method(outer=Sobol())], ids=str)
def test_an_unseen_event_never_gives_zero_error(method):
    rare = nq.Probability(-ndtri(1e-4))
    result = nq.estimate(nq.models.gaussian(0.1), rare, rmse=0.01, method=method, seed=SEED)
    assert result.std_error > 1e-4
    assert_agrees(result, 1e-4)


def test_a_rare_payoff_of_unknown_size_is_looked_for():
    hinge = nq.Expectation(lambda g: 1e3 * (g > 3.7))
    result = nq.estimate(nq.models.gaussian(0), hinge, rmse=0.02, method="mlqmc", seed=SEED)
    assert_agrees(result, 1e3 * ndtr(-3.7))


def test_a_constant_outcome_is_reported():
    constant = problem(lambda s, z: np.full(z.shape[:2], 0.1))
    with pytest.warns(nq.ConvergenceWarning, match="samples were equal"):
        result = nq.estimate(
            constant, nq.Expectation(lambda g: g), rmse=0.01, method="mlqmc", seed=0
        )
    assert result.value == 0.1


def test_a_sigmoid_that_is_flat_on_the_loss_is_reported():
    tiny = problem(lambda s, z: 1e-6 * PUT.loss(s, z), scenario=PUT.scenario)
    with pytest.warns(nq.ConvergenceWarning, match="smoothing is still wider"):
        result = nq.estimate(
            tiny,
            nq.Probability(1e-6 * PUT.threshold),
            rmse=0.01,
            method=nq.Method.preset("smlqmc", driver=nq.Multilevel(max_level=10)),
            seed=SEED,
        )
    assert not result.converged
    assert result.interval() == (0, 1)


@pytest.mark.parametrize("method", ["mc", "mlmc", "amlqmc"])
def test_an_atom_at_the_threshold_is_reported(method):
    floor = problem(lambda s, z: np.maximum(s, 0) + z[..., 0])
    with pytest.warns(nq.ConvergenceWarning, match="atom|smoothing"):
        result = nq.estimate(floor, nq.Probability(0), rmse=0.01, method=method, seed=SEED)
    assert not result.converged


@pytest.mark.parametrize("method", ["mc", "mlmc", "amlqmc", nq.Method(outer=Sobol())], ids=str)
@pytest.mark.parametrize("budget", [10, 3000, 1e6])
def test_max_cost_is_kept_and_reported(method, budget):
    with pytest.warns(nq.ConvergenceWarning, match="max_cost"):
        result = nq.estimate(PUT, LOSS, rmse=1e-5, method=method, max_cost=budget, seed=SEED)
    assert not result.converged
    assert result.cost <= budget
    assert result.rmse > 1e-5
    assert np.isnan(result.value) if budget == 10 else 0 <= result.value <= 1


def test_the_last_level_is_reported():
    method = nq.Method.preset("mlmc", inner_size=1, driver=nq.Multilevel(max_level=3))
    with pytest.warns(nq.ConvergenceWarning, match="level 3"):
        result = nq.estimate(
            nq.models.gaussian(), nq.Probability(1.5), rmse=0.01, method=method, seed=SEED
        )
    assert len(result.levels) == 4


def test_relative_tolerance():
    result = nq.estimate(PUT, nq.Probability(1.221), rtol=0.05, method="mlqmc", seed=SEED)
    assert result.rmse <= 0.05 * result.value
    assert_agrees(result, 0.00995375)
    with pytest.warns(nq.ConvergenceWarning, match="told from zero"):
        nq.estimate(PUT, nq.Probability(5), rtol=0.05, method="mlqmc", seed=SEED)


class _Guarded(Levels):
    """Asks for far more samples on level 0 than a small budget allows."""

    min_samples = 2**24

    def cost(self, level):
        return 1

    def sample(self, level, block):
        z = block.normals(1)[:, 0]
        return nq.Batch(z, z if level else None)


@pytest.mark.parametrize("method", ["mlmc", "mlqmc"])
def test_a_request_past_the_budget_is_cut_down_and_not_dropped(method):
    with pytest.warns(nq.ConvergenceWarning, match="max_cost"):
        result = nq.estimate(_Guarded(), rmse=1e-3, method=method, max_cost=1e5, seed=SEED)
    assert 5e4 < result.cost <= 1e5


class _RareCorrections(nq.Hierarchy):
    """Level 0 varies widely; one correction in each block is nonzero, and tiny."""

    def cost(self, level):
        return 2**level

    def sample(self, level, block):
        z = block.normals(1)[:, 0]
        jolt = 1e-6 * (np.arange(block.size) == 0) / 4**level
        return nq.Batch(z + jolt, z if level else None)


def test_tiny_rare_corrections_are_not_charged_with_the_variance_of_level_0():
    result = nq.estimate(_RareCorrections(), rmse=1e-2, method="mlqmc", seed=SEED)
    assert result.levels[1].kurtosis > result.levels[1].samples / 8
    assert result.levels[1].std_error < 1e-6
