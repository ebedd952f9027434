"""The search against the enumeration of all models with up to two changes.

It prices each change given the others at their likeliest dates, and with the noise's scale at its
estimate. The enumeration integrates over both, so the two agree only roughly.
"""

import numpy as np
import pytest

from pymc_cgssm.kernels.series.fit import occam_factors
from pymc_cgssm.search import priors, shapes
from pymc_cgssm.search.changes import search_series

N, SERIES, SIZE_SD = 50, 60, 4.0
POSITION = np.arange(N * 1.0)
X = np.column_stack([np.ones(N), POSITION / N - 0.5])
SHAPES = [1, shapes.STEP]
REACH = 5
"""Short enough for two changes in so few dates to be told apart."""
RATE = 0.1 / N
"""Of each of those shapes, per step."""


def one_noise_model(g):
    """Near-normal noise, and one normal prior of the size."""
    model = priors.SearchPriors.default(shapes.Dates(POSITION), 2).model(X)
    memory, stationary, white = (x[..., [g] * 8].copy() for x in model.noise[:3])
    grid = type(model.noise)(memory, stationary, white, np.zeros(8), 1e6, np.ones(N))
    rate, variance = np.full((N, shapes.SHAPES), 1e-305), np.full(2, 1e8)
    rate[:, SHAPES] = RATE
    size = {
        "sizes": np.ones((1, shapes.SHAPES)),
        "mean": np.zeros((1, 1)),
        "sd": np.full((1, 1), SIZE_SD),
    }
    information, volume = occam_factors(grid, model.shapes, X, 1 / variance)
    return model._replace(
        reach=REACH,
        noise=grid,
        prior=model.prior._replace(log_hazard=np.log(rate), **size),
        variance=variance,
        log_information=information,
        log_volume=volume,
    )


def signatures():
    """The date of each candidate change, and its signature (candidate, n)."""
    since, lives = POSITION - POSITION[1:-1, None], shapes.HALF_LIVES[SHAPES]
    S = [0.5 ** (since.clip(min=0) / life) * (since >= 0) for life in lives]
    return np.tile(np.arange(1, N - 1), len(S)), np.vstack(S)


def enumerate_models(y, covariance):
    """Each model's two dates (-N for no change), its probability, and its first change's size.

    The line has a flat prior, and the scale Jeffreys'.
    """
    (date, S), Q = signatures(), np.linalg.inv(covariance)
    P = Q - Q @ X @ np.linalg.solve(X.T @ Q @ X, X.T @ Q)
    S, date = np.vstack([S, np.zeros((2, N))]), np.append(date, [-N, -N])
    pairs = np.transpose(np.triu_indices(len(S), 1))
    pairs = pairs[pairs[:, 1] != len(S) - 2]
    pairs = pairs[(date[pairs[:, 0]] != date[pairs[:, 1]]) | (date[pairs[:, 0]] < 0)]
    A = (S @ P @ S.T)[pairs[:, :, None], pairs[:, None]] + np.eye(2) / SIZE_SD**2
    score = (S @ P @ y)[pairs]
    sizes = np.linalg.solve(A, score[..., None])[..., 0]
    log = (date[pairs] > 0).sum(axis=1) * np.log(RATE) - np.log(np.linalg.det(A)) / 2
    log -= (N - 2) / 2 * np.log(y @ P @ y - (score * sizes).sum(axis=1))
    odds = np.exp(log - log.max())
    return date[pairs], odds / odds.sum(), sizes


def compare(g, count):
    """Both probabilities of each change found, its size's error in sd, and what was missed."""
    rng, model, (date, S) = np.random.default_rng(count), one_noise_model(g), signatures()
    lags = abs(POSITION - POSITION[:, None])
    covariance = priors.STATIONARY[g] * priors.MEMORY[g] ** lags + (1 - priors.GAIN[g]) * np.eye(N)
    Y = rng.normal(size=(SERIES, N)) @ np.linalg.cholesky(covariance).T
    for low, high in [(8, 18), (32, 42)][:count]:
        chosen = rng.choice(np.flatnonzero((date >= low) & (date < high)), SERIES)
        Y += (rng.choice([-1, 1], SERIES) * rng.uniform(2, 6, SERIES))[:, None] * S[chosen]
    found = (
        search_series(Y, np.ones(Y.shape), lambda _: X[None], model).changes[:, 0].view(np.recarray)
    )
    rows, missed = [], []
    for j, y in enumerate(Y):
        (dates, chance, sizes), own = enumerate_models(y, covariance), found[found.series == j]
        for at, reported, size, sd in zip(
            own.date, own.probability, own["size"], own.sd, strict=True
        ):
            if reported < own.probability[abs(own.date - at) <= 2 * model.reach].max():
                continue  # the enumeration would count the other change too
            is_near = abs(dates - at) <= model.reach
            exact = chance @ is_near.any(axis=1)
            rows.append(
                [reported, exact, (size - chance @ (sizes * is_near).sum(axis=1) / exact) / sd]
            )
        is_elsewhere = (abs(dates[..., None] - own.date) > model.reach).all(axis=2) & (dates > 0)
        missed.append(
            np.bincount(
                dates[is_elsewhere], (chance[:, None] * is_elsewhere)[is_elsewhere], N
            ).max()
        )
    return *np.transpose(rows), np.array(missed)


@pytest.mark.parametrize("g", [16, 5], ids=["white", "wandering"])
@pytest.mark.parametrize("count", [1, 2])
def test_probabilities_are_near_those_of_the_enumeration(g, count):
    reported, exact, size_error, missed = compare(g, count)
    assert len(reported) > 0.8 * count * SERIES
    assert abs(reported - exact).mean() < 0.05 and abs((reported - exact).mean()) < 0.02
    assert exact[reported > 0.99].min() > 0.95
    assert np.quantile(abs(size_error[exact > 0.5]), 0.9) < 0.5
    assert (missed > 0.5).mean() < 0.02
