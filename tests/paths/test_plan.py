import dataclasses
import json
import pickle

import numpy as np
import pytest

import nestqmc as nq
from nestqmc import paths
from nestqmc.multilevel.block import iid_block
from nestqmc.paths.fitting import check_paths, fit_paths
from nestqmc.paths.plan import PathPlan, build_levels
from nestqmc.samplers import streams
from nestqmc.suite.fixed.paths import GAMMA, PAIR, STOCK, max_call

CALLS = []


@dataclasses.dataclass(frozen=True)
class Watched:
    """A picklable function whose calls are recorded."""

    function: object

    def __call__(self, *arguments):
        CALLS.append(self.function)
        return self.function(*arguments)


def linear(t, x):
    return 0.2 * x


def crossed(t, x):
    return 0.2 * x[:, ::-1]


def three_noises(t, x):
    return np.full((*x.shape, 3), 10.0)


def first(*arguments):
    return arguments[-1][:, 0] / 1000


def unmoved(x, z):
    return x


def sde(diffusion, **more):
    return paths.SDE(initial=[100, 90], drift=Watched(linear), diffusion=Watched(diffusion), **more)


JUMPS = paths.Jumps(rate=Watched(first), max_rate=2, after=Watched(unmoved))
CALL, DIGITAL, AUTO = paths.European(Watched(first)), paths.Digital(100), paths.Method()
BERMUDAN = paths.Bermudan(Watched(max_call), np.int64(3), training_paths=1024)
JOBS = {
    "commuting": (sde(linear), CALL, AUTO),
    "crossed": (sde(crossed), CALL, AUTO),
    "matrix": (sde(three_noises), DIGITAL, AUTO),
    "jumps": (sde(crossed, jumps=JUMPS), DIGITAL, AUTO),
    "adaptive": (sde(linear), DIGITAL, paths.Method(digital=nq.Adaptive())),
    "branching": (sde(crossed), DIGITAL, paths.Method(digital=paths.Branching())),
    "delta": (sde(crossed), paths.Delta(CALL, 1), AUTO),
    "vega": (STOCK, paths.Vega(DIGITAL), AUTO),
    "levy": (GAMMA, CALL, AUTO),
    "bermudan": (PAIR, BERMUDAN, AUTO),
}
each_job = pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)


def samples(levels):
    batch = levels.sample(2, iid_block(32, 0))
    return np.array([batch.fine, batch.coarse])


@each_job
def test_checking_and_building_evaluate_nothing(job, monkeypatch):
    plan = fit_paths(*job, 0)
    # Copies hold nothing that the fit could have left on the originals.
    job = [dataclasses.replace(part) for part in job]
    CALLS.clear()
    for source in ("generator", "keys"):
        monkeypatch.setattr(streams, source, lambda *_: pytest.fail("sampled"))
    check_paths(*job)
    levels = build_levels(*job, plan)
    assert levels.block_size(1) > 0
    assert not CALLS


@each_job
def test_a_run_leaves_nothing_on_the_users_objects(job):
    samples(build_levels(*job, fit_paths(*job, 0)))
    for part in job:
        assert set(vars(part)) == {field.name for field in dataclasses.fields(part)}


def is_plain(value):
    if type(value) is tuple:
        return all(map(is_plain, value))
    return type(value) in (type(None), bool, int, float, str)


def tuples(value):
    return tuple(map(tuples, value)) if isinstance(value, list) else value


@each_job
def test_a_plan_is_plain_data(job):
    plan = fit_paths(*job, 0)
    assert all(map(is_plain, vars(plan).values()))
    stored = json.loads(json.dumps(vars(plan)))
    assert PathPlan(**{name: tuples(value) for name, value in stored.items()}) == plan


@each_job
def test_fitting_and_sampling_can_be_sent_to_a_worker(job):
    fit, sent = pickle.loads(pickle.dumps((fit_paths, job)))
    levels = pickle.loads(pickle.dumps(build_levels(*job, fit(*sent, 0))))
    np.testing.assert_array_equal(samples(levels), samples(build_levels(*job, fit_paths(*job, 0))))


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("commuting", {"scheme": "milstein", "diffusion_shape": (2,), "cost": 0}),
        ("crossed", {"scheme": "antithetic", "smooth_digital": False}),
        ("matrix", {"diffusion_shape": (2, 3), "smooth_digital": True}),
        ("jumps", {"scheme": "euler", "smooth_digital": False}),
        ("adaptive", {"cost": 512 * (16 + 8)}),
        ("levy", {"scheme": None}),
        ("bermudan", {"scheme": None, "cost": 3 * 1024}),
    ],
)
def test_what_the_pilot_finds(name, found):
    assert found.items() <= vars(fit_paths(*JOBS[name], 0)).items()


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("commuting", {"scheme": "euler"}),
        ("matrix", {"smooth_digital": False}),
        ("adaptive", {"pilot_error": 1e6}),
        ("bermudan", {"exercise": ((), ())}),
    ],
)
def test_the_levels_follow_the_plan_that_they_are_given(name, change):
    job = JOBS[name]
    fitted = fit_paths(*job, 0)
    one, other = (
        build_levels(*job, plan).sample(2, iid_block(256, 0))
        for plan in (fitted, dataclasses.replace(fitted, **change))
    )
    assert one.cost != other.cost or (one.fine != other.fine).any()


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        ((sde(linear), paths.European(100, weights=[1]), AUTO), "weights"),
        ((sde(linear), paths.Delta(CALL, 2), AUTO), "asset"),
        ((sde(linear), paths.Vega(CALL), AUTO), "no volatility"),
        ((sde(linear), BERMUDAN, AUTO), "needs GBM"),
        ((PAIR, BERMUDAN, paths.Method.preset("mc")), "Multilevel driver"),
        ((sde(linear, jumps=JUMPS), CALL, paths.Method(scheme="antithetic")), "does not combine"),
        ((GAMMA, paths.Delta(CALL), paths.Method(scheme="euler")), "sampled exactly"),
        ((GAMMA, DIGITAL, paths.Method(digital=paths.Splitting())), "without jumps"),
    ],
    ids=range(8),
)
def test_refusals_need_no_pilot(job, cause):
    with pytest.raises(ValueError, match=cause):
        check_paths(*job)
