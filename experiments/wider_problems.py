"""Nested problems beyond one loss: decisions, experiments and desks, each with its exact answer."""

import math

import numpy as np
from scipy import stats

import nestqmc as nq

_MEANS = np.array(
    [
        1000,
        0.1,
        5.2,
        400,
        0.7,
        0.3,
        3,
        0.25,
        -0.1,
        0.5,
        1500,
        0.08,
        6.1,
        0.8,
        0.3,
        3,
        0.2,
        -0.1,
        0.5,
    ]
)
_DEVIATIONS = np.array(
    [1, 0.02, 1, 200, 0.1, 0.1, 0.5, 0.1, 0.02, 0.2, 1, 0.02, 1, 0.1, 0.05, 1, 0.05, 0.02, 0.2]
)
# The inputs, counted from 0, in the order of the normals: first the two that a trial would tell.
_ORDER = [4, 13, 6, 15, *(k for k in range(19) if k not in (4, 13, 6, 15))]
_FACTOR = np.linalg.cholesky(0.6 + 0.4 * np.eye(4))


def two_treatments():
    """Brennan, Kharroubi, O'Hagan and Chilcott's model, where both response rates are learnt."""

    def benefits(s, z):
        normals = np.concatenate([np.broadcast_to(s[:, None], (*z.shape[:2], 2)), z], axis=2)
        normals[..., :4] = normals[..., :4] @ _FACTOR.T
        x = np.moveaxis(_MEANS + _DEVIATIONS * normals[..., np.argsort(_ORDER)], 2, 0)
        first = 1e4 * (x[4] * x[5] * x[6] + x[7] * x[8] * x[9]) - x[0] - x[1] * x[2] * x[3]
        second = (
            1e4 * (x[13] * x[14] * x[15] + x[16] * x[17] * x[18]) - x[10] - x[11] * x[12] * x[3]
        )
        return np.stack([first, second], axis=2)

    return nq.NestedProblem(outer_dim=2, inner_dim=17, outputs=2, loss=benefits)


def two_treatments_value():
    """Return the value of that information, by quadrature of the exact conditional means."""
    y = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    n = np.stack(np.broadcast_arrays(y[:, None], y, 0, 0), axis=2) @ _FACTOR.T
    x5, x14, x7, x16 = np.moveaxis(_MEANS[_ORDER[:4]] + _DEVIATIONS[_ORDER[:4]] * n, 2, 0)
    first = 1e4 * (0.3 * x5 * x7 - 0.25 * 0.1 * 0.5) - 1000 - 0.1 * 5.2 * 400
    second = 1e4 * (0.3 * x14 * x16 - 0.2 * 0.1 * 0.5) - 1500 - 0.08 * 6.1 * 400
    return np.maximum(first, second).mean() - max(first.mean(), second.mean())


_CURE, _RELAPSE = stats.beta(12, 8), stats.beta(2, 18)
_STAY, _GAIN = stats.gamma(4, scale=500), stats.gamma(9, scale=0.1)


def _four_benefits(cure, stay, relapse, gain):
    """No treatment, a drug, surgery, and both. Each is linear in the last two inputs."""
    health = 20_000 * gain * (1 - relapse)
    options = 0.3 * health, cure * health - 4500, 0.75 * health - 2.5 * stay - 2000
    both = (0.75 + 0.25 * cure) * health - 1.5 * stay - 6500
    return np.stack([*options, both], axis=-1)


def four_decisions():
    """Return a choice where a trial would tell a cure rate and a stay's cost, and its value."""
    cure, stay, relapse, gain = map(nq.marginal, (_CURE, _STAY, _RELAPSE, _GAIN))

    def scenario(y):
        return {"cure": cure(y[:, 0]), "stay": stay(y[:, 1])}

    def benefits(s, z):
        return _four_benefits(s["cure"], s["stay"], relapse(z[..., 0]), gain(z[..., 1]))

    y = np.linspace(-6, 6, 801)
    u, mass = stats.norm.cdf(y), stats.norm.pdf(y) / stats.norm.pdf(y).sum()
    known = np.broadcast_arrays(_CURE.ppf(u)[:, None], _STAY.ppf(u), _RELAPSE.mean(), _GAIN.mean())
    g = _four_benefits(*known)
    value = mass @ g.max(axis=2) @ mass - np.einsum("i,j,ijk", mass, mass, g).max()
    problem = nq.NestedProblem(
        outer_dim=2, inner_dim=2, outputs=4, scenario=scenario, loss=benefits
    )
    return problem, value


def linear_experiment(noise=1.0):
    """Return Goda, Hironaka and Iwamoto's design, whose E[g] is minus its gain, and that gain."""
    design, prior = np.array([[1, 2], [2, 3], [3, 4]]), np.array([[2, -1], [-1, 2]])
    errors = noise * (0.1 * np.eye(3) - 0.05 * (np.eye(3, k=1) + np.eye(3, k=-1)))
    # The data in units of their noise, as a function of the parameters' normals.
    signal = np.linalg.solve(np.linalg.cholesky(errors), design @ np.linalg.cholesky(prior))

    def scenario(y):
        return {"data": y[:, :2] @ signal.T + y[:, 2:], "own": (y[:, 2:] ** 2).sum(axis=1)}

    def log_ratio(s, z):
        return (s["own"] - ((s["data"][:, None] - z @ signal.T) ** 2).sum(axis=2)) / 2

    problem = nq.NestedProblem(
        outer_dim=5, inner_dim=2, scenario=scenario, loss=log_ratio, log=True
    )
    return problem, np.linalg.slogdet(np.eye(3) + signal @ signal.T)[1] / 2


def gaussian_desks(level=0.975):
    """Return four desks on three factors, of which one hedges, and their exact contributions."""
    exposure = np.array([[3, 1, 0, -1], [1, 2, 1, 0], [0, 1, 2, -0.5]])
    noise = np.array([[4, 0, 1, 2], [1, 3, 0, 0], [0, 1, 5, 1]])

    def losses(s, z):
        return (s @ exposure)[:, None] + z @ noise

    covariances = exposure.T @ exposure.sum(axis=1)
    beyond = stats.norm.pdf(stats.norm.ppf(level)) / (1 - level)
    problem = nq.NestedProblem(outer_dim=3, inner_dim=3, outputs=4, loss=losses)
    return problem, beyond * covariances / math.sqrt(covariances.sum())
