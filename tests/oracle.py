"""The factor model as one dense Gaussian: slow, and short enough to check by eye."""

import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, special, stats

LEVEL, SLOPE, CYCLE, PARTNER, IRREGULAR = range(5)


@dataclass
class Dense:
    """k factors, each a trend plus a cycle plus an irregular. Parameters are (k,)."""

    loadings: np.ndarray
    noise: np.ndarray
    damping: np.ndarray
    frequency: np.ndarray
    scale: np.ndarray
    irregular: np.ndarray
    events: list = field(default_factory=list)  # (state, sd (k,)) for regimes 1, 2, ...
    level_sd: float = 2.0
    slope_sd: float = 0.3
    times: np.ndarray | None = None
    weights: np.ndarray | float = 1.0

    def step(self, t, regime):
        """Transition and noise covariance that lead to date t."""
        dt = 1.0 if self.times is None or t == 0 else self.times[t] - self.times[t - 1]
        blocks, variances = [], []
        for i, (rho, angle) in enumerate(zip(self.damping, self.frequency * dt, strict=True)):
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            blocks += [[[1, dt], [0, 1]], rho**dt * turn, [[0]]]
            stationary = self.scale[i] ** 2 / (1 - rho**2)
            cycle = stationary * (1 - rho ** (2 * dt)) if t else stationary
            trend = [0, 0] if t else [self.level_sd**2, self.slope_sd**2]
            variance = np.array([*trend, cycle, cycle, self.irregular[i] ** 2])
            if regime[t, i]:
                state, sd = self.events[regime[t, i] - 1]
                variance[state] += sd[i] ** 2
            variances += list(variance)
        return linalg.block_diag(*blocks), np.diag(variances)

    @property
    def design(self):
        return np.kron(self.loadings, [1.0, 0, 1, 0, 1])

    def state_root(self, regime):
        """B with all states = B @ standard normals."""
        n, m = len(regime), 5 * len(self.damping)
        B = np.zeros((n, m, n, m))
        for t in range(n):
            T, Q = self.step(t, regime)
            if t:
                B[t] = np.tensordot(T, B[t - 1], 1)
            B[t, :, t] = np.sqrt(Q)
        return B.reshape(n * m, n * m)

    def observed(self, y):
        """Values, design and noise sd of the cells that are there."""
        weights = np.broadcast_to(self.weights, y.shape)
        keep = (np.isfinite(y) & (weights > 0)).ravel()
        sd = np.broadcast_to(self.noise, y.shape).ravel()[keep] / np.sqrt(weights.ravel()[keep])
        return y.ravel()[keep], np.kron(np.eye(len(y)), self.design)[keep], sd

    def log_likelihood(self, y, regime):
        """By QR of the covariance's root, which stays accurate when the noise is tiny."""
        values, H, sd = self.observed(y)
        root = np.linalg.qr(np.hstack([H @ self.state_root(regime), np.diag(sd)]).T, mode="r")
        z = linalg.solve_triangular(root, values, trans="T")
        return stats.norm.logpdf(z).sum() - np.log(np.abs(np.diag(root))).sum()

    def posterior(self, y, regime):
        """Mean and covariance of all states."""
        values, H, sd = self.observed(y)
        B = self.state_root(regime)
        prior = B @ B.T
        gain = np.linalg.solve(H @ prior @ H.T + np.diag(sd**2), H @ prior).T
        return gain @ values, prior - gain @ H @ prior

    def simulate(self, regime, rng):
        B = self.state_root(regime)
        x = (B @ rng.normal(size=len(B))).reshape(len(regime), -1)
        signal = x @ self.design.T
        return signal + self.noise * rng.normal(size=signal.shape)

    def enumerate(self, y, probability, simultaneous=True):
        """Exact marginals (n, k, R), given each event's prior probability (R - 1,) per factor."""
        n, k, R = len(y), len(self.damping), len(self.events) + 1
        table = np.array([1 - np.sum(probability), *probability])
        date_prior = {}
        for row in itertools.product(range(R), repeat=k):
            if simultaneous:
                date_prior[row] = table[list(row)].prod()
            elif np.count_nonzero(row) <= 1:
                date_prior[row] = table[max(row)] if any(row) else 1 - k * np.sum(probability)
        paths, logs = [], []
        for rows in itertools.product(date_prior, repeat=n - 1):
            paths.append(np.array([(0,) * k, *rows]))
            prior = sum(np.log(date_prior[row]) for row in rows)
            logs.append(prior + self.log_likelihood(y, paths[-1]))
        return np.tensordot(special.softmax(logs), np.eye(R)[np.array(paths)], 1)


def random_dense(rng, p=4, k=2, kinds=(LEVEL, SLOPE, CYCLE, IRREGULAR), **changes):
    settings = {
        "loadings": rng.normal(size=(p, k)),
        "noise": rng.uniform(0.3, 1.0, p),
        "damping": rng.uniform(0.4, 0.9, k),
        "frequency": rng.uniform(0.2, 1.0, k),
        "scale": rng.uniform(0.2, 0.6, k),
        "irregular": rng.uniform(0.1, 0.4, k),
        "events": [(state, rng.uniform(1.0, 3.0, k)) for state in kinds],
    }
    return Dense(**(settings | changes))


def punch_holes(y, rng):
    """Single cells, a whole date and, if there are several, a whole series."""
    y = np.where(rng.random(y.shape) < 0.2, np.nan, y)
    y[len(y) // 2] = np.nan
    if y.shape[1] > 2:
        y[:, 1] = np.nan
    return y


def z_scores(draws, exact, batches=40):
    """How many Monte Carlo standard errors each mean lies from its exact value.

    The error comes from batch means. For indicators it is at least that of independent draws,
    and never below a few counts, where the normal approximation ends.
    """
    draws = np.asarray(draws)
    indicator = draws.dtype == bool
    draws = draws[: len(draws) // batches * batches].astype(float)
    means = draws.reshape(batches, -1, *draws.shape[1:]).mean(1)
    error = means.std(0, ddof=1) / np.sqrt(batches)
    if indicator:
        independent = np.sqrt(np.abs(exact * (1 - exact)) / len(draws))
        error = np.maximum(error, np.maximum(independent, 2 / len(draws)))
    return np.abs(means.mean(0) - exact) / np.maximum(error, 1e-12)
