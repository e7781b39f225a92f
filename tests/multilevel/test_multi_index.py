"""The multi-index driver, and a user's hierarchy with several indices."""

import itertools
import json
import math
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import multi_index as elliptic
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr
from support import ROOT, SEED, SIGMAS, assert_agrees, assert_calibrated, stop_at

import nestqmc as nq
from nestqmc.multilevel import loop
from nestqmc.multilevel.hierarchy import Batch, IndicatorBatch
from nestqmc.multilevel.indexed import IndexedLevels
from nestqmc.multilevel.margin import Size, margin_of
from nestqmc.multilevel.session import open_session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.suite.drawn import indexed

FIXTURES = ROOT / "tests" / "fixtures"
PLAIN = nq.paths.Method(driver=nq.MultiIndex())
QMC = replace(PLAIN, outer=nq.samplers.Sobol())


class Product(nq.IndexedHierarchy):
    """A lognormal of mean 1, times a factor for each axis whose error halves with each level."""

    max_index = (14, 14)

    def __init__(self, **attributes):
        self.spent = 0
        vars(self).update(attributes)

    def cost(self, index):
        return 2 ** sum(index)

    def factor(self, index):
        return math.prod(1 + 0.3 * 0.5**level for level in index)

    def value(self, index, block):
        self.spent += block.size * self.cost(index)
        return self.factor(index) * np.exp(0.3 * block.normals(1)[:, 0] - 0.045)


class Ridge(Product):
    """Only the coarsest axis has an error, so no mixed difference shows off the diagonal."""

    def factor(self, index):
        return 1 + 0.5 * 0.5 ** min(index)


def run(problem=None, method=PLAIN, **options):
    options = {"seed": SEED, "workers": 1, "progress": False} | options
    return nq.estimate(problem or Product(), method=method, **options)


def assert_downward_closed(result):
    indices = {row.index for row in result.levels}
    for index in indices:
        assert set(itertools.product(*(range(level + 1) for level in index))) <= indices


@pytest.mark.parametrize("method", [PLAIN, QMC], ids=["plain", "qmc"])
def test_the_error_is_as_stated(method):
    assert_calibrated(lambda seed: run(method=method, rmse=0.05, seed=seed), 1, 0.05, 12)


def test_a_bias_that_shows_only_on_the_diagonal_is_removed():
    assert_agrees(run(Ridge(), QMC, rmse=0.1), 1)


def test_random_hierarchies_are_covered():
    rng = np.random.default_rng(SEED)
    drawn = (draw(rng) for draw, _ in indexed.FAMILIES.values() for _ in range(8))
    cases = [x for x in drawn if len(x.problem.max_index) == 2]
    results = [run(x.problem, rmse=5 * x.rmse, seed=rng) for x in cases]
    intervals = (result.interval() for result in results)
    covered = sum(low <= x.exact <= high for x, (low, high) in zip(cases, intervals, strict=True))
    assert covered >= stats.binom.ppf(1e-4, len(cases), 0.95)


def test_the_set_is_sparse_and_each_row_is_its_mixed_difference():
    result = run(problem := Product(), rmse=5e-3)
    assert_agrees(result, 1)
    assert_downward_closed(result)
    assert result.cost == problem.spent
    top = np.max([row.index for row in result.levels], axis=0)
    assert len(result.levels) < 0.8 * np.prod(top + 1)
    for row in result.levels:
        exact = math.prod(-0.3 * 0.5**level if level else 1.3 for level in row.index)
        assert abs(row.mean - exact) <= stats.t.isf(1e-6, row.samples - 1) * row.std_error
        assert row.level == sum(row.index)
    assert "(1, 2)" in str(result)


def test_an_axis_that_converges_faster_is_refined_less():
    class Uneven(Product):
        max_index = (14, 14, 14)

        def factor(self, index):
            return math.prod(1 + 0.2 * r**i for r, i in zip((0.25, 0.5, 0.25), index, strict=True))

    result = run(Uneven(), QMC, rmse=5e-3)
    assert_agrees(result, 1)
    top = np.max([row.index for row in result.levels], axis=0)
    assert top[1] > max(top[0], top[2])


def test_the_margin_is_the_sum_outside_the_set():
    inside = [(i, j) for i in range(6) for j in range(6) if i + j <= 5]
    sizes = {(i, j): Size(0.5**i * 0.25**j, 0.0) for i, j in inside}
    outside = 2 * 4 / 3 - sum(size.value for size in sizes.values())
    assert sum(margin_of(sizes, (1, 1), 2, (0, 0)).shares.values()) == pytest.approx(outside)


def test_the_margin_follows_a_ridge():
    box = itertools.product(range(5), repeat=2)
    sizes = {(i, j): Size(0.5**i * (i == j), 0.0) for i, j in box}
    assert sum(margin_of(sizes, (1, 1), 2, (0, 0)).shares.values()) >= 0.5**4


def test_a_short_axis_misses_the_tolerance_and_says_so():
    with pytest.warns(nq.ConvergenceWarning, match="beyond level 2 of axis 1"):
        result = run(Product(max_index=(14, 2)), rmse=0.02)
    assert abs(result.value - 1) <= 1.5 * result.bias + SIGMAS * result.std_error
    assert max(row.index[1] for row in result.levels) == 2
    with pytest.warns(nq.ConvergenceWarning, match="too coarse"):
        result = run(method=replace(PLAIN, driver=nq.MultiIndex(max_level=0)), rmse=0.02)
    assert result.bias == math.inf


@pytest.mark.parametrize("method", ["mc", "mlmc", "mlqmc", "ml2r"])
def test_the_other_drivers_run_on_the_diagonal(method):
    result = run(method=method, rmse=0.03)
    assert_agrees(result, 1)
    assert not any(row.index for row in result.levels)


@pytest.mark.parametrize("method", [None, PLAIN, "auto"])
def test_level_statistics_describe_the_diagonal(method):
    found = nq.level_statistics(Product(), method=method, levels=range(4), n=1024, seed=SEED)
    exact = np.diff([0, *(Product().factor((level, level)) for level in range(4))])
    assert np.all(np.abs(found.mean - exact) <= 1.5 * SIGMAS * found.mean_error)
    assert list(found.cost) == [1, 5, 20, 80]


def test_auto_takes_multi_index_where_it_is_cheaper():
    auto, diagonal = run(problem := Product(), "auto", rmse=2e-3), run(method="mlqmc", rmse=2e-3)
    assert_agrees(auto, 1)
    assert "MultiIndex" in auto.method
    assert auto.cost == problem.spent < diagonal.cost / 2


def test_auto_keeps_to_the_diagonal_where_that_is_cheaper():
    auto, diagonal = (run(Ridge(), method, rmse=5e-3) for method in ("auto", "mlqmc"))
    assert_agrees(auto, 1)
    assert "Multilevel" in auto.method
    assert auto.cost < 1.5 * diagonal.cost


def test_auto_takes_multi_index_where_the_diagonal_ends_too_soon():
    class Lopsided(Product):
        max_index = (14, 3)

        def factor(self, index):
            return 1 + 0.5 * 0.5 ** index[0] + 0.01 * 0.25 ** index[1]

    assert_agrees(run(Lopsided(), "auto", rmse=0.02), 1)


@pytest.mark.parametrize("method", [PLAIN, QMC, "auto"], ids=["plain", "qmc", "auto"])
def test_a_budget_is_kept_and_well_used(method):
    small, large = (run(method=method, max_cost=budget) for budget in (2e4, 1e6))
    for result, budget in (small, 2e4), (large, 1e6):
        assert budget / 2 < result.cost <= budget
        assert_agrees(result, 1)
        assert_downward_closed(result)
    assert large.rmse < small.rmse / 3


@pytest.mark.parametrize("method", [PLAIN, QMC], ids=["plain", "qmc"])
@pytest.mark.parametrize("budget", [200, 1000, 30_000])
def test_a_budget_that_falls_short_leaves_a_closed_set(method, budget):
    with pytest.warns(nq.ConvergenceWarning, match="max_cost"):
        result = run(Product(max_index=(9, 9, 9)), method, rmse=1e-4, max_cost=budget)
    assert result.cost <= budget
    assert_downward_closed(result)
    assert abs(result.value - 1) <= 1.5 * result.bias + SIGMAS * result.std_error


def forked(count):
    """Return processes that know this module's classes, which others could not import."""
    return ProcessPoolExecutor(count, get_context("fork"))


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, forked])
def test_workers_change_no_bit(pool):
    with pool(2) as executor:
        shared = run(method="auto", rmse=2e-3, workers=2, executor=executor)
    assert repr(shared) == repr(run(method="auto", rmse=2e-3))


@pytest.mark.parametrize(
    ("method", "rmse", "share"),
    [(PLAIN, 0.03, 0.8), ("auto", 0.03, 0.8), ("auto", 2e-3, 0.02), ("auto", 2e-3, 0.8)],
    ids=["plain", "auto on the diagonal", "auto in its trial", "auto with indices"],
)
def test_an_interruption_changes_no_bit(tmp_path, method, rmse, share):
    whole, path = run(method=method, rmse=rmse), tmp_path / "run.json"
    with pytest.raises(KeyboardInterrupt):
        run(method=method, rmse=rmse, checkpoint=path, progress=stop_at(share * whole.cost))
    assert repr(run(problem := Product(), method, rmse=rmse, checkpoint=path)) == repr(whole)
    assert share < 0.5 or problem.spent < whole.cost / 2


def test_a_checkpoint_notices_an_edit_off_the_diagonal(tmp_path):
    class Edited(Product):
        def factor(self, index):
            return super().factor(index) + 1e-3 * (index == (2, 1))

    run(rmse=0.1, checkpoint=(path := tmp_path / "run.json"))
    with pytest.raises(ValueError, match="another problem"):
        run(Edited(), rmse=0.1, checkpoint=path)
    with pytest.raises(ValueError, match="another method"):
        run(method="mlmc", rmse=0.1, checkpoint=path)


def test_stored_files_open(tmp_path):
    stored = nq.Result.load(path := FIXTURES / "result_v3_indices.json")
    stored.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())
    checkpoint = shutil.copy(FIXTURES / "indices_checkpoint_v2.json", tmp_path)
    resumed = run(rmse=0.2, seed=0, checkpoint=checkpoint)
    assert [row.index for row in resumed.levels] == [row.index for row in stored.levels]
    assert resumed.value == pytest.approx(stored.value, abs=stored.std_error / 100)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"max_index": None}, "max_index must be a tuple"),
        ({"max_index": 5}, "max_index must be a tuple"),
        ({"max_index": (5,)}, "use Hierarchy"),
        ({"max_index": (5, 0)}, "max_index must be at least 1"),
        ({"max_index": (5, 2.5)}, "max_index must be an integer"),
        ({"alpha": (1, 1, 1)}, "alpha has 3 entries"),
        ({"alpha": (1, -1)}, "alpha must be positive"),
        ({"refinement": 1}, "refinement must be at least 2"),
        ({"cost": lambda index: index[0]}, r"cost\(\(0, 0\)\) must be positive"),
    ],
)
def test_bad_attributes_are_refused_before_sampling(attributes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(problem := Product(**attributes), rmse=0.1)
    assert not problem.spent


def test_bad_values_are_refused_with_their_index():
    with pytest.raises(ValueError, match=r"value\(\(0, 0\), block\) returned shape \(16, 1\)"):
        run(Product(value=lambda index, block: block.normals(1)), rmse=0.1)
    with pytest.raises(ValueError, match=r"NaN or infinity at index \(0, 2\)"):
        run(Product(factor=lambda index: math.nan if index[1] == 2 else 1), rmse=0.1)


def test_one_index_is_refused():
    class Single(nq.Hierarchy):
        def cost(self, level):
            return 1

        def sample(self, level, block):
            raise AssertionError("sampling began")

    stock = nq.paths.GBM(initial=1.0, volatility=0.2, maturity=1.0)
    for problem, quantity in (Single(), None), (stock, nq.paths.European(1.0)):
        with pytest.raises(ValueError, match="several indices"):
            nq.estimate(problem, quantity, rmse=0.1, method=PLAIN)


class Guarded(IndexedLevels):
    """Two outputs, of means 1 and 2, with a bias on axis 1 that shows only from `onset`."""

    max_index, min_index, alphas = (12, 12), (0, 0), (1.0, 1.0)

    def __init__(self, onset=0, undecided=0.0, **attributes):
        self.onset, self.undecided = onset, undecided
        vars(self).update(attributes)

    def cost(self, level):
        raise AssertionError("the diagonal was priced")

    def sample(self, level, block):
        raise AssertionError("the diagonal was sampled")

    def index_cost(self, index):
        return 2 ** sum(index)

    def sample_index(self, index, block):
        def at(level):
            bias = 0.5 ** max(level - self.onset, 0)
            return (1 + bias + 0.2 * block.normals(1)) * np.array([1, 2])

        fine = at(index[1])
        coarse = fine if index[0] else at(index[1] - 1) if index[1] else None
        if not self.undecided:
            return Batch(fine, coarse)
        return IndicatorBatch(fine, coarse, undecided=np.full(fine.shape, self.undecided))


def run_levels(levels):
    weights, driver = np.array([1.0, -2.0]), nq.MultiIndex()
    with open_session(SEED, workers=1, progress=False) as session:
        source = loop.source_for(levels, nq.samplers.IID(), driver)
        session.open(source.stage)
        return loop.run(
            session, source, driver, Tolerance(0.1), lambda x: loop.Reading(weights @ x, weights)
        )


def test_a_built_in_hierarchys_guards_hold():
    assert_agrees(run_levels(Guarded()), -3)
    assert abs(run_levels(Guarded(onset=3)).value + 3) > 1
    assert_agrees(run_levels(Guarded(onset=3, min_index=(0, 5))), -3)
    told = Guarded(onset=3, axis_hidden_bias=lambda axis, last: axis * 0.5 ** max(last - 3, 0))
    assert_agrees(run_levels(told), -3)
    assert run_levels(Guarded(min_samples=50_000)).levels[0].samples >= 50_000
    unseen = run_levels(Guarded(index_unseen_error=lambda index, n: 100 / n * (index == (1, 1))))
    assert {row.index: row.samples for row in unseen.levels}[1, 1] >= 3000
    assert "atom" in run_levels(Guarded(undecided=0.3)).message


def test_an_indicator_allows_for_outcomes_that_it_has_not_met():
    class Step(Product):
        jump = 1.0

        def value(self, index, block):
            return block.normals(1)[:, 0] > 1 + self.factor(index)

    result = run(Step(), rmse=5e-3)
    assert_agrees(result, ndtr(-2))
    assert all(row.std_error > 0 for row in result.levels)


def test_the_elliptic_example_solves_poissons_equation():
    odd = np.arange(1, 400, 2)
    exact = 64 / np.pi**6 * (1 / np.outer(odd, odd) ** 2 / np.add.outer(odd**2, odd**2)).sum()
    coarse, fine = (elliptic.integral(np.zeros((1, 4)), n, 2 * n)[0] for n in (16, 32))
    assert (4 * fine - coarse) / 3 == pytest.approx(exact, rel=1e-4)
