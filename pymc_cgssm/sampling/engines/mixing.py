"""An exact move that mixes the factors, f → T f, and undoes it in the loadings, Θ → Θ T⁻¹.

Given the loadings, p series pin T down; the posterior leaves it as loose as k anchors do. The move
leaves the fit of all other series unchanged, so its density needs only k x k moments:

    anchors(T f) · dynamics(T f) · prior(Θ T⁻¹) · |det T|^(n - (p - k))

The anchors' free loadings, the states and the Gaussian coefficients are integrated out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.factors import regression_evidence
from pymc_cgssm.kernels.factor.system import SEEN, Structure, discretise

STRIDES = (1.0, 0.5, 0.1)
"""The shares of a full Newton step that are tried in turn. The last is shortened at random."""


class Quadratics(NamedTuple):
    """k log-densities, each s_i'x - x'C_i x / 2 in its own weighting x of the factors."""

    C: Floats  # (k, k, k)
    s: Floats  # (k, k)

    def mixed(self, T: Floats) -> "Quadratics":
        """The same for the factors T f."""
        return Quadratics(T @ self.C @ T.T, self.s @ T.T)


@dataclass(frozen=True)
class Moments:
    """All that the density of the loadings and the data knows of T. Rows are over their units."""

    anchors: Quadratics
    diagonal: Floats  # (k,): the anchors' fixed loadings
    S: Floats  # (k, k): Θ'Θ of the other series
    others: int  # p - k

    def mixed(self, T: Floats) -> "Moments":
        """The moments after the move."""
        inverse = np.linalg.inv(T)
        return replace(self, anchors=self.anchors.mixed(T), S=inverse.T @ self.S @ inverse)

    def assess(self, kappa: Floats) -> tuple[float, Floats, Floats]:
        """The log-density; and the mean (k, k) and covariance (k, k, k) of the anchors' rows."""
        (C, s), k = self.anchors, len(kappa)
        free = np.tri(k, k=-1)
        both = free[:, :, None] * free[:, None, :]
        P = C * both + np.eye(k) * np.where(free, kappa, 1.0)[:, None, :]
        covariance = np.linalg.inv(P) * both
        score = s - np.einsum("iji->ij", C) * self.diagonal[:, None]
        mean = np.einsum("ijl,il->ij", covariance, score)
        twice = self.diagonal @ (s + score).diagonal() + (mean * score).sum()
        twice += (self.others + free.sum(axis=0)) @ np.log(kappa) - kappa @ self.S.diagonal()
        twice -= np.linalg.slogdet(P)[1].sum()
        return twice / 2, mean + np.diag(self.diagonal), covariance

    def draw_anchors(self, kappa: Floats, rng: np.random.Generator) -> Floats:
        """The anchors' rows (k, k) given the factors."""
        _, mean, covariance = self.assess(kappa)
        free = np.tri(len(kappa), k=-1)
        root = np.linalg.cholesky(covariance + np.eye(len(kappa)) * (1 - free)[:, None, :])
        return mean + np.einsum("ijl,il->ij", root, free * rng.standard_normal(free.shape))


class FactorPrior:
    """The prior of the factors f (n, k), with coefficients (k, q) ~ N(mean, sd²) on X (n, q)."""

    def __init__(self, gram: Floats, mean: Floats, sd: Floats) -> None:
        """gram[i] is [f X]'V⁻¹[f X], where V is the variance of factor i's states' sum."""
        k, q = mean.shape
        self._mean, self._sd = mean, sd
        self._cross = sd[:, :, None] * gram[:, k:]
        self._precision = self._cross[:, :, k:] * sd[:, None, :] + np.eye(q)
        left = gram - self._cross.transpose(0, 2, 1) @ np.linalg.solve(self._precision, self._cross)
        self.quadratics = Quadratics(
            left[:, :k, :k], np.einsum("ijq,iq->ij", left[:, :k, k:], mean)
        )

    def draw_coefficients(self, T: Floats, rng: np.random.Generator) -> Floats:
        """The coefficients (k, q) given the factors T f."""
        score = self._cross @ np.hstack([T, -self._mean])[:, :, None]
        score += np.linalg.cholesky(self._precision) @ rng.standard_normal(score.shape)
        return self._mean + self._sd * np.linalg.solve(self._precision, score)[:, :, 0]


def prior_gram(table: Floats, structure: Structure, regime: Ints, Z: Floats) -> Floats | None:
    """Z'V_i⁻¹Z for each factor i; or None if some V_i may be singular, as without a cycle."""
    (n, k), seen = regime.shape, structure.states[:, SEEN]
    least = (discretise(table, structure)[1].reshape(n, k, -1) @ seen).min(axis=0)
    if not (least > 0).all():
        return None
    exact = Evidence(np.tile(np.diag(1e18 / least), (n, 1, 1)), *np.zeros((2, n, k)))
    return regression_evidence(table, structure, regime, exact, np.ascontiguousarray(Z))[0]


class _Local:
    """The log-density at T, with its gradient and curvature in E for a next move (I + E + E²/2)."""

    def __init__(
        self, T: Floats, moments: Moments, dynamics: Quadratics, kappa: Floats, n: int
    ) -> None:
        moments, (D, d), k = moments.mixed(T), dynamics.mixed(T), len(T)
        (C, s), S, eye, power = moments.anchors, moments.S, np.eye(k), n - moments.others
        value, mean, covariance = moments.assess(kappa)
        own = np.einsum("iij->ij", D)
        self.T = T
        self.value = value + np.trace(d - own / 2) + power * np.linalg.slogdet(T)[1]

        outer = mean[:, :, None] * mean[:, None, :]
        gradient = mean.T @ s - ((outer + covariance) @ C).sum(axis=0)
        gradient += d - own + S * kappa + power * eye
        H = np.einsum("iac,ibd->abcd", outer, C - C @ covariance @ C)
        H += np.einsum("ac,abd->abcd", eye, D) + np.einsum("ac,bd->abcd", S, eye * kappa)
        size = np.sqrt(np.einsum("abab->ab", H).ravel())
        H += np.einsum("ad,bc->abcd", 2 * S * kappa + power * eye, eye)
        H = H.reshape(k * k, k * k) / np.outer(size, size)
        curvature, axes = np.linalg.eigh((H + H.T) / 2)
        root = np.sqrt(np.abs(curvature) + 1e-12)
        self._whiten, self._colour = (axes * root).T * size, axes / root / size[:, None]
        self._log_det = np.log(root * size).sum()
        self._newton = gradient.ravel() @ self._colour

    def propose(self, stride: float, normals: Floats) -> Floats:
        return self._colour @ (stride * self._newton + np.sqrt(stride * (2 - stride)) * normals)

    def log_proposal(self, stride: float, E: Floats) -> float:
        z = self._whiten @ E - stride * self._newton
        return self._log_det - z @ z / (2 * stride * (2 - stride))


def draw_mixture(
    moments: Moments, dynamics: Quadratics, kappa: Floats, n: int, rng: np.random.Generator
) -> Floats:
    """T (k, k), by Metropolis updates whose proposals are Newton steps.

    A proposal E stands for (I - E/2)⁻¹(I + E/2), so -E is the way back.
    """
    k = len(kappa)
    eye = np.eye(k)
    now = _Local(eye, moments, dynamics, kappa, n)
    for stride in (*STRIDES[:-1], STRIDES[-1] * rng.random() ** 2):
        E = now.propose(stride, rng.standard_normal(k * k))
        half, threshold = E.reshape(k, k) / 2, -rng.exponential()
        try:
            with np.errstate(all="ignore"):
                T = np.linalg.solve(eye - half, eye + half) @ now.T
                new = _Local(T, moments, dynamics, kappa, n)
        except np.linalg.LinAlgError:
            continue
        back = new.log_proposal(stride, -E) - now.log_proposal(stride, E)
        if new.value - now.value + back > threshold:
            now = new
    return now.T
