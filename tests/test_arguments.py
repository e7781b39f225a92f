"""Ordinary arguments are accepted, and none is silently misread."""

import argparse
import dataclasses
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import nestqmc as nq
from nestqmc import _checks, models, paths, samplers
from nestqmc.cli import common
from nestqmc.nested.problem import evaluate, scenarios
from nestqmc.samplers.correlation import correlation_matrix


def noisy(s, z):
    return s + z[..., 0]


def problem(loss=noisy, inner_dim=1, outer_dim=1, **functions):
    return nq.NestedProblem(outer_dim=outer_dim, inner_dim=inner_dim, loss=loss, **functions)


def chance(nested, **options):
    options = {"rmse": 0.02, "method": "mlqmc", "seed": 0, "workers": 1} | options
    return nq.estimate(nested, nq.Probability(1), **options)


def price(process, payoff, rmse=0.2, **options):
    return nq.estimate(process, payoff, rmse=rmse, seed=0, workers=1, **options).value


SETTINGS = [
    (nq.Adaptive, {"confidence": 3.0, "r": 1.5, "theta": 0.5}),
    (nq.Kernel, {"width": 2.0, "r": 1.5}),
    (nq.Sigmoid, {"k0": 8.0, "r": 2.0}),
    (nq.ML2R, {"max_level": 5, "initial_samples": 100, "root": 4, "alpha": 1.0, "order": 3}),
    (nq.Multilevel, {"replicates": 64}),
    (nq.Multistep, {"refiners": [1, 2], "alpha": 1.0}),
    (nq.RobbinsMonro, {"exponent": 0.75}),
    (nq.Method, {"inner_size": 64}),
    (nq.Probability, {"threshold": 0.5}),
    (nq.richardson.Constants, {"variance": 2.0, "v1": 1.0, "min_size": 100}),
    (samplers.GPCA, {"pilot": 100, "step": 0.25}),
    (samplers.Lattice, {"tent": True, "max_points": 64}),
    (models.Asset, {"name": "A", "spot": 100, "volatility": 0.25, "drift": 0.0}),
    (models.Vasicek, {"speed": 0.5}),
    (paths.GBM, {"initial": [100.0, 50.0], "volatility": 0.25, "maturity": 1.0, "rate": 0.125}),
    (paths.NIG, {"volatility": 0.25, "skew": -0.125, "clock_variance": 0.25}),
    (paths.Barrier, {"strike": 100, "barrier": 120.0, "up": True, "put": True}),
    (paths.Bermudan, {"payoff": abs, "dates": 100}),
    (paths.Jumps, {"rate": 0.5, "after": max}),
    (paths.Splitting, {"factor": 2.0}),
]


@pytest.mark.parametrize(
    "kinds",
    [
        {float: np.float16, int: np.int8, bool: np.bool_},
        {float: np.longdouble, int: np.uint64, bool: np.bool_},
        {float: lambda x: np.array(x, "f4"), int: np.array, bool: np.ma.array},
    ],
)
def test_numpy_scalars_become_pythons(kinds):
    def convert(x):
        return list(map(convert, x)) if type(x) is list else kinds.get(type(x), lambda x: x)(x)

    for kind, fields in SETTINGS:
        made = kind(**{name: convert(x) for name, x in fields.items()})
        assert repr(made) == repr(kind(**fields))


def test_a_single_precision_maturity_gives_the_same_price():
    a, b = (paths.GBM(volatility=0.2, rate=0.05, maturity=t) for t in (np.float32(1), 1.0))
    assert price(a, paths.Asian(100)) == price(b, paths.Asian(100))


def test_small_integers_do_not_overflow():
    sizes = 100, 64, 100
    points = samplers.Sobol().uniform(*map(np.int8, sizes), seed=np.uint8(3))
    assert np.array_equal(points, samplers.Sobol().uniform(*sizes, seed=3))


def test_a_hierarchy_may_state_numpy_scalars():
    class Flat(nq.Hierarchy):
        def __init__(self, kind):
            self.kind, self.refinement, self.max_level = kind, kind(4), kind(6)

        def cost(self, level):
            return self.kind(100)

        def sample(self, level, block):
            x = block.normals(self.kind(2))[:, 0]
            return nq.Batch(x * (1 + 4.0**-level), x * (1 + 4.0 ** (1 - level)))

    a, b = (nq.estimate(Flat(kind), rmse=0.1, seed=0, workers=1) for kind in (np.int8, int))
    assert (a.value, a.cost) == (b.value, b.cost)


@pytest.mark.parametrize(
    "make",
    [
        lambda: paths.GBM(volatility=0.2, maturity=np.timedelta64(1, "ns")),
        lambda: paths.GBM(volatility=np.array(0.2j)),
        lambda: paths.Barrier(100, 90, up="no"),
        lambda: nq.Probability(np.ma.masked),
        lambda: paths.GBM(initial=np.ma.array([1, 2], mask=[0, 1]), volatility=0.2),
        lambda: paths.GBM(initial=[1, 2], volatility=np.ma.masked_less([0.1, 0.3], 0.2)),
        lambda: samplers.pca_factor(np.ma.masked_equal(np.eye(2), 0)),
        lambda: correlation_matrix(np.ma.masked_equal(np.eye(2), 0), "ab"),
        lambda: paths.SDE(drift=[0, 0], diffusion=1),
    ],
)
def test_what_is_no_number_is_refused(make):
    with pytest.raises((TypeError, ValueError), match=r"must|NaN"):
        make()


def masked(x):
    return np.ma.masked_less(x, 0)


@pytest.mark.parametrize(
    "run",
    [
        lambda: chance(problem(lambda s, z: masked(noisy(s, z)))),
        lambda: chance(problem(scenario=masked)),
        lambda: chance(problem(lambda s, z: noisy(s["a"], z), scenario=lambda y: {"a": masked(y)})),
        lambda: chance(problem(inner_dim=2, gradient=lambda s, z: masked(z)), method="gmlqmc"),
        lambda: nq.estimate(problem(), nq.Expectation(masked), rmse=0.1, seed=0, workers=1),
        lambda: price(paths.SDE(drift=lambda t, x: masked(-x), diffusion=1), paths.European(0)),
        lambda: price(paths.GBM(volatility=0.2), paths.European(lambda x: masked(x[:, 0] - 99))),
    ],
)
def test_a_masked_outcome_counts_as_nan(run):
    with pytest.raises(ValueError, match="NaN or infinity"):
        run()


def test_an_empty_mask_changes_nothing():
    wrapped = problem(lambda s, z: np.ma.array(noisy(s, z), mask=False), scenario=np.ma.array)
    assert chance(wrapped).value == chance(problem()).value


SPOTS, VOLS = {"A": 100.0, "B": 90.0, "C": 80.0}, {"C": 0.3, "A": 0.1, "B": 0.2}
RHO = pd.DataFrame([[1, 0.5, 0.1], [0.5, 1, -0.3], [0.1, -0.3, 1]], list("ABC"), list("ABC"))
SHUFFLED = RHO.loc[list("BCA"), list("CBA")]


@pytest.mark.parametrize(("kind", "matrix"), [(pd.Series, SHUFFLED), (dict, SHUFFLED.to_dict())])
def test_assets_are_matched_by_label(kind, matrix):
    labelled = paths.GBM(initial=kind(SPOTS), volatility=kind(VOLS), correlation=matrix)
    listed = paths.GBM(initial=[100, 90, 80], volatility=[0.1, 0.2, 0.3], correlation=RHO.values)
    a, b = (paths.European(90, weights=w) for w in (kind({"B": 1, "C": -1, "A": 2}), [2, 1, -1]))
    assert price(pickle.loads(pickle.dumps(labelled)), a) == price(listed, b)
    assert price(labelled, paths.Delta(a, 1)) == price(listed, paths.Delta(b, 1))
    assert dataclasses.replace(labelled, dividend=kind(VOLS)).dividend == (0.1, 0.2, 0.3)


def test_an_sdes_constants_are_matched_by_label():
    sde = paths.SDE(initial=SPOTS, drift=pd.Series(VOLS), diffusion=VOLS, correlation=SHUFFLED)
    payoff = paths.European(0, weights={"C": 1, "B": 0, "A": 0})
    assert price(sde, payoff, 0.01) == pytest.approx(80.3, abs=0.04)
    turned = dataclasses.replace(sde, initial=dict(reversed(SPOTS.items())))
    assert turned.drift(0, np.zeros((1, 3))).tolist() == [[0.3, 0.2, 0.1]]


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: paths.GBM(initial=SPOTS, volatility={"A": 1, "B": 1, "D": 1}), "lacks 'C'"),
        (lambda: paths.GBM(initial=pd.Series([1, 2], ["A", "A"]), volatility=1), "repeats"),
        (lambda: paths.GBM(initial=[1, 2, 3], volatility=VOLS, correlation=RHO), "orders"),
        (
            lambda: price(paths.GBM(initial=[1, 2, 3], volatility=1), paths.Asian(1, weights=VOLS)),
            "the process has none",
        ),
        (
            lambda: price(
                paths.SDE(initial=SPOTS, drift=lambda t, x: pd.Series(VOLS), diffusion=1),
                paths.Asian(1),
            ),
            "with labels",
        ),
        (lambda: samplers.pca_factor(RHO.rename(columns={"A": "D"})), "lacks 'A'"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(make, reason):
    with pytest.raises(ValueError, match=reason):
        make()


def test_a_covariances_columns_follow_its_rows():
    turned = RHO[list("CAB")]
    for factor in (samplers.cholesky_factor, samplers.pca_factor):
        assert np.array_equal(factor(turned), factor(RHO.values))
    a, b = (models.call_portfolio(3, x / 10) for x in (turned, RHO.values))
    assert a.loss.exact_digest == b.loss.exact_digest


def test_a_positions_weights_follow_its_underlyings():
    position = models.Position("basket_call", RHO.index, 1, 90, 1, weights=pd.Series(VOLS))
    assert position == models.Position(
        "basket_call", list("ABC"), 1, 90, 1, weights=[0.1, 0.2, 0.3]
    )


@pytest.mark.parametrize("kind", [np.random.default_rng, np.random.PCG64, np.random.RandomState])
def test_a_generator_advances_and_its_run_can_be_repeated(kind):
    source = kind(0)
    first, second = (chance(problem(), seed=source) for _ in range(2))
    assert first.seed != second.seed
    assert type(first.seed) is int
    for seed in (first.seed, kind(0)):
        assert repr(chance(problem(), seed=seed)) == repr(first)


def test_a_seed_sequence_always_gives_the_same_points():
    parent = np.random.SeedSequence(0)
    seeds = parent, parent, *parent.spawn(2)
    a, b, c, d = (samplers.IID().uniform(1, 1, 1, seed=seed).item() for seed in seeds)
    assert a == b
    assert len({a, c, d}) == 3


@pytest.mark.parametrize("kind", [np.random.default_rng, np.random.SeedSequence])
def test_a_run_resumes_with_the_same_seed_object(kind, tmp_path):
    options = {"seed": kind(0), "checkpoint": tmp_path / "run.json"}
    assert repr(chance(problem(), **options)) == repr(chance(problem(), **options))
    with pytest.raises(ValueError, match="another seed"):
        chance(problem(), **options | {"seed": np.random.SeedSequence(1)})


@pytest.mark.parametrize("returned", [False, True])
@pytest.mark.parametrize(
    ("diffusion", "variance"),
    [(0.5, 0.5), ([0.3, 0.4], 0.25), ([[0.3, 0.1], [0.3, -0.1]], 0.36), ([[0.2], [0.3]], 0.25)],
)
def test_constant_coefficients(diffusion, variance, returned):
    def given(value):
        return (lambda t, x: value) if returned else value

    sde = paths.SDE(initial=[0, 0], drift=given([1, -1]), diffusion=given(diffusion))
    value = price(sde, paths.European(0, weights=[1, 1]), 0.004)
    assert value == pytest.approx(np.sqrt(variance / (2 * np.pi)), abs=0.014)


@pytest.mark.parametrize("drift", [lambda t, x: -x[0], lambda t, x: x.mean()])
def test_a_function_of_the_paths_is_not_taken_for_a_constant(drift):
    with pytest.raises(ValueError, match="no constant"):
        price(paths.SDE(initial=[0, 0], drift=drift, diffusion=1), paths.European(0))


def test_a_checkpoint_tells_constants_apart(tmp_path):
    arguments = {"payoff": paths.European(0), "checkpoint": tmp_path / "run.json"}
    price(paths.SDE(drift=0, diffusion=1), **arguments)
    with pytest.raises(ValueError, match="another problem"):
        price(paths.SDE(drift=0, diffusion=2), **arguments)


def test_a_flat_scenario_arrives_as_a_column():
    assert chance(problem(scenario=lambda y: y[:, 0])).value == chance(problem()).value
    with pytest.raises(ValueError, match="arrives as a column"):
        chance(problem(lambda s, z: noisy(s[:, None], z), scenario=lambda y: y[:, 0]))


@pytest.mark.parametrize("method", ["auto", "gmlqmc"])
def test_a_dict_of_scenarios(method, tmp_path):
    mix = np.full((9, 3), 1 / 3)

    def scenario(y):
        return {"x": y @ mix, "up": y[:, 0] > 0, "table": np.ones((len(y), 2, 2), int)}

    def loss(s, z):
        assert (s["up"].dtype, s["up"].shape, s["table"].ndim) == (bool, (len(z), 1), 3)
        s["x"] *= 2
        return s["x"][:, :1] + z.sum(axis=2)

    nested = problem(
        loss, 2, 9, scenario=scenario, gradient=lambda s, z: s["table"][:, :1, :] + 0 * z
    )
    options = {"method": method, "checkpoint": tmp_path / "run.json"}
    with warnings.catch_warnings(action="error"):
        result = chance(nested, **options)
    assert result.value == pytest.approx(norm.sf(0.5), abs=0.06)
    assert chance(nested, **options).value == result.value


@pytest.mark.parametrize("s", [{}, {1: np.zeros(3)}, {"a": 1.0}, {"a": np.zeros(2)}])
def test_a_dict_needs_names_and_rows(s):
    with pytest.raises(ValueError, match="must return"):
        scenarios(problem(scenario=lambda y: s), np.zeros((3, 1)))


@pytest.mark.parametrize("word", ["-1e3", "-1E+3", "-1000.", "-1000", "-.1e4"])
def test_negative_numbers_on_the_command_line(word):
    parser, seen = argparse.ArgumentParser(), []
    parser.add_argument("--at", type=float, nargs="+")
    common.execute(parser, lambda args: seen.extend(args.at), ["--at", word, word])
    assert seen == [-1000, -1000]


RETURNS = np.random.default_rng(0).standard_normal((5, 12))


@pytest.mark.parametrize("decimals", [2, 3, 4, 6, None])
def test_a_rounded_correlation_is_mended(decimals):
    exact = np.corrcoef(RETURNS.T)
    given = exact.round(decimals) if decimals else np.corrcoef(RETURNS.T, dtype="f4")
    with pytest.warns(RuntimeWarning, match="the largest change is"):
        matrix = correlation_matrix(given, list("abcdefghijkl"))
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert (np.diag(matrix) == 1).all()
    assert np.linalg.norm(matrix - given) <= np.linalg.norm(exact - given)
    factor = samplers.cholesky_factor(matrix)
    assert factor @ factor.T == pytest.approx(matrix, abs=1e-9)


def test_a_rounded_covariance_is_mended():
    exact = np.cov(RETURNS.T) / 25
    for given in (exact.round(6), exact.astype("f4")):
        factor = samplers.cholesky_factor(given)
        assert factor @ factor.T == pytest.approx(exact, abs=3e-6)


def test_a_valid_correlation_keeps_its_bits():
    singular = np.corrcoef(RETURNS.T)
    assert np.array_equal(correlation_matrix(singular, list("abcdefghijkl")), singular)


@pytest.mark.parametrize(
    "given", [-0.503, np.where(np.eye(3), 1, -0.52), np.where(np.eye(3), 1, -0.50123)]
)
def test_rounding_excuses_only_what_it_explains(given):
    with pytest.raises(ValueError, match="semidefinite"):
        correlation_matrix(given, "abc")


def test_an_error_shows_the_scenario_and_the_normals():
    nested = problem(lambda s, z: np.where((s > 2) & (z[..., 0] < -2), np.nan, s))
    with pytest.raises(ValueError, match=r"loss returned NaN or infinity .*level \d") as caught:
        chance(nested)
    s, z = re.search(r"for s = \[(.*)\] and z = \[(.*)\]", str(caught.value)).groups()
    assert float(s) > 2 > -2 > float(z)


def test_errors_show_y_and_g():
    def spoiled(x):
        return np.where(x > 1.5, np.inf, x)

    with pytest.raises(ValueError, match=r"for y = \[2\]$"):
        scenarios(problem(scenario=spoiled), np.array([[0.0], [2.0]]))
    with pytest.raises(ValueError, match=r"f returned .* level \d, for g = ") as caught:
        nq.estimate(problem(), nq.Expectation(spoiled), rmse=0.1, seed=0, workers=1)
    assert float(str(caught.value).split()[-1]) > 1.5


def test_an_error_is_brief_and_survives_pickling():
    s = scenarios(problem(scenario=lambda y: {"spot": y}), np.ones((1, 1)))
    with pytest.raises(_checks.NotFiniteError) as caught:
        evaluate("loss", lambda s, z: [[np.nan]], s, np.arange(1000.0)[None, None])
    with pytest.raises(ValueError, match="level 3") as located, _checks.locating("on level 3"):
        raise pickle.loads(pickle.dumps(caught.value))
    assert str(located.value) == (
        "loss returned NaN or infinity on level 3, for s = {'spot': [1]} and "
        "z = [0, 1, 2, 3, …, 996, 997, 998, 999] (1000 values from 0 to 999)"
    )
