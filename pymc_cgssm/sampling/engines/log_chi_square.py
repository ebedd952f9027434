"""The log of an estimated sd errs by e = ln(χ²_c / c) / 2. This is e as a mixture of normals.

Given its component, e is Gaussian (Kim, Shephard and Chib, 1998). The mixture only proposes: the
ratio of the true density to it decides whether a proposal is accepted.
"""

from functools import cache

import numpy as np
from scipy import special

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.volatility.mixture import Mixture

# The mixture for ln χ²_1 of Omori, Chib, Shephard and Nakajima (2007): shares, means, variances.
_ONE = np.array(
    [
        [0.00609, 1.92677, 0.11265],
        [0.04775, 1.34744, 0.17788],
        [0.13057, 0.73504, 0.26768],
        [0.20674, 0.02266, 0.40611],
        [0.22715, -0.85173, 0.62699],
        [0.18842, -1.97278, 0.98583],
        [0.12047, -3.46788, 1.57469],
        [0.05591, -5.55246, 2.54498],
        [0.01575, -8.68384, 4.16591],
        [0.00115, -14.65000, 7.33342],
    ]
).T


def log_density(e: Floats, counts: Floats) -> Floats:
    """That of e, up to a constant."""
    return counts * (e - 0.5 * np.exp(2 * e))


def _moments(counts: Floats) -> tuple[Floats, Floats]:
    half = counts / 2
    return (special.digamma(half) - np.log(half)) / 2, np.sqrt(special.polygamma(1, half)) / 2


@cache
def _standard(count: float) -> Floats:
    """Shares, means and variances (3, components) for e at mean 0 and sd 1, by EM on a grid."""
    centre, sd = _moments(np.array(1.0))
    share, mean, variance = _ONE[0], (_ONE[1] / 2 - centre) / sd, _ONE[2] / (2 * sd) ** 2
    # With more values e is nearer to normal, and broad components serve it better.
    kept = 1 / np.sqrt(count)
    mean, variance = mean * np.sqrt(kept), variance * kept + 1 - kept
    x, (centre, sd) = np.linspace(-12, 6, 145)[:, None], _moments(np.array(count))
    mass = special.softmax(log_density(centre + sd * x, np.array(count)))
    for _ in range(300 * (count > 1)):
        joint = share * np.exp(-0.5 * (x - mean) ** 2 / variance) / np.sqrt(variance) + 1e-300
        joint *= mass / joint.sum(axis=1, keepdims=True)
        share = joint.sum(axis=0)
        mean = (joint * x).sum(axis=0) / share
        variance = (joint * (x - mean) ** 2).sum(axis=0) / share
    return np.array([share, mean, variance])


def mixture_for(counts: Floats) -> Mixture:
    """The mixtures for some counts (m,), all at least 1. Near counts share one shape."""
    shapes, which = np.unique(np.round(2 * np.log2(counts)) / 2, return_inverse=True)
    shapes = np.append(shapes, 0.0)  # so that the table has its axes even without any count
    standard = np.array([_standard(2.0**shape) for shape in shapes])[which]
    (share, mean, variance), (centre, sd) = standard.transpose(1, 2, 0), _moments(counts)
    precision = 1 / variance / sd**2
    parts = centre + sd * mean, precision, np.log(share * np.sqrt(precision))
    return Mixture(counts, *(np.array(x, order="C") for x in parts))
