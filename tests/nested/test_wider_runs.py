"""Vectors, log means and time steps under budgets, workers and checkpoints."""

import math
from dataclasses import replace

import numpy as np
import pytest
from stored_runs import WIDER_RUNS
from support import SEED, Recorded, assert_agrees, stop_at

import nestqmc as nq

each_run = pytest.mark.parametrize("name", WIDER_RUNS)


@each_run
def test_workers_and_interruptions_change_no_bit(tmp_path, name):
    problem, quantity, options = WIDER_RUNS[name]
    alone = nq.estimate(problem, quantity, seed=SEED, workers=1, **options)
    options = options | {"seed": SEED, "workers": 3, "checkpoint": tmp_path / "run.json"}
    with pytest.raises(KeyboardInterrupt):
        nq.estimate(problem, quantity, progress=stop_at(0.6 * alone.cost), **options)
    assert repr(nq.estimate(problem, quantity, **options)) == repr(alone)


@each_run
def test_the_cost_is_what_the_loss_was_asked_for(name):
    problem, quantity, options = WIDER_RUNS[name]
    sizes, shown = [], []

    def loss(s, z):
        sizes.append(math.prod(z.shape[:-1]))
        return problem.loss(s, z)

    watched = {"progress": lambda spent, _: shown.append(spent), "seed": SEED, "workers": 1}
    result = nq.estimate(replace(problem, loss=loss), quantity, **watched, **options)
    assert sum(sizes) <= result.cost <= min(1.01 * sum(sizes), options.get("max_cost", math.inf))
    assert shown == sorted(shown)


@pytest.mark.parametrize("name", ["decisions", "peaks", "steps"])
def test_a_checkpoint_grows_to_a_tighter_tolerance(tmp_path, name):
    problem, quantity, options = WIDER_RUNS[name]
    kept = {"seed": SEED, "checkpoint": tmp_path / "run.json"}
    first = nq.estimate(problem, quantity, **options, **kept)
    second = nq.estimate(problem, quantity, rmse=first.rmse / 3, **kept)
    assert second.converged
    assert_agrees(first, second.value, slack=2 * second.rmse)


def test_a_slow_model_keeps_its_first_look_while_the_pilot_goes_on(tmp_path):
    problem, quantity, options = WIDER_RUNS["peaks"]
    options = options | {"seed": SEED, "checkpoint": tmp_path / "run.json"}
    slow, again = Recorded(problem.loss, 2e-5), Recorded(problem.loss)
    with pytest.raises(KeyboardInterrupt):
        nq.estimate(replace(problem, loss=slow), quantity, progress=stop_at(1.3e4), **options)
    resumed = nq.estimate(replace(problem, loss=again), quantity, **options)
    # Recognising the problem takes up to 2,048.
    assert again.evaluations <= resumed.cost - 1.3e4 + 2048


def test_an_edit_that_shows_only_on_fine_grids_is_another_problem(tmp_path):
    problem, quantity, options = WIDER_RUNS["steps"]
    options = options | {"seed": SEED, "checkpoint": tmp_path / "run.json"}
    nq.estimate(problem, quantity, **options)

    def edited(s, z):
        return problem.loss(s, z) + (z.shape[2] > 16) * np.abs(z[:, :, 0, 0])

    with pytest.raises(ValueError, match="another problem"):
        nq.estimate(replace(problem, loss=edited), quantity, **options)
