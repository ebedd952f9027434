"""Any conditionally Gaussian model as one dense Gaussian per path of regimes."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from scipy import linalg, special, stats

import pymc_cgssm as cg
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement


def at(X, k, t):
    return X[k % len(X), t % X.shape[1]]


@dataclass
class Dense:
    """Matrices have leading axes (regime or 1, date or 1). R is (., ., 1, p) if diagonal."""

    g: np.ndarray
    H: np.ndarray
    R: np.ndarray
    c: np.ndarray
    F: np.ndarray
    Q: np.ndarray
    a0: np.ndarray
    P0: np.ndarray

    @property
    def dynamics(self):
        return Dynamics(self.c, self.F, self.Q, self.a0, self.P0)

    @property
    def measurement(self):
        return Measurement(self.g, self.H, self.R)

    def joint(self, regime):
        """Mean and covariance of all states followed by all data."""
        n, m = len(regime), self.c.shape[2]

        def along(X):
            return [at(X, k, t) for t, k in enumerate(regime)]

        lag = np.eye(n * m)
        for t, F in enumerate(along(self.F)[1:], 1):
            lag[t * m : (t + 1) * m, (t - 1) * m : t * m] = -F
        spread = linalg.solve_triangular(lag, np.eye(n * m), lower=True) if m else lag
        both = np.vstack([spread, linalg.block_diag(*along(self.H)) @ spread])
        mean = both @ np.concatenate([along(self.a0)[0], *along(self.c)[1:]])
        cov = both @ linalg.block_diag(along(self.P0)[0], *along(self.Q)[1:]) @ both.T
        mean[n * m :] += np.concatenate(along(self.g))
        noise = [np.diag(R[0]) if len(R) == 1 else R for R in along(self.R)]
        cov[n * m :, n * m :] += linalg.block_diag(*noise)
        return mean, cov

    def _seen(self, y):
        return len(y) * self.c.shape[2] + np.flatnonzero(~np.isnan(y))

    def log_likelihood(self, y, regime):
        (mean, cov), seen = self.joint(regime), self._seen(y)
        root = np.linalg.cholesky(cov[np.ix_(seen, seen)])
        z = linalg.solve_triangular(root, y[~np.isnan(y)] - mean[seen], lower=True)
        return stats.norm.logpdf(z).sum() - np.log(np.diag(root)).sum()

    def posterior(self, y, regime):
        """Mean and covariance of all states."""
        (mean, cov), seen = self.joint(regime), self._seen(y)
        x = slice(len(y) * self.c.shape[2])
        gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen, x]).T
        return mean[x] + gain @ (y[~np.isnan(y)] - mean[seen]), cov[x, x] - gain @ cov[seen, x]

    def simulate(self, regime, rng, gaps=True):
        """Data, by default with single values and a whole date missing."""
        n, p = len(regime), self.g.shape[2]
        y = rng.multivariate_normal(*self.joint(regime), method="eigh")[-n * p :].reshape(n, p)
        if gaps:
            y[rng.random(y.shape) < 0.15] = y[n // 2] = np.nan
        return y

    def log_joint(self, y, first, markov):
        """log p(y, path), (R,) * n. markov is (R, R), or that for each date."""
        n, R = len(y), len(first)
        markov, logs = np.broadcast_to(markov, (n, R, R)), []
        for path in itertools.product(range(R), repeat=n):
            prior = first[path[0]] * markov[range(1, n), path[:-1], path[1:]].prod()
            logs.append(np.log(prior) + self.log_likelihood(y, path) if prior else -np.inf)
        return np.reshape(logs, (R,) * n)

    def enumerate(self, y, first, markov):
        """The posterior (R,) * n of every path."""
        return special.softmax(self.log_joint(y, first, markov))

    def forecast(self, y, n, first, markov):
        """The mean and variance (2, n, p) of the values at n dates, given y at the first ones."""
        y = np.vstack([y, np.full((n - len(y), y.shape[1]), np.nan)])
        law, seen = (
            self.enumerate(y, first, markov[:n] if markov.ndim > 2 else markov),
            self._seen(y),
        )
        sums = np.zeros((2, y.size))
        for path in np.argwhere(law > 0):
            mean, cov = self.joint(path)
            gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
            mean, cov = mean + gain @ (y[~np.isnan(y)] - mean[seen]), cov - gain @ cov[seen]
            sums += law[tuple(path)] * np.array([mean, np.diag(cov) + mean**2])[:, -y.size :]
        return np.reshape([sums[0], sums[1] - sums[0] ** 2], (2, *y.shape))


def state_space(dense, regimes, observed, on=None):
    """The same model as "y" in the current PyMC model.

    With several regime variables, `on` maps the letter of each matrix to the one that chooses it.
    """

    def argument(key, X):
        choices = [cg.by_time(x) if len(x) > 1 else x[0] for x in X]
        return cg.by_regime(*choices, on=on and on[key]) if len(X) > 1 else choices[0]

    names = "obs_intercept design obs_cov state_intercept transition state_cov init_mean init_cov"
    matrices = vars(dense) | {"R": dense.R[:, :, 0] if dense.R.shape[2] == 1 else dense.R}
    arguments = dict(zip(names.split(), map(argument, matrices, matrices.values()), strict=True))
    if not dense.c.shape[2]:
        arguments = {key: arguments[key] for key in ("obs_intercept", "obs_cov")}
    return cg.StateSpace("y", regimes=regimes, observed=observed, **arguments)


def covariances(rng, lead, size, rank):
    G = rng.normal(size=(*lead, size, rank))
    return G @ G.swapaxes(-1, -2)


def random_dense(rng, p, m, lead, noise_rank=None, state_rank=None, zeros=0):
    """All matrices differ over `lead`. R is full if given a rank, else diagonal with `zeros`."""
    R = rng.uniform(0.3, 2.0, (*lead, 1, p))
    R[0, ..., :zeros] = 0.0
    return Dense(
        g=rng.normal(size=(*lead, p)),
        H=rng.normal(size=(*lead, p, m)),
        R=R if noise_rank is None else covariances(rng, lead, p, noise_rank),
        c=rng.normal(size=(*lead, m)),
        F=0.6 * rng.normal(size=(*lead, m, m)),
        Q=covariances(rng, lead, m, state_rank or m),
        a0=rng.normal(size=(lead[0], 1, m)),
        P0=covariances(rng, (lead[0], 1), m, m + 1),
    )


def integrated_walk(m, variances):
    """A random walk summed m - 1 times and seen without noise, so that H Q H' + R = 0."""
    Q = np.zeros((len(variances), 1, m, m))
    Q[:, 0, -1, -1] = variances
    matrices = [0.0], np.eye(1, m), [[0.0]], np.zeros(m), np.eye(m) + np.eye(m, k=1)
    g, H, R, c, F = (np.array(X)[None, None] for X in matrices)
    return Dense(g, H, R, c, F, Q, c, 4 * np.eye(m)[None, None])


def collinear(rng, lead):
    """More series than states, with one state unseen and two that load alike."""
    dense = random_dense(rng, 7, 4, lead)
    return replace(dense, H=dense.H[..., [0, 0, 1, 2]] * [1.0, 0.3, 0.0, 1.0])


CASES = {
    "one series": lambda rng, lead: random_dense(rng, 1, 3, lead, state_rank=1),
    "one state": lambda rng, lead: random_dense(rng, 3, 1, lead),
    "reduced": lambda rng, lead: random_dense(rng, 7, 2, lead, state_rank=1),
    "reduced with zeros": lambda rng, lead: random_dense(rng, 7, 3, lead, state_rank=2, zeros=2),
    "collinear": collinear,
    "full": lambda rng, lead: random_dense(rng, 4, 2, lead, noise_rank=5),
    "singular": lambda rng, lead: random_dense(rng, 3, 3, lead, noise_rank=2, state_rank=1),
    "singular reduced": lambda rng, lead: random_dense(rng, 6, 2, lead, noise_rank=5, state_rank=1),
    "no noise": lambda rng, lead: random_dense(rng, 2, 3, lead, noise_rank=0, state_rank=2),
    "smooth trend": lambda rng, lead: integrated_walk(2, np.geomspace(0.1, 3, lead[0])),
    "smoother trend": lambda rng, lead: integrated_walk(3, np.geomspace(0.1, 3, lead[0])),
}


def draw_posterior(model, draws, **settings):
    """A fit of a model without hyperparameters, by one chain."""
    quiet = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}
    return pm.sample(draws, tune=5, chains=1, random_seed=0, model=model, **quiet | settings)
