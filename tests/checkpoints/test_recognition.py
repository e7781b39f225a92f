import itertools
import warnings

import numpy as np
import pytest
from stored_runs import STOCK, USER, Walk, strata
from support import SEED, problem

import nestqmc as nq
from nestqmc import paths
from nestqmc.samplers import PointSet, streams

PUT = nq.models.single_put()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"problem": nq.models.gaussian(5.001)}, "another problem"),
        ({"quantity": nq.Expectation(np.abs)}, "another quantity"),
        ({"method": "mlmc"}, "another method"),
        ({"seed": 1}, "another seed"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path, change, cause):
    path = tmp_path / "run.json"
    call = {
        "problem": nq.models.gaussian(),
        "quantity": nq.Expectation(np.square),
        "method": "mlqmc",
        "seed": 0,
    }
    nq.estimate(**call, rmse=0.05, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        nq.estimate(**call | change, rmse=0.05, checkpoint=path)
    assert path.read_bytes() == before


def line(extra, dim=1):
    """Return a problem along the diagonal, with a function of its two normals added to X."""

    def loss(s, z):
        y, x = s.sum(axis=1, keepdims=True) / dim**0.5, z.sum(axis=2) / dim**0.5
        return y + x + extra(y, x)

    return problem(loss, dim, dim), nq.ExpectedShortfall(0.9)


def local_volatility(extra):
    sde = paths.SDE(drift=lambda t, x: 0 * x, diffusion=lambda t, x: (0.2 + extra(t, x)) * x)
    return sde, paths.European(100)


def book(strike):
    stock, put = nq.models.Asset("A", 100, 0.2, 0), nq.models.Position("put", "A", 1, 95, 0.5)
    far = nq.models.Position("digital_call", "A", 1, strike, 0.5)
    model = nq.models.portfolio([stock], [put, far], correlation=1, horizon=0.04, rate=0)
    return model, nq.ValueAtRisk(0.9)


class Tail(nq.Hierarchy):
    def __init__(self, extra):
        self.extra = extra

    def cost(self, level):
        return 1

    def sample(self, level, block):
        z = block.normals(1)[:, 0]
        x = z + self.extra * (z > 4)
        return nq.Batch(x + 2.0**-level, x + 2.0 ** (1 - level) if level else None)


# Each maps 0 to a problem and a quantity, and 1 to an edit that few samples would show.
EDITS = {
    "outer tail": lambda k: line(lambda y, x: k * np.maximum(y - 4.5, 0)),
    "lower outer tail": lambda k: line(lambda y, x: k * (y < -4.5), dim=40),
    "inner tail": lambda k: line(lambda y, x: k * (x > 4.5), dim=12),
    "both tails": lambda k: line(lambda y, x: k * (x > 3) * (y > 3)),
    "narrow stretch": lambda k: line(lambda y, x: k * (abs(y - 0.5) < 0.02)),
    "bulk beside a huge tail": lambda k: line(lambda y, x: np.exp(6 * y) + 1e-3 * k * (y < 0)),
    "beside a huge offset": lambda k: line(lambda y, x: 1e9 + 1e-3 * k * y),
    "far part of f": lambda k: (USER, nq.Expectation(lambda g: g + k * (g > 25))),
    "far position": lambda k: book(5000 + k),
    "far strike": lambda k: (STOCK, paths.Digital(400 + k)),
    "far barrier": lambda k: (STOCK, paths.Delta(paths.Barrier(100, 10 + k))),
    "far payoff": lambda k: (STOCK, paths.European(lambda x: x[:, 0] + k * (x[:, 0] > 300))),
    "rare jumps": lambda k: (
        paths.merton(volatility=0.2, jump_rate=1e-6, jump_mean=0, jump_volatility=0.1 + k),
        paths.European(100),
    ),
    "a week's volatility": lambda k: local_volatility(lambda t, x: k * (abs(t - 0.3) < 0.01)),
    "volatility in a crash": lambda k: local_volatility(lambda t, x: k * (x < 30)),
    "hierarchy's tail": lambda k: (Tail(k), None),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_that_only_a_tail_shows_is_refused(tmp_path, name):
    def run(edit):
        call = {"rmse": 1e9, "max_cost": 1e5, "method": "mlmc", "checkpoint": tmp_path / "run.json"}
        return repr(nq.estimate(*EDITS[name](edit), **call))

    with warnings.catch_warnings(action="ignore", category=nq.ConvergenceWarning):
        assert run(0) == run(0)
    with pytest.raises(ValueError, match="belongs to another"):
        run(1)


def test_an_edited_point_set_is_another_method(tmp_path):
    def run(shuffle):
        def draw(m, dim, rng):
            return strata(m, dim, rng) if shuffle else rng.random((m, dim))

        method = nq.Method(inner=PointSet(draw), driver=nq.Multilevel(initial_samples=32))
        nq.estimate(PUT, nq.Probability(0), rmse=1, method=method, checkpoint=tmp_path / "run.json")

    run(True)
    with pytest.raises(ValueError, match="another method"):
        run(False)


def test_the_same_problem_in_other_words_is_accepted(tmp_path):
    call = {"rmse": 0.5, "checkpoint": tmp_path / "run.json"}
    first = nq.estimate(paths.GBM(initial=[90, 110], volatility=0.2), paths.European(100), **call)
    respelt = paths.GBM(initial=np.array([90.0, 110.0]), volatility=0.6 / 3, maturity=1)
    assert nq.estimate(respelt, paths.European(100.0), **call).value == first.value


def test_a_function_that_fails_far_out_can_still_be_checkpointed(tmp_path):
    def loss(s, z):
        if np.abs(z).max() > 6.1:
            raise ArithmeticError("the solver diverged")
        return np.log(s + 5.5) + z[..., 0]

    call = {"rmse": 0.05, "method": "mlmc", "seed": 0, "checkpoint": tmp_path / "run.json"}
    first, again = (nq.estimate(problem(loss), nq.Probability(1.7), **call) for _ in range(2))
    assert repr(first) == repr(again)


def test_a_hierarchy_that_uses_rng_resumes_after_numpy_changes_its_streams(tmp_path, monkeypatch):
    call = {"rmse": 0.2, "method": "mlmc", "checkpoint": tmp_path / "run.json"}
    first = nq.estimate(Walk(), seed=SEED, **call)
    monkeypatch.setattr(streams, "generator", lambda k: np.random.Generator(np.random.SFC64(k)))
    assert repr(nq.estimate(Walk(), **call)) == repr(first)


@pytest.mark.filterwarnings("ignore:loss draws its own")
def test_a_loss_with_noise_of_its_own_resumes_unless_it_was_changed(tmp_path):
    def run(shift):
        rng = np.random.default_rng([SEED, next(calls)])
        noisy = problem(lambda s, z: s + shift + rng.standard_normal(z.shape[:2]))
        options = {"rmse": 0.05, "method": "mlmc", "checkpoint": tmp_path / "run.json"}
        return repr(nq.estimate(noisy, nq.Expectation(np.abs), **options))

    calls = itertools.count()
    assert run(0) == run(0)
    with pytest.raises(ValueError, match="another problem"):
        run(1)
