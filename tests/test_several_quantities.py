from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from scipy.stats import binom, norm
from stored_runs import STOCK
from support import SEED, Recorded, assert_agrees, problem

import nestqmc as nq

NOISY = problem(lambda s, z: s.sum(axis=1, keepdims=True) / 2 + 3 * z[..., 0], outer_dim=4)
EXACT = {nq.ValueAtRisk(level): ndtri(level) for level in (0.9, 0.95, 0.99, 0.995)}
EXACT[nq.ExpectedShortfall(0.975)] = norm.pdf(ndtri(0.975)) / 0.025


def test_five_figures_cost_under_half_of_five_runs():
    counted = replace(NOISY, loss=Recorded(NOISY.loss))
    results = nq.estimate(counted, list(EXACT), rtol=0.02, seed=SEED)
    for result, exact in zip(results, EXACT.values(), strict=True):
        assert_agrees(result, exact)
        assert result.rmse <= 0.02 * result.value
        assert result.cost == counted.loss.evaluations
    shared = [
        nq.estimate(NOISY, list(EXACT), rtol=0.02, seed=5 * SEED + k)[0].cost for k in range(5)
    ]
    assert (
        np.median(shared) < sum(nq.estimate(NOISY, x, rtol=0.02, seed=SEED).cost for x in EXACT) / 2
    )


def test_every_kind_of_quantity_shares_one_budget():
    asked = (
        nq.Probability(1),
        nq.Expectation(np.abs),
        nq.ValueAtRisk(0.1),
        nq.Expectation(np.square),
    )
    results = nq.estimate(NOISY, asked, max_cost=5e4, seed=SEED)
    for result, exact in zip(results, (ndtr(-1), 2 * norm.pdf(0), ndtri(0.1), 1), strict=True):
        assert_agrees(result, exact)
        assert 4.5e4 < result.cost <= 5e4


def test_a_preset_runs_them_in_turn_and_resumes(tmp_path):
    asked, options = [nq.Probability(0), nq.Probability(1)], {"rmse": 0.01, "method": "mlqmc"}
    results = nq.estimate(NOISY, asked, checkpoint=tmp_path / "run.json", **options)
    alone = [nq.estimate(NOISY, x, seed=results[0].seed, **options) for x in asked]
    assert [r.value for r in results] == [r.value for r in alone]
    assert results[0].cost == results[1].cost == sum(r.cost for r in alone)
    assert repr(nq.estimate(NOISY, asked, checkpoint=tmp_path / "run.json", **options)) == repr(
        results
    )


def test_payoffs_split_the_budget(tmp_path):
    payoffs = [nq.paths.European(100), nq.paths.Digital(100)]
    call, digital = nq.estimate(STOCK, payoffs, max_cost=1e5, seed=SEED)
    assert_agrees(call, 10.450584)
    assert_agrees(digital, 0.532325)
    assert call.cost == digital.cost <= 1e5
    with pytest.raises(ValueError, match="one payoff"):
        nq.estimate(STOCK, payoffs, max_cost=1e5, checkpoint=tmp_path / "run.json")


def test_a_missed_tolerance_names_its_quantity():
    asked = [nq.ValueAtRisk(0.99), nq.ValueAtRisk(0.5)]
    with pytest.warns(nq.ConvergenceWarning, match=r"level=0.5\): max_cost") as caught:
        tail, _ = nq.estimate(NOISY, asked, rtol=0.1, max_cost=2e4, seed=SEED)
    assert tail.converged
    assert len(caught) == 1


def test_bad_lists(tmp_path):
    with pytest.raises(ValueError, match="empty"):
        nq.estimate(NOISY, [], rtol=0.1)
    with pytest.raises(TypeError, match="quantity must be"):
        nq.estimate(NOISY, [nq.Probability(0), 0.99], rtol=0.1)
    nq.estimate(NOISY, list(EXACT), max_cost=1000, checkpoint=tmp_path / "run.json")
    with pytest.raises(ValueError, match="another quantity"):
        nq.estimate(NOISY, list(EXACT)[:2], max_cost=1000, checkpoint=tmp_path / "run.json")


# The outermost quantiles lie within 0.001 of the ends, and this budget may rightly doubt them.
@pytest.mark.filterwarnings(r"ignore:not converged. ValueAtRisk.level=0.(00|99)")
def test_the_distribution_is_that_of_g_and_not_of_its_noisy_means():
    # g is uniform on the unit interval, and a mean of 128 plain samples has a deviation of 0.18.
    bounded = problem(lambda s, z: ndtr(s) + 2 * z[..., 0])
    found = nq.loss_distribution(bounded, max_cost=2**13, seed=SEED)
    assert (np.diff(found.losses) >= 0).all()
    assert np.abs(found.losses - found.levels).max() < 0.03
    covered = (found.low <= found.levels) & (found.levels <= found.high)
    # Neighbouring quantiles err together, so the 25 count for about five.
    assert covered.mean() >= binom.ppf(1e-4, 5, 0.95) / 5
    ax = nq.plots.exceedance(found, {"VaR": 0.9})
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), found.losses)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["95% band", "VaR: 0.9"]
