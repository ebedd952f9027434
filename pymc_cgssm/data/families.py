"""Counts: their families, their checks, and the rates that stand for them.

With the exposure E and the linear predictor η, a count has the mean E exp(η), or E / (1 + exp(-η))
for a binomial. A negative binomial with the mean μ has the variance μ + μ² / alpha.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_cgssm.data.cleaning import refuse

FAMILIES = ("poisson", "negative_binomial", "binomial")
LARGEST_LOG = 36.0
"""That of a mean which can still be drawn from."""


def check_family(family: object, exposure: object = None, weights: object = None) -> None:
    """Raise for an unknown family, and for arguments that do not go with it."""
    if family is not None and not (isinstance(family, str) and family in FAMILIES):
        raise ValueError(
            f"`family` must be one of {list(FAMILIES)}, or None for Gaussian data, not {family!r}"
        )
    if family is None and exposure is not None:
        raise ValueError(f"`exposure` is for counts; give their `family`, one of {list(FAMILIES)}")
    if family is not None and weights is not None:
        raise ValueError(
            "counts take no `weights`. Give the population or the trials as `exposure`, and NaN "
            "for a missing count"
        )


def as_rates(
    counts: np.ndarray, exposure: np.ndarray | None, family: str
) -> tuple[np.ndarray, np.ndarray | None]:
    """Counts (date, series) per unit of exposure, and the weights of those, which are the exposure.

    A rate is NaN where the count is missing or the exposure is 0. Raises `CellError`.
    """
    counts, is_seen = counts.astype(float), ~np.isnan(counts)
    refuse(counts < 0, "The count of {place} is negative. Set it to NaN if it is missing.")
    refuse(np.isinf(counts), "The count of {place} is infinite. Set it to NaN if it is missing.")
    refuse(
        is_seen & (counts != np.round(counts)),
        "The count of {place} is fractional. Give whole numbers, and for a rate or a share its "
        "denominator as `exposure`.",
    )
    if exposure is None:
        refuse(
            (counts > 1) & (family == "binomial"),
            "The count of {place} is more than its one trial. Give the trials as `exposure`.",
        )
        return counts, None
    exposure = np.broadcast_to(exposure, counts.shape).astype(float)
    refuse(exposure < 0, "The exposure of {place} is negative.")
    refuse(
        is_seen & ~np.isfinite(exposure),
        "The exposure of {place} is NaN or infinite, but its count is observed.",
    )
    if family == "binomial":
        is_whole = exposure == np.round(exposure)
        refuse(is_seen & ~is_whole, "The trials (`exposure`) of {place} are fractional.")
        refuse(counts > exposure, "The count of {place} is more than its trials (`exposure`).")
    refuse(
        (counts > 0) & (exposure == 0), "The count of {place} is above 0, but its exposure is 0."
    )
    weights = np.where(is_seen, exposure, 0.0)
    return counts / np.where(weights > 0, weights, np.nan), weights


def as_counts(rates: np.ndarray, exposure: np.ndarray | None) -> np.ndarray:
    """The inverse of `as_rates`."""
    return np.round(rates if exposure is None else rates * exposure)


@dataclass(frozen=True)
class Family:
    """The law of counts given η. Arguments broadcast, and `alpha` is for a negative binomial."""

    name: str

    @property
    def highest(self) -> float:
        """The largest rate."""
        return 1.0 if self.name == "binomial" else np.inf

    def link(self, rate: np.ndarray) -> np.ndarray:
        """η."""
        return special.logit(rate) if self.name == "binomial" else np.log(rate)

    def rate(self, eta: np.ndarray) -> np.ndarray:
        """The mean count per unit of exposure."""
        return special.expit(eta) if self.name == "binomial" else np.exp(np.minimum(eta, 300.0))

    def slope(self, rate: np.ndarray) -> np.ndarray:
        """The derivative of the rate in η."""
        return rate * (1 - rate / self.highest)

    def estimate(self, y: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """A finite η for any count, with half an event added."""
        others = exposure - y + 0.5 if self.name == "binomial" else exposure
        return np.log(y + 0.5) - np.log(np.where(exposure > 0, others, 0.5))

    def variance(self, rate: np.ndarray, exposure: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """That of a count per unit of exposure."""
        return self.slope(rate) / exposure + (self.name == "negative_binomial") * rate**2 / alpha

    def score(
        self, y: np.ndarray, exposure: np.ndarray, eta: np.ndarray, alpha: np.ndarray
    ) -> np.ndarray:
        """The derivative of the log-likelihood in η."""
        mean = exposure * self.rate(eta)
        return (y - mean) / (1 + mean / alpha if self.name == "negative_binomial" else 1.0)

    def log_kernel(
        self, y: np.ndarray, exposure: np.ndarray, eta: np.ndarray, alpha: np.ndarray
    ) -> np.ndarray:
        """The part of the log-likelihood that depends on η."""
        if self.name == "binomial":
            return y * eta - exposure * np.logaddexp(0, eta)
        mean = exposure * self.rate(eta)
        return y * eta - (mean if self.name == "poisson" else (y + alpha) * np.log1p(mean / alpha))

    def log_density(
        self, y: np.ndarray, exposure: np.ndarray, eta: np.ndarray, alpha: np.ndarray
    ) -> np.ndarray:
        """The log-probability of the counts."""
        total = self.log_kernel(y, exposure, eta, alpha) - special.gammaln(y + 1)
        if self.name == "binomial":
            return total + special.gammaln(exposure + 1) - special.gammaln(exposure - y + 1)
        if self.name == "poisson":
            return total + special.xlogy(y, exposure)
        total += special.gammaln(y + alpha) - special.gammaln(alpha)
        return total + special.xlogy(y, exposure / alpha)

    def draw(
        self, rate: np.ndarray, exposure: np.ndarray, alpha: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Counts."""
        if self.name == "binomial":
            return rng.binomial(np.round(exposure).astype(np.int64), rate)
        mean = exposure * rate
        if self.name == "negative_binomial":
            mean = mean * rng.gamma(alpha, 1 / alpha, mean.shape)
        return rng.poisson(np.minimum(mean, np.exp(LARGEST_LOG)))
